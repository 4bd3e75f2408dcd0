"""The page `/schedule` in a real browser, with a running scheduler behind it."""

import re
import time
from datetime import date, timedelta

import pytest
from playwright.sync_api import expect

from fleetstream.rules.geo import METRES_PER_DEGREE
from fleetstream.scheduler import requests
from fleetstream.scheduler.planning.plans import Load
from fleetstream.scheduler.planning.schedule import Position
from fleetstream.scheduler.tasks.task import Cancel, Create, Reroute
from fleetstream.scheduler.telemetry.positions import note_positions
from tests.scheduler.service import scheduler
from tests.scheduler.world import network
from tests.support.browser import AT_NOON, answers_from, box_of, hold_down
from tests.support.dispatch import Dispatch
from tests.support.office import PHONE, office_app, opened, press, served, tab_to
from tests.support.service import KEY, KEYS, live_fix

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)
VAN = "<img src=x> van"
FLEET = [{"name": VAN, "hangar": "A", "airborne": False}, {"name": "taxi", "hangar": "D"}]


@pytest.fixture
def world(make_world):
    return make_world(network(FLEET, C={"kind": "air"}))


@pytest.fixture
def url(world, tmp_path, redis_server, redis_client):
    redis = {"url": redis_server.url}
    with scheduler(tmp_path, redis=redis), served(office_app(tmp_path, redis=redis)) as address:
        yield f"{address}/schedule"


def booked(world):
    return [re.sub(r" [\d:]+", "", told) for told in world.told() if "=>" in told]


def book_the_van(world):
    """From A to B, in half an hour."""
    world.now = now = int(time.time())
    offer = requests.query(world.store, "A", "B", now + 1800, now + 3600, Load())[0]
    return world.do(Create(offer)).result


def test_book_reroute_and_cancel_by_keyboard(browser, world, url):
    with opened(browser, f"{url}#key={KEY}", **AT_NOON) as page:
        expect(page.locator("#legs")).to_have_text("Nothing is booked on this day.")
        press(page, page.get_by_role("button", name="Book a journey"))
        press(page, page.get_by_role("button", name="Find offers"))
        expect(page.locator("#offers bdi")).to_have_text([VAN, "taxi"])
        press(page, page.get_by_role("button", name=f"Book {VAN}"))
        expect(page.get_by_role("status")).to_contain_text(f"Booked: A → B with {VAN}")
        expect(page.locator("#details-title")).to_be_focused()
        assert booked(world) == [f"{VAN} A=>B"]

        press(page, page.get_by_role("button", name="Reroute"))
        form = page.get_by_role("form", name="Reroute")
        tab_to(page, form.locator("[name=target]"))
        page.keyboard.type("C")
        press(page, form.get_by_role("button"))
        expect(page.locator("#details .trouble")).to_contain_text("C has no pad for ground vehicles")
        tab_to(page, form.locator("[name=kind]"))
        page.keyboard.type("A")
        press(page, form.get_by_role("button"))
        expect(page.get_by_role("group", name="taxi").get_by_role("button")).to_have_text(["A → C"])
        assert booked(world) == ["taxi A=>C"]

        press(page, page.get_by_role("button", name="Cancel the booking"))
        press(page, page.get_by_role("button", name="Yes, cancel it"))
        expect(page.locator("#legs")).to_have_text("Nothing is booked on this day.")
        assert booked(world) == []


def test_a_new_booking_gets_the_keyboard_though_a_later_read_overtakes_its_own(browser, url):
    with opened(browser, f"{url}#book=1&key={KEY}", **AT_NOON) as page:
        page.get_by_role("button", name="Find offers").click()
        expect(page.get_by_role("button", name="Book taxi")).to_be_visible()
        held = []
        page.route("**/schedule/network*", lambda route: held.append(route))
        page.get_by_role("button", name="Book taxi").click()
        while len(held) < 2:  # the booking's own read, and the next of those that go by the clock
            page.wait_for_timeout(50)
        for route in held[:2]:
            route.continue_()
            page.wait_for_timeout(300)
        expect(page.locator("#details-title")).to_be_focused()


def test_a_late_van_is_shown_against_its_plan_on_a_phone(browser, world, url):
    now = int(time.time())
    world.now = now - 1800
    offer = requests.query(world.store, "A", "B", now - 1200, now, Load())[0]
    assert world.do(Create(offer, Load(2, 4500))).rationale is None
    for world.now, east_m in ((now - 1200, 0), (now - 600, 300), (now, 1000)):
        position = Position(world.now * 1000, 0, east_m / METRES_PER_DEGREE)
        note_positions(world.store, {offer[0].vehicle_id: position})
    with opened(browser, f"{url}#key={KEY}", **AT_NOON | PHONE) as page:
        lane = page.get_by_role("group", name=VAN)
        expect(lane).to_contain_text("1.0 km from A")
        planned, made = (box_of(lane.locator(part).first) for part in ("button", "i.late"))
        minutes_after = (made["x"] - planned["x"]) / planned["width"] * 7  # which the plan lasts
        assert minutes_after == pytest.approx(10, abs=0.2)
        lane.get_by_role("button").tap()
        expect(page.locator("#facts")).to_contain_text(
            re.compile("Under way, 17 min late.*2 persons, 4.5 kg")
        )
        expect(page.get_by_role("button", name="Reroute")).to_be_hidden()
        badge, table = box_of(page.locator("#legs .state")), box_of(page.locator("#legs"))
        assert badge["x"] + badge["width"] <= table["x"] + table["width"]


def test_a_token_that_may_not_is_told_why(browser, url):
    with opened(browser, f"{url}#key={KEYS['north']['key']}") as page:
        expect(page.locator("#trouble")).to_contain_text("the schedule is the whole fleet's")
    with opened(browser, f"{url}#book=1&key={KEYS['reader']['key']}") as page:
        page.get_by_role("button", name="Find offers").click()
        page.get_by_role("button", name="Book taxi").click()
        expect(page.locator("#booking .trouble")).to_contain_text("needs the scope admin")


def test_a_trip_that_no_plan_has_is_on_the_lane_at_its_time(browser, world, tmp_path, redis_server):
    with Dispatch(redis_server, tmp_path / "history") as dispatch:
        book_the_van(world)
        drive = (live_fix(VAN, 0, 300 * n, town=(1, 1), speed_kmh=36) for n in range(21))
        dispatch.send(*(fix | {"time": (world.now - 1200 + 30 * n) * 1000} for n, fix in enumerate(drive)))
        stores = {"redis": {"url": redis_server.url}, "history": {"path": str(tmp_path / "history")}}
        with (
            served(office_app(tmp_path, **stores)) as address,
            opened(browser, f"{address}/schedule#key={KEY}", **AT_NOON) as page,
        ):
            lane = page.get_by_role("group", name=VAN)
            expect(lane.locator(".driven")).to_have_attribute("title", re.compile("A trip of 6.0 km"))
            planned, driven = (box_of(lane.locator(part)) for part in ("button", ".driven"))
            minute_px = planned["width"] / 7
            assert (planned["x"] - driven["x"]) / minute_px == pytest.approx(50, abs=1)
            assert driven["width"] / minute_px == pytest.approx(10, abs=0.2)


def test_the_search_is_as_loose_as_the_maps(browser, world, url):
    book_the_van(world)
    with opened(browser, f"{url}#key={KEY}", **AT_NOON) as page:
        page.get_by_label("Find a vehicle").fill("X-van")
        expect(page.locator(".lane bdi:not(button *)")).to_have_text([VAN])
        expect(page.locator("#legs button")).to_have_text(["A → B"])
        page.get_by_label("Find a vehicle").fill("taxi")
        expect(page.locator("#legs")).to_have_text("No booking of this day matches the search.")


def test_an_open_booking_is_followed_when_another_reroutes_or_cancels_it(browser, world, url):
    booking = book_the_van(world)
    with opened(browser, f"{url}#itinerary={booking}&key={KEY}", **AT_NOON) as page:
        expect(page.locator("#details-title")).to_have_text("A → B")
        rerouted = world.do(Reroute(booking, target="D")).result
        expect(page.get_by_role("status")).to_contain_text(f"Rerouted meanwhile: A → D with {VAN}")
        expect(page.locator("#details-title")).to_have_text("A → D")
        assert rerouted in page.url
        assert world.do(Cancel(rerouted)).rationale is None
        page.reload()
        expect(page.get_by_role("status")).to_contain_text("Cancelled meanwhile: A → D")
        expect(page.locator("#details")).to_be_hidden()
        page.goto(f"{url}#itinerary={'0' * 32}")
        expect(page.get_by_role("status")).to_contain_text("cannot be shown: there is no itinerary")


def test_a_link_finds_its_booking_on_another_day(browser, world, url):
    link = f"{url}#day=2025-06-02&itinerary={book_the_van(world)}&key={KEY}"
    with opened(browser, link, **AT_NOON) as page:
        expect(page.locator("#details-title")).to_have_text("A → B")


def test_a_click_outlasts_a_refresh_and_the_page_turns_to_the_next_day(browser, world, url):
    book_the_van(world)
    with opened(browser, "about:blank", **AT_NOON) as page:
        page.clock.install()
        page.goto(f"{url}#key={KEY}")
        expect(page.locator("#legs button")).to_be_visible()
        with answers_from(page, "schedule/network", "schedule/plans"):
            hold_down(page, page.locator("#legs button"))
        page.mouse.up()
        expect(page.locator("#details-title")).to_have_text("A → B")

        day = page.get_by_label("Day", exact=True)
        page.goto(f"{url}#hours=6")
        tomorrow = date.fromisoformat(day.input_value()) + timedelta(days=1)
        page.clock.fast_forward(86_400_000)
        expect(day).to_have_value(str(tomorrow))


def test_on_a_phone_a_panel_can_be_closed_however_far_it_is_scrolled(browser, world, url):
    with opened(browser, f"{url}#itinerary={book_the_van(world)}&key={KEY}", **AT_NOON | PHONE) as page:
        page.get_by_role("button", name="Reroute").tap()
        expect(page.get_by_role("button", name="Swap for the best")).to_be_in_viewport()
        assert page.locator("#details").evaluate("panel => panel.scrollTop") > 50
        expect(page.locator("#details .close")).to_be_in_viewport(ratio=1)
