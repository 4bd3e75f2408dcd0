import re
import time

import pytest
from playwright.sync_api import expect

from tests.api.page.steps import TOWN, VAN, listed, middle, open_map, view
from tests.support.dispatch import MORNING, TEXT
from tests.support.fleets import circle
from tests.support.locations import now_ms
from tests.support.service import KEY, live_fix

pytestmark = pytest.mark.slow
_IS_A_GREY_RING = """() => {
  const canvas = document.querySelector(".leaflet-vehicles-pane canvas"), { width, height } = canvas;
  const pixels = canvas.getContext("2d").getImageData(width / 2, height / 2, 8, 1).data;
  const hex = (part) => part.toString(16).padStart(2, "0");
  const at = (x) => "#" + [...pixels.slice(4 * x, 4 * x + 3)].map(hex).join("");
  const grey = getComputedStyle(canvas).getPropertyValue("--offline");
  return at(0) === "#ffffff" && [4, 5, 6, 7].some((x) => at(x) === grey);
}"""


@pytest.fixture(scope="module")
def crew(dispatch):
    def of(van, ago, kmh, **more):
        return live_fix(van, ago, east_m=ago, town=(10, 10), speed_kmh=kmh, **{"tags": ["crew"]} | more)

    dispatch.send(
        of("crew-10", 30, 80, driver_id="Ana"),
        of("crew-2", 20, 0, ignition=True, driver_id=TEXT),
        of("crew-3", 7200, 50, tags=["crew", "cold"]),
        of("crew-004", 10, 30, driver_id="Zoe", tags=["crew", "cold"]),
    )


def test_it_asks_for_a_key_until_it_gets_a_good_one(page, dispatch):
    page.goto(dispatch.url)
    for key in ("wrong", KEY):
        page.get_by_label("API key or token").fill(key)
        page.get_by_role("button", name="Open the map").click()
        if key != KEY:
            expect(page.locator("#refusal")).to_contain_text("not known")
    expect(page.locator("#status")).to_have_text("Live")
    links = page.locator("nav a").evaluate_all("links => links.map((link) => link.getAttribute('href'))")
    assert links == ["./", "reports", "schedule", "docs"]


def test_a_van_that_parked_days_ago_is_counted_and_where_it_stopped(page, dispatch):
    latest = dispatch.get("/vehicles", tag="errands")["items"][0]
    open_map(page, dispatch.url, tag="errands", at=view((latest["lat"], latest["lon"])))
    parked = rf"parked since {MORNING.day} {MORNING:%b}\w?, 09:18"
    expect(page.locator("#vehicle-rows .offline span")).to_have_text(re.compile(parked))
    expect(page.locator("#counts button:visible")).to_have_text(
        ["0 moving", "0 idling", "0 stationary", "1 offline"]
    )
    page.wait_for_function(_IS_A_GREY_RING)
    page.mouse.click(*middle(page.locator("#map")))
    expect(page.locator("#chosen")).to_have_text(VAN)
    expect(page.locator("#now")).to_have_text(re.compile(f"{parked} at {TEXT} yard · offline · .* 09:38"))

    page.get_by_label("Find a vehicle").fill("nobody")
    expect(page.get_by_text("No vehicle matches.")).to_be_visible()
    page.keyboard.press("Enter")
    expect(page.locator("#now")).to_contain_text("This vehicle is unknown")
    expect(page.get_by_label("Day", exact=True)).to_be_hidden()


def test_a_vehicle_turns_grey_when_it_falls_silent_and_comes_back_with_a_fix(page, dispatch):
    page.clock.set_system_time(time.time() + 86_400)  # the browser's clock has no say
    open_map(page, dispatch.url, tag="fades")
    dispatch.send(live_fix("fades", 3598, town=(11, 11), speed_kmh=40, tags=["fades"]))
    expect(page.locator("#vehicle-rows .offline")).to_contain_text("last seen")
    dispatch.send(live_fix("fades", 0, town=(11, 11), speed_kmh=42, tags=["fades"]))
    expect(page.locator("#vehicle-rows .moving")).to_contain_text("42 km/h")


@pytest.mark.usefixtures("crew")
def test_the_list_is_searched_sorted_and_filtered_and_its_link_shows_the_same(page, dispatch):
    open_map(page, dispatch.url, tag="crew")
    orders = {
        "Name, A to Z": "2 3 004 10",
        "Name, Z to A": "10 004 3 2",
        "State": "004 10 2 3",
        "Longest silent": "3 10 2 004",
        "Driver": "2 10 004 3",
        "Fastest": "10 004 2 3",
    }
    for order, numbers in orders.items():
        page.get_by_label("Sort by").select_option(label=order)
        expect(listed(page)).to_have_text([f"crew-{number}" for number in numbers.split()])
    for words, found in (("CREW 4", ["crew-004"]), ("ana", ["crew-10"]), ("cold", ["crew-004", "crew-3"])):
        page.get_by_label("Find a vehicle").fill(words)
        expect(listed(page)).to_have_text(found)
    page.get_by_role("button", name="Clear").click()
    page.get_by_label("Filter by driver").focus()
    page.get_by_label("Filter by driver").select_option(TEXT)
    expect(listed(page)).to_have_text(["crew-2"])
    page.get_by_label("Filter by driver").select_option("")
    page.get_by_label("Filter by tag").focus()
    page.get_by_label("Filter by tag").select_option("cold")
    page.get_by_role("button", name="1 moving").click()
    expect(listed(page)).to_have_text(["crew-004"])
    listed(page).click()
    expect(page.locator("#now")).to_contain_text("30 km/h")
    page.get_by_role("button", name="Zoom out").click()

    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.get_by_role("button", name="Copy link").click()
    expect(page.locator("#hint")).to_contain_text("copied")
    link, scale = page.evaluate("navigator.clipboard.readText()"), page.inner_text(".leaflet-control-scale")
    assert KEY not in link
    page.go_back()
    expect(page.locator("#journey")).to_be_hidden()
    page.goto("about:blank")
    page.goto(link)
    expect(page.locator("#now")).to_contain_text("30 km/h")
    expect(listed(page)).to_have_text(["crew-004"])
    expect(page.get_by_label("Sort by")).to_have_value("-speed")
    expect(page.locator(".leaflet-control-scale")).to_have_text(scale)


@pytest.mark.usefixtures("crew")
def test_a_link_that_makes_no_sense_shows_the_fleet(page, dispatch):
    open_map(
        page, dispatch.url, q="crew", state="x", sort="constructor", day="2025-02-30", at="1,b", tab=TEXT
    )
    expect(listed(page)).to_have_count(4)


@pytest.mark.usefixtures("crew")
def test_a_vehicle_is_found_opened_and_closed_by_keyboard(page, dispatch):
    open_map(page, dispatch.url, tab="fences")
    page.keyboard.type("/crew-")
    expect(listed(page)).to_have_count(4)
    for key in ("ArrowDown", "End", "ArrowUp", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#chosen")).to_have_text("crew-004")
    expect(page.get_by_role("option", selected=True).locator("bdi")).to_have_text("crew-004")
    page.keyboard.press("Tab")
    expect(page.get_by_label("Close")).to_be_focused()
    page.keyboard.press("Escape")
    expect(page.locator("#journey")).to_be_hidden()
    expect(page.get_by_role("listbox", name="Vehicles")).to_be_focused()


def test_the_feed_has_names_and_is_filtered(page, dispatch):
    town, plan = (12, 12), "scheduler::0b7e2c9a-5a51-4c0e-9d53-6f1b7a2e4c11"
    dispatch.add_fences(
        circle("f-1", 0, 0, 100, town, name=f"{TEXT} dock"),
        circle(f"{plan}::target", 0, 0, 100, town, vehicle_id="fed-1"),
    )
    common = {"town": town, "tags": ["fed"]}
    dispatch.send(
        live_fix("fed-1", 30, **common), live_fix("fed-2", 20, attributes='{"alarm":"sos"}', **common)
    )
    open_map(page, dispatch.url, tag="fed")
    feed = page.locator("#events span")
    expect(feed).to_have_count(4)
    expect(page.locator("#events")).to_contain_text("fed-1 entered the booked destination")
    assert "scheduler::" not in page.inner_text("body")
    page.get_by_label("Kind of event").select_option("Alerts")
    expect(feed).to_have_text(["fed-2 raised an alarm: sos"])
    page.get_by_label("Kind of event").select_option("Fences")
    page.get_by_label("Filter the events").fill("dock")
    docked = [f"fed-{n} entered {TEXT} dock" for n in (2, 1)]
    expect(feed).to_have_text(docked)
    expect(page).to_have_url(re.compile("about=dock"))
    page.reload()
    expect(feed).to_have_text(docked)
    feed.last.click()
    expect(page.locator("#chosen")).to_have_text("fed-1")


def test_a_retracted_event_leaves_the_feed(page, dispatch):
    fix = live_fix("mended", 0, town=(13, 13), speed_kmh=0)

    def send(ago, is_on):  # from one moment, however long the page takes to open
        dispatch.send(fix | {"time": fix["time"] - 1000 * ago, "ignition": is_on})

    send(50, False)
    send(10, True)
    open_map(page, dispatch.url, about="mended turned the ignition on")
    first = page.inner_text("#events time")
    send(30, True)
    dispatch.wait(10)
    expect(page.locator("#events time")).to_have_text([re.compile(rf"^(?!{first})\d\d:\d\d:\d\d$")])


def test_on_a_phone_everything_fits_and_can_be_reached(phone, dispatch):
    def expect_to_fit(*parts):
        assert phone.evaluate("document.documentElement.scrollWidth") <= 360
        for part in parts:
            expect(phone.locator(part)).to_be_in_viewport(ratio=1)

    open_map(phone, dispatch.url, tag="errands", at=view(TOWN))
    expect_to_fit("#map", "#units", "#counts .offline", "#streets", "#copy-link", "#vehicle-rows .row")
    assert middle(phone.locator("#units"))[1] == pytest.approx(middle(phone.locator("nav"))[1], abs=2)
    listed(phone).tap()
    expect(phone.locator("#trip-count")).to_contain_text("2 trips")
    expect_to_fit("#map", "#now", "#play", "#close-journey")
    phone.locator("#trips .is-stop").last.tap()
    expect(phone.locator("#readout")).to_contain_text("09:18")
    expect_to_fit("#play")
    phone.get_by_label("Close").tap()
    phone.get_by_role("button", name="Events").tap()
    expect_to_fit("#find-events")
    phone.get_by_role("button", name="Fences").tap()
    phone.get_by_role("button", name="Draw a circle").tap()
    x, y = middle(phone.locator("#map"))
    phone.touchscreen.tap(x, y)
    phone.touchscreen.tap(x + 70, y)
    expect_to_fit("#map", "#fence-form .primary", "#close-fence")


def test_of_over_10000_vehicles_only_a_screenful_is_in_the_document(page, dispatch, redis_server):
    ids, now = [f"many-{n}" for n in range(10_500)], now_ms()
    common = {"time": now, "tags": ["many"], "state": "moving"}
    dispatch.place(
        *(
            {"vehicle_id": van, "lat": n / 1e5, "lon": 3, "speed_kmh": n / 100} | common
            for n, van in enumerate(ids)
        )
    )
    try:
        open_map(page, dispatch.url, tag="many")
        expect(page.get_by_role("button", name="10,500 moving")).to_be_visible()
        page.get_by_role("listbox", name="Vehicles").press("End")
        expect(listed(page).last).to_have_text("many-10499")
        expect(listed(page).last).to_be_in_viewport()
        assert listed(page).count() < 30
        page.get_by_label("Sort by").select_option("Fastest")
        expect(listed(page).first).to_have_text("many-10499")
        page.get_by_label("Find a vehicle").fill("many 7777")
        expect(listed(page)).to_have_text(["many-7777"])
    finally:
        redis_server.call("HDEL", "driver:loc:raw", *ids)
    expect(listed(page)).to_have_count(0)


def test_where_websockets_are_refused_it_polls_and_the_status_does_not_blink(page, dispatch):
    page.add_init_script("WebSocket = class extends WebSocket { constructor(url) { super(`${url}/none`); } }")
    open_map(page, dispatch.url, tag="polled")
    page.locator("#status").evaluate("""(status) => {
      window.changes = 0;
      new MutationObserver(() => changes++).observe(status, { childList: true });
    }""")
    dispatch.send(live_fix("polled", 0, town=(15, 15), tags=["polled"]))
    expect(listed(page)).to_have_text(["polled"])
    assert page.evaluate("changes") == 0


def test_one_wild_fix_does_not_spoil_the_first_view(page, dispatch):
    common = {"time": now_ms(), "lat": 16, "tags": ["strayed"]}
    lons = [16 + n / 1e6 for n in range(50)] + [16.1, 26]  # in the depot, on its way, and wild
    dispatch.place(*({"vehicle_id": f"strayed-{lon}", "lon": lon} | common for lon in lons))
    open_map(page, dispatch.url, tag="strayed")
    expect(page).to_have_url(re.compile(r"at=16\.0+,16\.0(49|50)"))
    page.get_by_role("button", name="Whole fleet").click()
    expect(page).to_have_url(re.compile(r"at=16\.0+,21\.0"))
