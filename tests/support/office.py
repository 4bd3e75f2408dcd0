"""The pages `/reports` and `/schedule`, served on loopback and opened in a real browser."""

import re
from contextlib import contextmanager

from fleetstream.api.app import create_app
from fleetstream.api.routes import all_routes
from fleetstream.api.server import http_address, listen, serving
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from tests.support.service import KEY, KEYS

PHONE = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}


def office_app(directory=None, **sections):
    settings = Settings(**{"api": {"keys": list(KEYS.values())}} | sections)
    routes = all_routes(settings, Rulebook(settings.rules), None, directory)
    return create_app(settings, KEY, lambda: True, routes)


@contextmanager
def served(app):
    with listen("127.0.0.1", 0) as listener, serving(app, listener):
        yield http_address(listener)


@contextmanager
def opened(browser, link, **options):
    """Any error in the page, or markup that a name has smuggled in, fails the test."""
    faults = []
    with browser.new_page(**{"viewport": {"width": 1400, "height": 900}} | options) as page:
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: "Security Policy" in message.text and faults.append(message.text))
        page.goto(link)
        yield page
        assert not re.search(r"NaN|undefined|null|Infinity", page.inner_text("body"))
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert faults == []


def tab_to(page, wanted):
    for _ in range(80):
        if wanted.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {wanted}")


def press(page, wanted):
    tab_to(page, wanted)
    page.keyboard.press("Enter")
