import re
import threading

import pytest
from playwright.sync_api import expect
from pydantic import SecretStr

from tests.api.page.steps import TOWN, VAN, expect_after_pauses, middle, open_map, pixel_m, view
from tests.support.browser import answers_from, hold_down
from tests.support.dispatch import DAY, TEXT
from tests.support.fleets import place
from tests.support.geocoder import LICENCE, StubGeocoder
from tests.support.service import live_fix

pytestmark = pytest.mark.slow


def test_a_link_opens_the_day_as_one_timeline_in_kilometres_or_miles(page, dispatch):
    open_map(page, dispatch.url, vehicle=VAN, day=DAY["from"])
    legs = [
        f"depot of {VAN}08:00 – 08:15Stop of 15 min",  # noqa: RUF001
        "6.0 km in 6 min",
        "Stop of 55 min · no signal for 30 min",
        "Driven by bob",
        f"{TEXT} yard",
        "No signal for",
    ]
    expect(page.locator("#trips > li")).to_contain_text(legs)
    expect(page.locator("#trips > li")).to_have_count(len(legs))
    expect(page.locator(".trip").first).to_contain_text(f"Raised an alarm: {TEXT}")
    expect(page.locator(".trip").last).to_contain_text(re.compile("Was over 50 km/h for .*, up to 90"))
    expect(page.locator("#trip-count")).to_have_text("2 trips · 9.0 km in 8 min · 3 stops")
    expect(page.locator("#labels")).to_have_text("Drivers: ann, bob · Tags: errands")
    expect(page.locator(".leaflet-stops-pane path")).to_have_count(3)
    page.get_by_text("2 attributes").click()
    expect(page.locator("#attributes dd")).to_have_text(["41.5", "160.9 km"])
    expect(page.locator("img")).to_have_count(0)

    page.get_by_label("Units").select_option("miles")
    for _ in range(2):
        expect(page.locator("#trip-count")).to_contain_text("5.6 mi")
        expect(page.locator(".trip").last).to_contain_text(
            re.compile("top 56 mph.*Was over 31 mph.* up to 56")
        )
        expect(page.locator("#attributes dd").last).to_have_text("100.0 mi")
        assert not re.search(r"\bkm\b", page.inner_text("main"))
        page.reload()
    assert page.evaluate("localStorage['fleetstream.units']") == "mi"

    page.get_by_label("Previous day").click()
    expect(page.locator("#trip-count")).to_have_text("Nothing on this day")
    expect(page.locator("#player")).to_be_hidden()


def test_playback_follows_the_track_and_the_timeline(page, dispatch):
    open_map(page, dispatch.url, vehicle=VAN, day=DAY["from"], at=view(place(TOWN, 0, 4500), 12))
    slider, (x, _) = page.get_by_label("Time of day"), middle(page.locator("#map"))
    expect(slider).to_be_visible()  # a key is pressed even on a hidden one, before the day has come

    def east_m():
        return 4500 + (middle(page.locator(".cursor"))[0] - x) * pixel_m(TOWN, 12)

    for key in ["ArrowRight"] * 17 + ["Shift+ArrowRight"]:
        slider.press(key)
    expect(page.locator("#readout")).to_have_text("08:17:05 · 60 km/h")
    assert east_m() == pytest.approx(125 / 3600 * 60_000, abs=45)  # between two fixes that are 167 m apart
    expect(page.locator(".played")).to_contain_text("6.0 km")
    slider.fill(str(int(slider.input_value()) + 30 * 60))
    expect(page.locator("#readout")).to_have_text("08:47:05 · no signal")
    assert east_m() == pytest.approx(6000, abs=45)

    page.get_by_label("Speed of playback").select_option("300")
    page.get_by_label("Play", exact=True).click()
    expect(page.locator("#readout")).to_contain_text("09:38:00")
    expect(page.get_by_label("Play", exact=True)).to_be_visible()
    assert east_m() == pytest.approx(9000, abs=45)


def test_an_address_comes_when_the_geocoder_has_it(page, dispatch):
    with StubGeocoder() as stub:
        gate, usual = threading.Event(), stub.reply
        stub.reply = lambda: gate.wait(60) and usual()
        page.allowed.append(url := dispatch.serve(geocoder_url=SecretStr(f"{stub.url}/reverse")))
        page.clock.install()
        open_map(page, url, vehicle=VAN)
        expect(page.locator(".is-stop b").nth(1)).to_have_text("45.8000, 16.0474")
        gate.set()
        expect_after_pauses(page, page.locator(".is-stop b").nth(1), "Ilica 12, Zagreb")
        expect(page.locator("#places-note")).to_have_text(LICENCE)


def test_the_day_grows_while_the_vehicle_drives(page_at_noon, dispatch):
    page, speeds = page_at_noon, [36, 36, 36, 0, 0, 0, 36, 36, 36, 36]
    fixes = [
        live_fix("grows", 100 - 10 * n, sum(speeds[:n]) / 0.36, town=(14, 14), speed_kmh=kmh, ignition=True)
        for n, kmh in enumerate(speeds)
    ]
    dispatch.send(*fixes[:8])
    page.clock.install()
    open_map(page, dispatch.url, vehicle="grows")
    expect(page.locator(".trip")).to_contain_text(re.compile("0.4 km.*top 36 km/h"))
    expect(page.locator(".trip .chart .idling")).to_have_count(1)
    dispatch.send(*fixes[8:])
    expect_after_pauses(page, page.locator(".trip"), "0.6 km")


def test_a_click_on_the_timeline_is_not_lost_to_a_new_fix(page_at_noon, dispatch):
    page = page_at_noon
    fixes = [live_fix("pressed", 100 - 10 * n, 100 * n, town=(17, 17), speed_kmh=36) for n in range(9)]
    dispatch.send(*fixes[:7])
    page.clock.install()
    open_map(page, dispatch.url, vehicle="pressed")
    expect(page.locator(".trip")).to_contain_text("0.6 km")
    hold_down(page, page.locator(".trip .figures"))
    with answers_from(page, "/track", "/transitions"):
        dispatch.send(*fixes[7:])
    page.mouse.up()
    expect(page.locator("#readout")).to_contain_text("36 km/h")
    expect(page.locator(".trip")).to_contain_text("0.8 km")
