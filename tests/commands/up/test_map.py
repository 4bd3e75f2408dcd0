"""What the live map is pushed by a running job. tests/api/page has the rest."""

import re

import pytest
from playwright.sync_api import expect

from testbed.command import eventually
from tests.commands.up.days import TEXT, TYPES, errand, timed
from tests.support.browser import watched
from tests.support.service import KEY, live_fix

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)
_KEEP_SOCKETS = """
window.sockets = [];
window.WebSocket = class extends WebSocket {
  subscriptions = 0;
  constructor(...given) {
    super(...given);
    sockets.push(this);
    this.addEventListener("message", ({ data }) => {
      const { status, warning } = JSON.parse(data);
      this.subscriptions += status === 201 && !warning;
    });
  }
};
"""
_IS_SERVED = "() => sockets.at(-1)?.readyState === 1 && sockets.at(-1).subscriptions === 2"


@pytest.fixture
def page(browser, service):
    with watched(browser, service.url) as page:
        yield page


def open_live(page, service, link=""):
    page.add_init_script(_KEEP_SOCKETS)
    page.goto(f"{service.url}/#key={KEY}&{link}")
    page.wait_for_function(_IS_SERVED, timeout=180_000)  # the fan-out job starts only once `up` is ready
    expect(page.locator("#status")).to_have_text("Live")


def wait_until_listed(service, van, speed_kmh):
    """A page that is pushed reads the list only once a minute."""

    def is_listed():
        listed = service.admin.get("/vehicles", params={"q": van}).raise_for_status().json()["items"]
        assert (van, speed_kmh) in [(each["vehicle_id"], each["speed_kmh"]) for each in listed]

    eventually(is_listed)


def test_it_is_pushed_fixes_and_events_and_keeps_a_vehicle_that_goes_offline(page, service):
    town, van, polls = (61.0, 61.0), "pushed", []
    service.send(live_fix(van, 400, town=town, speed_kmh=30, ignition=True))
    service.rows(van, "fixes", 1)
    wait_until_listed(service, van, 30)
    open_live(page, service, f"vehicle={van}&q={van}")
    expect(page.locator("#now")).to_contain_text("30 km/h")
    page.on("request", lambda request: "/api/vehicles?" in request.url and polls.append(request.url))

    service.send(*(live_fix(van, ago, town=town, speed_kmh=0, ignition=True) for ago in (390, 200, 10)))
    expect(page.locator("#now")).to_contain_text("idling")
    expect(page.locator("#events")).to_contain_text(f"{van} is idling")
    assert polls == []

    page.evaluate("sockets.pop().close()")
    page.wait_for_function(_IS_SERVED)
    now = live_fix(van, 0, town=town)["time"]
    service.send({"type": "STATUS_CHANGE", "driverId": van, "status": "OFFLINE", "timestamp": now})
    expect(page.locator("#events")).to_contain_text(f"{van} went offline")
    expect(page.locator("#vehicle-rows .offline")).to_contain_text(f"{van}last seen")


def test_a_fence_that_is_renamed_on_the_page_has_that_name_in_the_feed(page, service):
    town, van = (65.0, 65.0), "gated"
    point = {"type": "Point", "coordinates": town}
    service.admin.put(
        "/fences/gate-65", json={"type": "Feature", "geometry": point, "properties": {"radius": 90}}
    )
    open_live(page, service, "tab=fences")
    page.get_by_label("Find a fence").fill("gate-65")
    page.get_by_role("option", name="gate-65").click()
    page.get_by_label("Name of the fence").fill(f"{TEXT} gate")
    page.keyboard.press("Enter")
    expect(page.locator("#fence-form")).to_be_hidden()
    service.send(live_fix(van, 0, town=town))
    expect(page.locator("#events")).to_contain_text(f"{van} entered {TEXT} gate")
    service.admin.delete("/fences/gate-65").raise_for_status()


def test_the_feed_tells_an_errand_as_it_happens_and_at_load_and_the_day_shows_its_stop(page, service):
    van = "told"
    words = [
        f"changed driver from d1 to {TEXT} {van}",
        "turned the ignition on",
        "began a trip",
        "is over the limit of 50 km/h",
        f"raised an alarm: {TEXT}",
        "was over 50 km/h for 1 min, up to 72",
        "ended a trip of 1.2 km in 2 min",
        "turned the ignition off",
    ]

    def expect_all():
        for told in words:
            expect(page.locator("#events li", has_text=f"{van} {told}")).to_be_visible()
        expect(page.locator("img")).to_have_count(0)

    fixes = errand(service, van, (62.0, 62.0))
    service.send(fixes[0])
    service.rows(van, "fixes", 1)
    page.route("**/api/fleet/events?*", lambda route: route.fulfill(json={"items": []}))
    open_live(page, service)
    service.send(*fixes[1:])
    expect_all()

    service.rows(van, "events", len(TYPES))
    service.rows(van, "stops", 1)
    page.unroute_all()
    page.reload()
    expect_all()

    page.locator("#events li", has_text=f"{van} ended").click()
    expect(page.locator("#trips .is-stop")).to_contain_text(re.compile(f"{van} zone.*Stop of 3 min"))
    expect(page.locator(".trip")).to_contain_text("1.2 km")


def test_a_retracted_event_leaves_the_feed(page, service):
    van = "mended"
    at = timed(van, (63.0, 63.0), 50, speed_kmh=0)
    service.send(at(0, 0, ignition=False), at(40, 0, ignition=True))
    service.rows(van, "events", 1)
    open_live(page, service)
    told = page.locator("#events li", has_text=f"{van} turned the ignition on").locator("time")
    first = told.inner_text()
    service.send(at(20, 0, ignition=True))
    expect(told).to_have_text([re.compile(rf"^(?!{first})\d\d:\d\d:\d\d$")])


def test_a_vehicle_goes_back_when_its_newest_fix_proves_to_be_a_spike(page, service):
    van = "spiked"
    at = timed(van, (64.0, 64.0), 400, speed_kmh=0)
    service.send(at(0, 0, speed_kmh=11), at(360, 5000, speed_kmh=77))
    service.rows(van, "fixes", 2)
    wait_until_listed(service, van, 77)
    open_live(page, service, f"q={van}&at=64,64,14")
    expect(page.locator("#vehicle-rows")).to_contain_text("77 km/h")
    service.send(at(350, 0), at(355, 0))
    expect(page.locator("#vehicle-rows .parked")).to_be_visible()

    def is_back_in_the_middle():
        page.locator("#map").click()
        assert page.locator("#journey").is_visible()

    eventually(is_back_in_the_middle)
