import json
import time

import pytest
import shapely
import shapely.geometry
from playwright.sync_api import expect

from fleetstream.rules.fence import Fence
from fleetstream.sources.fences.messages import put_message
from testbed.command import eventually
from tests.api.page.steps import middle, open_map, pixel_m, view
from tests.support.dispatch import TEXT
from tests.support.fleets import DEGREE_M, circle, square
from tests.support.service import KEYS, live_fix

pytestmark = pytest.mark.slow


def save(page):
    page.get_by_role("button", name="Save fence").click()
    expect(page.locator("#fence-form")).to_be_hidden()


def drag(page, title, right, down):
    x, y = middle(page.get_by_title(title, exact=True))
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + right, y + down, steps=3)
    page.mouse.up()


def edit(page, name):
    page.get_by_label("Find a fence").fill(name)
    page.get_by_role("option", name=name).click()


@pytest.mark.parametrize("shape", ["circle", "polygon"])
def test_a_dispatcher_draws_a_fence_sees_a_vehicle_enter_and_deletes_it(page, dispatch, shape):
    town, van, name = (0.0, 50.0 + len(shape)), f"van-{shape}", f"{TEXT} {shape}"
    dispatch.send(live_fix(van, 120, town=town))
    open_map(page, dispatch.url, at=view(town), tab="fences")
    x, y = middle(page.locator("#map"))

    page.get_by_role("button", name=f"Draw a {shape}").click()
    corners = [(20, -60), (220, -60), (220, 60), (20, 60), (20, -60)]
    for right, down in [(120, 0), (220, 0)] if shape == "circle" else corners:
        page.mouse.click(x + right, y + down)
    page.get_by_label("Name of the fence").fill(name)
    page.get_by_label("Speed limit").fill("30")
    save(page)
    assert dispatch.get(f"/fences/{name}")["properties"]["speed_limit_kmh"] == 30

    dispatch.send(live_fix(van, 0, east_m=1000, town=town))
    expect(page.locator("#events")).to_contain_text(f"{van} entered {name}")
    page.mouse.click(x + 120, y + 40)
    expect(page.locator(".ask")).to_contain_text("limit 30 km/h")
    for button in ("Edit fence", "Delete fence", "Really delete?"):
        page.get_by_role("button", name=button).click()
    expect(page.locator("#events")).to_contain_text(f"{van} left {name}")


def test_a_circle_is_changed_in_miles_and_keeps_all_else_that_it_had(page, dispatch, redis_server):
    town = (20.0, 20.0)
    terms = {"vehicle_id": "v", "valid_until_ms": 4 * 10**12, "exit_margin_m": 7, "speed_limit_kmh": 50}
    dispatch.add_fences(fence := circle("c/1", 0, 0, 300, town, **terms))
    read = json.loads(put_message(fence))
    read["properties"]["owner_id"] = "north"
    redis_server.call("HSET", "{fleetstream}:fences", "c/1", json.dumps(read))
    open_map(page, dispatch.url, tab="fences")
    page.get_by_label("Units").select_option("miles")
    edit(page, "c/1")
    expect(page.locator("#fence-scope")).to_have_text("For v")
    expect(page.get_by_label("Speed limit")).to_have_value("31.07")
    page.get_by_label("Name of the fence").fill("Harbour")
    page.get_by_label("Dwell time").fill("2.5")
    page.get_by_label("Radius").fill("1000")
    with page.expect_request(lambda request: request.method == "PUT") as sent:
        save(page)
    changed = {"name": "Harbour", "dwell_s": 150, "radius": 304.8}
    assert sent.value.post_data_json["properties"] == read["properties"] | changed
    assert dispatch.get("/fences/c/1")["geometry"] == read["geometry"]

    edit(page, "Harbour")
    page.get_by_label("Speed limit").fill("20")
    page.get_by_label("Dwell time").fill("")
    radius_px = middle(page.get_by_title("Edge"))[0] - middle(page.get_by_title("Centre"))[0]
    drag(page, "Edge", -radius_px / 2, 0)
    drag(page, "Centre", 0, -radius_px)
    save(page)
    stored = dispatch.get("/fences/c/1")
    assert stored["properties"]["speed_limit_kmh"] == pytest.approx(32.18688)
    assert "dwell_s" not in stored["properties"]
    assert stored["properties"]["radius"] == pytest.approx(152.4, abs=5)
    assert (stored["geometry"]["coordinates"][1] - town[0]) * DEGREE_M == pytest.approx(304.8, abs=5)


def test_a_polygon_is_reshaped_and_keeps_its_hole(page, dispatch):
    town = (0.0, 21.0)
    hole = square(0, 0, 100, town)
    dispatch.add_fences(Fence("holed", square(0, 0, 1000, town) - hole))
    open_map(page, dispatch.url, tab="fences")
    edit(page, "holed")
    page.get_by_title("Corner 1", exact=True).first.dblclick()
    expect(page.get_by_title("Corner 4", exact=True)).to_have_count(1)
    page.keyboard.press("Escape")
    expect(page.locator(".handle")).to_have_count(0)

    edit(page, "holed")
    handles = page.locator(".handle.middle").all()
    top = min(handles, key=lambda handle: middle(handle)[1])
    (x, y), (_, centre_y) = middle(top), middle(page.locator("#map"))
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x, (y + centre_y) / 2, steps=3)
    page.mouse.up()
    save(page)
    shape = shapely.geometry.shape(dispatch.get("/fences/holed")["geometry"])
    assert len(shape.exterior.coords) == 6
    assert shapely.Polygon(shape.interiors[0]).equals(hole)
    notch_m2 = 2000 * 500 / 2
    assert shape.area * DEGREE_M**2 == pytest.approx(2000**2 - 200**2 - notch_m2, rel=0.01)


def test_a_fence_is_drawn_and_reshaped_by_keyboard(page, dispatch):
    town = (0.0, 22.0)
    open_map(page, dispatch.url, at=view(town), tab="fences")
    page.get_by_role("button", name="Draw a polygon").press("Enter")
    for arrow in ("ArrowRight", "ArrowUp"):  # each pans by 80 pixels
        page.keyboard.press("Enter")
        page.keyboard.press(arrow)
        page.locator(".leaflet-pan-anim").wait_for(state="detached")
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    page.keyboard.type("By keys")
    page.get_by_title("Add a corner after 3").press("Enter")
    for key in ("Shift+ArrowLeft", "Shift+ArrowUp"):
        page.keyboard.press(key)
    page.get_by_label("Name of the fence").press("Enter")
    expect(page.locator("#fence-form")).to_be_hidden()
    shape = shapely.geometry.shape(dispatch.get("/fences/By keys")["geometry"])
    assert shape.area * (DEGREE_M / pixel_m(town)) ** 2 == pytest.approx(80 * 80 / 2 + 80 * 25, rel=0.03)


def test_a_new_fence_never_replaces_another_and_a_refusal_keeps_the_form(page, dispatch):
    town = (0.0, 23.0)
    dispatch.add_fences(circle("Gate", 0, 0, 50, town, name="Old gate"))
    open_map(page, dispatch.url, at=view(town), tab="fences", key=KEYS["reader"]["key"])
    page.get_by_label("Find a fence").fill("gate")
    expect(page.locator("#fence-rows bdi")).to_have_text(["Old gate"])  # "Live" does not wait for the fences
    x, y = middle(page.locator("#map"))
    page.get_by_role("button", name="Draw a circle").click()
    for right in (50, 100):
        page.mouse.click(x + right, y)
    for name, said in (("Old gate", "has that name already"), ("Gate", "admin")):
        page.get_by_label("Name of the fence").fill(name)
        page.keyboard.press("Enter")
        expect(page.locator("#fence-trouble")).to_contain_text(said)
    page.evaluate("(key) => (sessionStorage.apiKey = key)", dispatch.client.headers["X-API-Key"])
    save(page)
    expect(page.locator("#fence-rows bdi")).to_have_text(["Gate", "Old gate"])
    assert dispatch.get("/fences/Gate")["properties"] == {"radius": 50, "name": "Old gate"}


def test_two_owners_each_draw_a_fence_of_one_name(page, dispatch):
    for owner, right in (("north", 100), ("south", 150)):
        page.goto("about:blank")
        open_map(page, dispatch.url, at=view((0.0, 24.0)), tab="fences", key=KEYS[owner]["key"])
        x, y = middle(page.locator("#map"))
        page.get_by_role("button", name="Draw a circle").click()
        for each in (50, right):
            page.mouse.click(x + each, y)
        page.get_by_label("Name of the fence").fill("Quay")
        save(page)
        page.get_by_label("Find a fence").fill("quay")
        expect(page.locator("#fence-rows bdi")).to_have_text(["Quay"])
        radius = pytest.approx((right - 50) * pixel_m((0.0, 24.0)), rel=0.03)
        drawn = dispatch.get(f"/fences/owner::{owner}::Quay")["properties"]
        assert drawn == {"name": "Quay", "radius": radius, "owner_id": owner}


def test_a_saved_fence_is_shown_though_a_later_read_is_under_way(page, dispatch):
    dispatch.add_fences(circle("slipway", 0, 0, 50, (0.0, 25.0)))
    page.clock.install()
    open_map(page, dispatch.url, tab="fences")
    edit(page, "slipway")
    page.get_by_label("Name of the fence").fill("slipway 2")
    page.clock.pause_at(time.time() + 600)
    saves, held = [], []

    def has_held(count, after_ms=0):
        page.clock.run_for(after_ms)
        assert len(held) == count

    page.on("request", lambda request: request.method == "PUT" and saves.append(request))
    page.route("**/api/fences?*", lambda route: held.append(route) if saves else route.continue_())
    page.keyboard.press("Enter")
    eventually(lambda: has_held(1))
    eventually(lambda: has_held(2, after_ms=5500))
    held[0].continue_()
    expect(page.locator("#fence-form")).to_be_hidden()
    expect(page.locator("#fence-rows bdi")).to_have_text(["slipway 2"])
