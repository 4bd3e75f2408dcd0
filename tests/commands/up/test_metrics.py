import time
from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from testbed.command import eventually
from tests.support.service import live_fix

pytestmark = pytest.mark.slow


def scrape(service):
    """Summed over the buckets."""
    totals = Counter()
    for family in text_string_to_metric_families(service.as_["reader"].get(f"{service.url}/metrics").text):
        for name, labels, value, *_ in family.samples:
            totals[
                " ".join(
                    [
                        name.removeprefix("fleetstream_"),
                        *(v for k, v in sorted(labels.items()) if k != "bucket"),
                    ]
                )
            ] += value
    return totals


def test_the_metrics_count_what_the_job_and_the_service_did(service):
    town = (-30.0, -30.0)
    service.send(live_fix("metered", 90, town=town), newest := live_fix("metered", 10, town=town))
    service.rows("metered", "fixes", 2)
    began = time.monotonic()

    def all_have_reported_since():
        waited_s, now = time.monotonic() - began, scrape(service)
        assert 0 < now["report_age_seconds"] < waited_s
        return now

    before = eventually(all_have_reported_since)
    assert {"lag_seconds", "queued_tasks emergency", "redis_up"} <= before.keys()
    service.send(newest, live_fix("metered", 50, town=town), newest | {"lat": 91})
    expected = {
        "fixes_total": 2,
        "late_fixes_total": 2,
        "corrections_total": 1,
        "rejected_total duplicate": 1,
        "rejected_total out_of_range": 1,
        "request_seconds_count /api/ingest 200": 1,
    }

    def counted():
        grown = scrape(service) - before
        assert {name: grown[name] for name in expected} == expected

    eventually(counted)
    assert service.as_["north"].get(f"{service.url}/metrics").status_code == 403
