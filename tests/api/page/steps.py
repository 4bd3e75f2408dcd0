"""What these tests do on the page again and again."""

import math
from urllib.parse import urlencode

from playwright.sync_api import expect

from testbed.command import eventually
from tests.support.browser import box_of
from tests.support.service import KEY

TOWN, VAN = (45.8, 15.97), "van <7>/a&b"


def open_map(page, url, **link):
    page.goto(f"{url}/#{urlencode({'key': KEY} | link)}")
    expect(page.locator("#status")).to_have_text("Live")


def expect_after_pauses(page, locator, text):
    """Hurries a page with an installed clock through the pauses between its polls."""

    def is_shown():
        page.clock.fast_forward(1500)
        assert text in locator.inner_text()

    eventually(is_shown)


def view(town, zoom=14):
    return f"{town[0]},{town[1]},{zoom}"


def pixel_m(town, zoom=14):
    return 40_075_017 * math.cos(math.radians(town[0])) / 256 / 2**zoom


def middle(locator):
    box = box_of(locator)
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def listed(page):
    return page.locator("#vehicle-rows bdi")
