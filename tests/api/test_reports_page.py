"""The page `/reports` in a real browser."""

import csv

import pytest
from playwright.sync_api import expect

from tests.support.browser import hold_down
from tests.support.fortnight import DEPOT, ODD_NAME, RULES, ZONE
from tests.support.office import PHONE, office_app, opened, press, served, tab_to
from tests.support.service import KEY, KEYS

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)
WEEK = "from=2025-03-27&to=2025-04-02"


@pytest.fixture(scope="module")
def url(fortnight):
    with served(office_app(rules=RULES, **fortnight.sections)) as address:
        yield f"{address}/reports"


def column(page, nth):
    return page.locator(f"#rows tbody td:nth-child({nth})")


def test_by_keyboard_from_the_fleet_to_a_vans_trips_and_their_csv_in_miles(browser, url):
    with opened(browser, f"{url}#{WEEK}", timezone_id=ZONE) as page:
        page.keyboard.type(KEY)
        page.keyboard.press("Enter")
        expect(column(page, 1)).to_have_count(5)
        expect(page.locator("#rows")).to_contain_text(ODD_NAME)
        press(page, page.get_by_role("link", name="commuter"))
        expect(column(page, 2)).to_have_text(["Tue 1 Apr", "Mon 31 Mar", "Fri 28 Mar", "Thu 27 Mar"])
        expect(column(page, 3)).to_have_text(["40.0 km"] * 4)
        expect(column(page, 1).first.get_by_role("link")).to_have_attribute(
            "href", "./#vehicle=commuter&day=2025-04-01"
        )
        press(page, page.get_by_role("navigation", name="Reports").get_by_role("link", name="Trips"))
        expect(column(page, 4)).to_have_text(["=Mill", DEPOT] * 4)
        press(page, page.get_by_role("button", name="Top speed"))
        expect(column(page, 9).first).to_have_text("100 km/h")
        expect(page.get_by_role("button", name="Top speed")).to_be_focused()
        tab_to(page, page.get_by_label("Units"))
        page.keyboard.press("ArrowDown")
        page.reload()
        expect(column(page, 9).first).to_have_text("62 mph")
        with page.expect_download() as download:
            press(page, page.get_by_role("button", name="Download CSV"))
        assert download.value.suggested_filename == "trips_2025-03-27_2025-04-02.csv"
        with download.value.path().open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        assert (len(rows), rows[0]["max_speed_mph"], rows[0]["to_place"]) == (8, "62.1", "'=Mill")


def test_each_report_of_a_tag_on_a_phone(browser, url):
    with opened(browser, f"{url}#{WEEK}&key={KEY}", timezone_id=ZONE, **PHONE) as page:
        page.get_by_label("Tag").fill("day")
        page.keyboard.press("Enter")
        expect(column(page, 1)).to_have_text(["commuter"])
        assert KEY not in page.url
        for report, nth, cells in [
            ("Days", 3, ["40.0 km"] * 4),
            ("Stops", 4, [DEPOT, "=Mill"] * 4),
            ("Fences", 1, ["town", DEPOT, "=Mill"]),
            ("Overspeed", 6, ["100 km/h"]),
        ]:
            page.get_by_role("navigation", name="Reports").get_by_role("link", name=report).tap()
            expect(column(page, nth)).to_have_text(cells)
        page.get_by_label("Tag").fill("warm")
        page.keyboard.press("Enter")
        expect(page.locator("#rows")).to_contain_text("among vehicles with the tag “warm”")


def test_an_owner_sees_its_own_and_too_many_days_are_named(browser, url):
    with opened(browser, f"{url}#{WEEK}&sort=vehicle_id&key={KEYS['north']['key']}") as page:
        expect(column(page, 1)).to_have_text(["007", "commuter"])
        page.get_by_label("First day").fill("2020-01-01")
        expect(page.get_by_role("alert")).to_contain_text("at most 366 days")
        page.go_back()
        expect(column(page, 1).first).to_be_visible()


def test_a_click_on_a_report_straight_after_typing_a_tag_takes_both(browser, url):
    with opened(browser, f"{url}#{WEEK}&key={KEY}", timezone_id=ZONE) as page:
        expect(column(page, 1)).to_have_count(5)
        page.get_by_label("Tag").press_sequentially("day")
        hold_down(page, page.get_by_role("link", name="Stops"))
        expect(column(page, 1)).to_have_text(["commuter"])
        page.mouse.up()
        expect(column(page, 4)).to_have_text([DEPOT, "=Mill"] * 4)
