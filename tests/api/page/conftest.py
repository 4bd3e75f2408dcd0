"""The live map in a real browser. With no Flink, it polls. Each test keeps to a tag or town of its own."""

import pytest
from playwright.sync_api import expect

from tests.api.page.steps import TOWN, VAN
from tests.support.browser import AT_NOON, chromium, watched
from tests.support.dispatch import Dispatch, errands

expect.set_options(timeout=60_000)


@pytest.fixture(scope="package")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="package")
def dispatch(redis_server, tmp_path_factory):
    with Dispatch(redis_server, tmp_path_factory.mktemp("history")) as dispatch:
        errands(dispatch, VAN, TOWN, tags=["errands"])
        yield dispatch


@pytest.fixture
def page(browser, dispatch):
    with watched(browser, dispatch.url, timezone_id="UTC") as page:
        yield page


@pytest.fixture
def page_at_noon(browser, dispatch):
    with watched(browser, dispatch.url, **AT_NOON) as page:
        yield page


@pytest.fixture
def phone(browser, dispatch):
    screen = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}
    with watched(browser, dispatch.url, timezone_id="UTC", **screen) as page:
        yield page
