"""On the map and in the report. Requests to OpenStreetMap are answered inside the browser."""

import base64
import re

import pytest
from playwright.sync_api import expect

from fleetstream.report.page import write_report
from fleetstream.report.tiles import tiles_of
from fleetstream.settings.api import ApiSettings
from testbed.http import HttpServer
from tests.api.page.steps import TOWN, open_map, view
from tests.report.replays import Replay
from tests.support.dispatch import TEXT

pytestmark = pytest.mark.slow
OSM = "https://tile.openstreetmap.org/"
PIXEL = base64.b64decode("R0lGODlhAQABAIAAAMzMzAAAACwAAAAAAQABAAACAkQBADs=")


@pytest.fixture
def asked_of_osm(page):
    def answer(route):
        asked.append((route.request.url, route.request.headers.get("referer")))
        route.fulfill(body=PIXEL, content_type="image/gif")

    asked = []
    page.allowed += [OSM, "file:"]
    page.route(re.compile(r"^https://"), answer)
    return asked


@pytest.fixture
def tile_server(page):
    def answer(_method, path, _headers, _body):
        server.asked.append(path)
        return (200, {"Content-Type": "image/gif"}, PIXEL) if server.is_well else (503, {}, b"")

    with HttpServer(answer) as server:
        server.asked, server.is_well = [], True
        server.settings = {"tile_url": server.url + "/{z}/{x}/{y}.gif", "tile_credit": f"© {TEXT}"}
        page.allowed.append(server.url)
        yield server


def report_with(folder, **api):
    replay = Replay(folder)
    replay.span("van", "mmmm")
    return write_report(replay.directory, replay.write(), (), tiles=tiles_of(ApiSettings(**api)))


def expect_openstreetmap_on_one_click(page, asked, origin):
    assert asked == []
    expect(page.locator(".leaflet-control-attribution")).to_have_count(0)
    page.get_by_role("button", name="Streets").click()
    expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
    credit = page.locator(".leaflet-control-attribution")
    expect(credit).to_contain_text("© OpenStreetMap contributors")
    credit.get_by_text("OpenStreetMap").click(trial=True)  # nothing covers it
    expect(credit.get_by_text("OpenStreetMap")).to_have_attribute(
        "href", "https://www.openstreetmap.org/copyright"
    )
    assert all(re.fullmatch(rf"{OSM}\d+/\d+/\d+\.png", url) for url, _ in asked)
    assert {referer for _, referer in asked} == {f"{origin}/"}
    assert len(asked) <= 30  # the view's own, and no others


def test_the_map_has_openstreetmap_from_one_click_until_another(page, dispatch, asked_of_osm):
    open_map(page, dispatch.url, at=view(TOWN))
    expect_openstreetmap_on_one_click(page, asked_of_osm, dispatch.url)
    expect(page.locator(".leaflet-tile-loaded[src$='/14/8918/5841.png']")).to_be_visible()
    assert f"{OSM}14/8918/5841.png" in dict(asked_of_osm)
    page.reload()
    expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
    page.get_by_role("button", name="Streets").click()
    page.reload()
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator(".leaflet-tile, .leaflet-control-attribution")).to_have_count(0)


def test_a_named_tile_server_is_on_from_the_start_and_is_said_to_fail(page, dispatch, tile_server):
    page.allowed.append(url := dispatch.serve(**tile_server.settings))
    open_map(page, url, at=view(TOWN))
    expect(page.locator(".leaflet-tile-loaded[src$='/14/8918/5841.gif']")).to_be_visible()
    expect(page.locator(".leaflet-control-attribution")).to_have_text(f"© {TEXT}")
    tile_server.is_well = False
    page.get_by_role("button", name="Zoom in").click()
    expect(page.locator("#streets-note")).to_contain_text("gives no streets")


def test_a_report_that_is_served_has_openstreetmap_and_a_file_says_why_not(page, tmp_path, asked_of_osm):
    report = report_with(tmp_path)
    page.goto(report.as_uri())
    page.locator("body:not([aria-busy])").wait_for()
    page.get_by_role("button", name="Streets").click()
    expect(page.locator("#streets-note")).to_contain_text("opened as a file")
    headers = {"Content-Type": "text/html", "Referrer-Policy": "no-referrer"}
    with HttpServer(lambda *_: (200, headers, report.read_bytes())) as server:
        page.allowed.append(server.url)
        page.goto(f"{server.url}/private/report.html")
        page.locator("body:not([aria-busy])").wait_for()
        expect_openstreetmap_on_one_click(page, asked_of_osm, server.url)


def test_a_report_that_is_a_file_has_the_named_tile_server_on_one_click(page, tmp_path, tile_server):
    page.allowed.append("file:")
    page.goto(report_with(tmp_path, **tile_server.settings).as_uri())
    page.locator("body:not([aria-busy])").wait_for()
    assert tile_server.asked == []
    page.get_by_role("button", name="Streets").click()
    expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
    assert tile_server.asked
