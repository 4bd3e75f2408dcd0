"""A job that is behind takes batches in together, and puts off the rows that they would change."""

import random

import pytest

from fleetstream.live import clock, open_row_pace
from tests.live.test_equals_replay import assert_settles_to_replay, in_arrival_order
from tests.support.fleets import START, circle, fix, random_fleet
from tests.support.live import LiveRun

BEHIND = {"lag_ms": 600_000}
VANS = [f"v{n}" for n in range(10)]


@pytest.fixture(autouse=True)
def few_records_make_a_queue(monkeypatch):
    monkeypatch.setattr(clock, "_QUEUED_RECORDS", 8)


@pytest.fixture
def run(tmp_path):
    run = LiveRun(tmp_path)
    run.send(*everyone(0))
    return run


def everyone(seconds):
    return [fix(seconds, seconds * 10, vehicle_id=van) for van in VANS]


def seconds_shown(run):
    return [(present.positions["time"][0].value - START) // 1000 for present in run.presents]


@pytest.mark.parametrize(("lag_ms", "shown"), [(20_000, [0, 3, 6]), (60_000, [0, 20])])
def test_each_vehicle_is_written_to_the_stores_once_for_several_batches(run, lag_ms, shown):
    for seconds in range(1, shown[-1] + 1):
        run.send(*everyone(seconds), **BEHIND | {"lag_ms": lag_ms})
    assert seconds_shown(run) == shown
    assert len(run.tables()["fixes"]) == 10 * (shown[-1] + 1)


def test_a_late_clock_alone_makes_nothing_wait(run):
    run.send(fix(1, vehicle_id="v0"), **BEHIND)
    assert seconds_shown(run) == [0, 1]


@pytest.mark.parametrize(
    "then",
    [
        lambda run: run.wait(3),
        lambda run: run.send(fix(1, vehicle_id="new")),
        lambda run: run.restore(run.checkpoint()) or run.flush(),
    ],
    ids=["the input pauses", "it is fresh again", "a restore"],
)
def test_what_waits_is_taken_in_when(run, then):
    run.send(*everyone(1), **BEHIND)
    assert seconds_shown(run) == [0]
    then(run)
    assert seconds_shown(run) == [0, 1]


def test_the_turn_of_the_corrections_is_not_lost_to_batches_that_wait(run):
    run.send(fix(-5, vehicle_id="v0"))
    run.now_ms += 2000
    run.send(*everyone(1), **BEHIND)
    run.bucket.tick(run.now_ms, with_corrections=False)
    assert len(run.tables()["fixes"]) == 10
    run.bucket.tick(run.now_ms, with_corrections=True)
    assert len(run.tables()["fixes"]) == 21


def test_a_new_fence_does_not_judge_the_fixes_that_waited(run):
    run.send(*everyone(1), **BEHIND)
    run.change_fence("yard", circle("yard", 0, 0, 500))
    run.wait(5)
    assert run.tables()["fence_events"] == []


def test_open_rows_wait_for_half_a_minute_at_most(run):
    written_at = []
    for seconds in range(1, 70):
        run.send(*everyone(seconds), **BEHIND)
        run.wait(1)
        written_at += [seconds] * ("spans" in run.bucket.drain(run.now_ms, in_full=False))
    assert written_at == [30, 60]
    run.wait(3)
    assert run.bucket.drain(run.now_ms, in_full=False)["spans"]["fixes"].to_pylist() == [70] * 10


def test_a_large_fleet_has_its_open_rows_written_a_share_at_a_time(run, monkeypatch):
    monkeypatch.setattr(open_row_pace, "_LEAST_SHARE", 2)
    written_at = {van: [] for van in VANS}
    for seconds in range(1, 65):
        run.send(*everyone(seconds), **BEHIND)
        run.wait(1)
        if spans := run.bucket.drain(run.now_ms, in_full=False).get("spans"):
            assert len(spans) == 2
            for van in spans["vehicle_id"].to_pylist():
                written_at[van].append(seconds)
    assert sorted(written_at.values()) == [[first, first + 30] for first in (6, 12, 18, 24, 30) for _ in "ab"]


def test_a_restore_in_mid_round_loses_no_open_row(run, monkeypatch):
    monkeypatch.setattr(open_row_pace, "_LEAST_SHARE", 2)
    for seconds in range(1, 14):
        run.send(*everyone(seconds), **BEHIND)
        run.wait(1)
        run.bucket.drain(run.now_ms, in_full=False)
    run.restore(run.checkpoint())
    assert [row["fixes"] for row in run.tables()["spans"]] == [14] * 10


@pytest.mark.parametrize("seed", range(6))
def test_results_are_those_of_a_replay(tmp_path, seed):
    rng = random.Random(seed)
    rows, settings, fences = random_fleet(seed, vehicles=8, fixes=30)
    rows = in_arrival_order(rng, rows)
    run = LiveRun(tmp_path, settings, fences, hold_jump="3s", correction_horizon="30d")
    for start in range(0, len(rows), 5):
        run.send(*rows[start : start + 5], lag_ms=rng.choice([0, 5000, 5000, 5000]))
        run.wait(rng.choice([0, 0, 1]))
        if rng.random() < 0.15:
            run.restore(run.checkpoint())
    assert_settles_to_replay(run, rows, fences)


def test_batches_that_queued_in_a_pause_are_taken_in_together(tmp_path):
    run = LiveRun(tmp_path)

    def newest_s(*lags_ms):
        for lag_ms in lags_ms:
            run.send(fix(10 * run.sent, 50 * run.sent), lag_ms=lag_ms, may_wait=True)
        return (run.positions["van"]["time"] - START) // 1000

    assert [newest_s(5000, 5100), newest_s(5900, 5600), newest_s(5100), newest_s(5900)] == [10, 10, 40, 40]
    run.restore(run.checkpoint())
    run.wait(1)
    assert newest_s() == 50


def test_a_slow_batch_of_a_quiet_fleet_does_not_wait_for_a_next_one(tmp_path):
    run = LiveRun(tmp_path)
    run.send(fix(0, 0), may_wait=True)
    run.wait(1)
    run.send(fix(10, 50), lag_ms=400, may_wait=True)
    assert run.positions["van"]["time"] == START + 10_000


@pytest.mark.parametrize(("apart_ms", "quiet_ms", "shown"), [(200, 250, 0), (200, 500, 2), (900, 1000, 0)])
def test_the_end_of_a_queue_waits_only_until_a_next_batch_is_overdue(run, apart_ms, quiet_ms, shown):
    for seconds in (1, 2):
        run.now_ms += apart_ms
        run.send(*everyone(seconds), **BEHIND)
    run.bucket.tick(run.now_ms + quiet_ms, with_corrections=False)
    assert len(run.tables()["fixes"]) == 10 * (shown + 1)
