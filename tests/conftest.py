import os
import signal
from pathlib import Path

import pytest

from fleetstream.clients import retry
from testbed import aws

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.servers", "tests.support.browser", "tests.support.fortnight"]
os.environ.update(aws.ENVIRONMENT)
# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def no_outage_was_logged_lately(monkeypatch):
    """A process logs each service's outage only now and then, and an earlier test may have had one."""
    monkeypatch.setattr(retry, "_logged_at", {})


@pytest.fixture(scope="session")
def real_data():
    """Public telemetry that belongs to others, and so is kept outside the repository."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real telemetry is not in ../shared/data")
    return REAL_DATA
