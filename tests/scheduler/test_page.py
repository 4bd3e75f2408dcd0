"""The page `/schedule` in a real browser, with a running scheduler behind it."""

import re
import time

import pytest
from playwright.sync_api import expect

from fleetstream.rules.geo import METRES_PER_DEGREE
from fleetstream.scheduler import requests
from fleetstream.scheduler.planning.plans import Load
from fleetstream.scheduler.planning.schedule import Position
from fleetstream.scheduler.tasks.task import Create
from fleetstream.scheduler.telemetry.positions import note_positions
from tests.scheduler.service import scheduler
from tests.scheduler.world import network
from tests.support.browser import AT_NOON, box_of
from tests.support.office import PHONE, office_app, opened, press, served, tab_to
from tests.support.service import KEY, KEYS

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


def test_a_token_that_may_not_is_told_why(browser, url):
    with opened(browser, f"{url}#key={KEYS['north']['key']}") as page:
        expect(page.locator("#trouble")).to_contain_text("the schedule is the whole fleet's")
    with opened(browser, f"{url}#book=1&key={KEYS['reader']['key']}") as page:
        page.get_by_role("button", name="Find offers").click()
        page.get_by_role("button", name="Book taxi").click()
        expect(page.locator("#booking .trouble")).to_contain_text("needs the scope admin")
