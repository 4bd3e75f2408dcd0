"""A sink that is down holds up only itself, and afterwards has everything."""

import re
import threading
import time
from itertools import pairwise

import pytest

from fleetstream.cli.options import parse_time_ms
from fleetstream.commands.resend_rows import resend_rows
from fleetstream.errors import UserError
from fleetstream.settings.load import load_settings
from fleetstream.sinks.condition import sink_levels, sink_problems
from testbed.command import eventually
from testbed.receiver import SECRET, Receiver
from testbed.redis import wait_until
from tests.support.brokers import standing
from tests.support.fleets import circle, fix
from tests.support.live import history_tables
from tests.support.wired import WiredRun

DOCK = circle("dock", 0, 0, 80)


@pytest.fixture
def receivers():
    with Receiver() as first, Receiver() as second:
        yield first, second


def settings_for(folder, *receivers, **sinks):
    webhooks = {
        "urls": [receiver.url for receiver in receivers],
        "secret": SECRET,
        "tables": ["fence_events"],
    }
    return load_settings(
        None, {"webhooks": webhooks, "history.path": str(folder), "sinks": sinks, "live.buckets": 1}
    )


def arrive(run, numbers):
    for number in numbers:
        run.send(fix(number, vehicle_id=f"van-{number}"))


def entered(receiver):
    return [int(event["vehicle_id"].removeprefix("van-")) for event in receiver.events]


def has(receiver, numbers):
    def check():
        assert sorted(set(entered(receiver))) == list(numbers)

    return check


def has_no_backlog(run):
    """A receiver has an event before the job has its answer."""

    def check():
        assert run.store.batches == {}

    return check


@pytest.mark.parametrize("status", [401, 403, 404, 429, 503])
def test_one_webhook_waits_in_state_while_another_is_told(tmp_path, receivers, status):
    broken, well = receivers
    broken.status = status
    with WiredRun(settings_for(tmp_path, broken, well), [DOCK]) as run:
        arrive(run, range(30))
        run.until(has(well, range(30)))
        assert sink_levels(run.destinations, 0)["sink_backlog_bytes:webhook 1"] > 0

        def is_said():
            assert [(p.kind, p.subject, p.cause[-3:]) for p in sink_problems(run.destinations)] == [
                ("sink_down", "webhook 1", str(status))
            ]

        run.until(is_said)
        run.restore(run.checkpoint())
        broken.status = 204
        run.until(has(broken, range(30)))
        assert entered(well) == list(range(30))
        run.until(has_no_backlog(run))
        assert run.tables()["rejected"] == []


def test_a_vehicles_events_catch_up_in_order(tmp_path, receivers):
    receiver = receivers[0]
    receiver.status = 503
    with WiredRun(settings_for(tmp_path, receiver), [DOCK]) as run:
        for minute in range(40):
            run.send(fix(60 * minute, 400 * (minute // 2 % 2)))
        run.wait(40)
        receiver.status, wanted = 204, sorted(row["time"] for row in run.tables()["fence_events"])

        def has_all():
            assert len(receiver.events) == len(wanted) > 10

        run.until(has_all)
        assert all(a["time"] <= b["time"] for a, b in pairwise(receiver.events))


def test_a_backlog_follows_its_url_when_the_list_changes(tmp_path, receivers, caplog):
    first, second = receivers
    first.status = second.status = 503
    with WiredRun(settings_for(tmp_path, first, second), [DOCK]) as run:
        arrive(run, range(5))
        run.job_settings = settings_for(tmp_path, second)
        run.restore(run.checkpoint())
        second.status = 204
        run.until(has(second, range(5)))
        assert "the sink that was webhook 1 is no longer in the settings" in caplog.text
        run.until(has_no_backlog(run))


def test_past_its_bound_the_job_waits(tmp_path, receivers):
    receiver = receivers[0]
    receiver.status = 503
    with WiredRun(settings_for(tmp_path, receiver, max_backlog_mb=0.005), [DOCK]) as run:
        (sending := threading.Thread(target=arrive, args=[run, range(30)])).start()

        def is_said():
            assert "backlog_full" in {problem.kind for problem in sink_problems(run.destinations)}

        eventually(is_said, 30)
        assert sending.is_alive()
        assert sum(map(len, run.store.batches.values())) < 7000
        receiver.status = 204
        sending.join()
        run.until(has(receiver, range(30)))


def test_or_leaves_rows_to_resend(tmp_path, receivers, caplog):
    receiver = receivers[0]
    receiver.status = 503
    settings = settings_for(tmp_path, receiver, max_backlog_mb=0.005, when_backlog_is_full="skip")
    with WiredRun(settings, [DOCK]) as run:
        arrive(run, range(30))
        assert sum(map(len, run.store.batches.values())) < 7000
        run.restore(run.checkpoint())
        receiver.status = 204

        def has_caught_up():
            assert "has caught up" in caplog.text

        run.until(has_caught_up)
        arrive(run, [30])
        run.until(has(receiver, [*range(kept := len(set(entered(receiver)) - {30})), 30]))
        assert 0 < kept < 30
    name, since = re.findall(r"--sink '(.*)' --since (\S+)`", caplog.text)[-1]
    assert resend_rows(settings, name, parse_time_ms("--since", since))["sent"] >= 30 - kept
    has(receiver, range(31))()
    with pytest.raises(UserError, match="no sink 'hook' that takes rows; the settings have 'webhook 1'"):
        resend_rows(settings, "hook", 0)


@pytest.mark.parametrize("in_words", [False, True])
def test_retry_after_is_kept_to(tmp_path, receivers, in_words):
    receiver = receivers[0]
    later = time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(time.time() + 3600))
    receiver.status, receiver.headers = 429, {"Retry-After": later if in_words else "3600"}
    with WiredRun(settings_for(tmp_path, receiver), [DOCK]) as run:
        arrive(run, [0])
        wait_until(lambda: receiver.called_at)
        time.sleep(1.5)
        assert len(receiver.called_at) == 1


def test_an_event_that_is_refused_for_its_content_is_kept_and_the_next_is_sent(tmp_path, receivers):
    receiver = receivers[0]
    receiver.status = 422
    with WiredRun(settings_for(tmp_path, receiver), [DOCK]) as run:
        arrive(run, [0])

        def is_kept():
            assert [(row["reason"], row["vehicle_id"]) for row in run.tables()["rejected"]] == [
                ("refused", "van-0")
            ]

        run.until(is_kept)
        receiver.status = 204
        arrive(run, [1])
        run.until(has(receiver, [1]))


def test_a_retraction_that_only_the_history_got_before_a_crash_is_told_afterwards(tmp_path, receivers):
    receiver, _ = receivers
    outside, late, inside = fix(0, -200), fix(30, -20), fix(60)

    def has_one_event():
        assert len(receiver.events) == 1

    with WiredRun(settings_for(tmp_path, receiver), [DOCK]) as run:
        checkpoint = run.checkpoint()
        run.send(outside, inside)
        run.until(has_one_event)
        receiver.status = 503
        run.send(late)
        run.wait(3)
        assert [row["time"] for row in history_tables(tmp_path)["fence_events"]] == [late["time"]]

        run.restore(checkpoint)
        receiver.status = 204
        run.send(outside, late, inside)
        run.wait(15)
        wanted = {row["event_id"] for row in history_tables(tmp_path)["fence_events"]}

        def has_only_the_right_entry():
            assert len(wanted) == 1 and standing(receiver.events, "fence_events", "event_id") == wanted

        run.until(has_only_the_right_entry)


def test_a_url_that_is_listed_twice_has_one_backlog(tmp_path, receivers):
    receiver, _ = receivers
    receiver.status = 503
    with WiredRun(settings_for(tmp_path, receiver, receiver), [DOCK]) as run:
        arrive(run, range(5))
        receiver.status = 204
        run.until(has(receiver, range(5)))
        assert sorted(entered(receiver)) == list(range(5))
