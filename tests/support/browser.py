import re
import shutil
import time
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

from testbed.browser import QUIET
from testbed.command import eventually

AT_NOON = {"timezone_id": f"Etc/GMT{time.gmtime().tm_hour - 12:+}"}  # so that nothing crosses midnight
_NOTE_ANSWERS = """() => {
  const { json } = Response.prototype;
  window.answered = [];
  Response.prototype.json = function () { return json.call(this).finally(() => answered.push(this.url)); };
}"""


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        # With none on PATH, Playwright starts its own, or fails and says how to install it.
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def watched(browser, *places, **options):
    """A page on which any error, or request to another place, fails the test. It gains `allowed`."""
    page = browser.new_page(**{"viewport": {"width": 1400, "height": 900}} | options)
    faults, requests, page.allowed = [], [], ["data:", *places]
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    try:
        yield page
        text = page.inner_text("body")
    finally:
        page.close()
    assert faults == []
    assert [url for url in requests if not url.startswith(tuple(page.allowed))] == []
    assert not re.search(r"NaN|undefined|null|Infinity", text)


def box_of(locator):
    """An element that is drawn again between finding and measuring it has none."""
    boxes = (locator.bounding_box() for _ in range(20))
    return next(filter(None, boxes))


def hold_down(page, locator):
    """The first half of a click. `page.mouse.up()` is the second."""
    box = box_of(locator)
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()


@contextmanager
def answers_from(page, *paths):
    """Afterwards, hurries a page with an installed clock until it has had an answer from each route."""
    page.evaluate(_NOTE_ANSWERS)
    yield

    def is_read():
        page.clock.fast_forward(2000)
        answered = " ".join(page.evaluate("answered"))
        assert all(path in answered for path in paths)

    eventually(is_read)
