"""Sealed fixes: corrections find them through any crash, and state holds them once."""

import random
import time
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from fleetstream.live import clock, fix_log, positions, saving, vehicles
from fleetstream.live.encoder import Encoder
from tests.live.test_equals_replay import assert_settles_to_replay
from tests.support.fleets import fix, numbered, random_fleet
from tests.support.live import LiveRun

HORIZON_S = 1800


@pytest.fixture(autouse=True)
def slow_seals_of_small_pages(monkeypatch):
    monkeypatch.setattr(saving, "_SEAL_FIXES", 20)
    monkeypatch.setattr(saving, "_PAGES_PER_SAVE", 1)
    monkeypatch.setattr(fix_log, "_PAGE_FIXES", 4)


@pytest.mark.parametrize("seed", range(12))
def test_any_fix_within_the_horizon_is_taken_in_while_pages_expire(tmp_path, seed):
    check_pages_expiring(tmp_path, seed, Encoder())


class SlowThread(ThreadPoolExecutor):
    def submit(self, work):
        super().submit(time.sleep, 0.01)
        return super().submit(work)


@pytest.mark.parametrize("seed", range(12, 16))
def test_the_same_while_a_thread_that_lags_makes_the_pages(tmp_path, seed):
    with SlowThread(1) as thread:
        check_pages_expiring(tmp_path, seed, Encoder(thread))


class ToldOfCheckpoints(LiveRun):
    """As behind an usher: its state is whole only at a checkpoint."""

    def checkpoint(self):
        if hasattr(self, "bucket"):
            self.bucket.save(self.now_ms)
        return super().checkpoint()

    def _save(self):
        self.bucket.spread_saving(self.now_ms, all_but_rows=self.now_ms % 3 > 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_checkpoint_has_everything_while_the_job_falls_behind_and_catches_up(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(clock, "_QUEUED_RECORDS", 1)
    rng = random.Random(seed)
    rows, settings, fences = random_fleet(seed, fixes=100)
    rows.sort(key=lambda row: (row["time"] or 0) + (rng.random() < 0.05) * rng.uniform(0, 600_000))
    with SlowThread(1) as thread:
        run = ToldOfCheckpoints(tmp_path, settings, fences, encoder=Encoder(thread), hold_jump="3s")
        for start in range(0, len(rows), 8):
            run.send(*rows[start : start + 8], lag_ms=rng.choice([0, 5000, 5000, 5000]))
            run.wait(rng.choice([0, 0, 2]))
            if rng.random() < 0.25:
                run.restore(run.checkpoint())
        assert_settles_to_replay(run, rows, fences)


@pytest.mark.parametrize("seed", range(10, 22))
def test_the_same_with_a_fleet_that_is_sealed_in_slices_and_written_gradually(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(vehicles, "_SLICE", 1)
    monkeypatch.setattr(positions, "_ROWS_IN_AN_ENTRY", 1)
    monkeypatch.setattr(saving, "_JOURNAL_BYTES_AT_ONCE", 1)
    rng = random.Random(seed)
    rows, settings, fences = random_fleet(seed, fixes=100)
    rows.sort(key=lambda row: (row["time"] or 0) + (rng.random() < 0.05) * rng.uniform(0, 600_000))
    with SlowThread(1) as thread:
        run = ToldOfCheckpoints(tmp_path, settings, fences, encoder=Encoder(thread), hold_jump="3s")
        for start in range(0, len(rows), 3):
            run.send(*rows[start : start + 3])
            run.wait(rng.choice([0, 0, 2]))
            if rng.random() < 0.1:
                run.restore(run.checkpoint())
        assert_settles_to_replay(run, rows, fences)


class HeldThread:
    """Does its work only when it is told to."""

    def __init__(self):
        self.waiting = []

    def submit(self, work):
        self.waiting.append((work, done := Future()))
        return done

    def work(self):
        while self.waiting:
            work, done = self.waiting.pop(0)
            done.set_result(work())


def test_pages_are_made_a_few_at_a_time_until_a_late_fix_waits_for_them(tmp_path):
    run = LiveRun(tmp_path, encoder=Encoder(thread := HeldThread()))
    run.send(*(fix(n * 10, n * 50, vehicle_id=f"v{v}") for n in range(8) for v in range(6)))
    for _ in range(2):
        assert len(thread.waiting) == 1
        thread.work()
        run.wait(1)
    run.send(fix(5, 25, vehicle_id="v0"))
    assert len(thread.waiting) > 4
    assert run.bucket.is_making_pages()
    thread.work()
    assert not run.bucket.is_making_pages()


def check_pages_expiring(tmp_path, seed, encoder):
    rng = random.Random(seed)
    rows, settings, fences = random_fleet(seed, fixes=100)
    late_share = rng.choice([0.03, 0.1, 0.4])
    rows.sort(
        key=lambda row: (row["time"] or 0) + (rng.random() < late_share) * rng.uniform(0, HORIZON_S * 1000)
    )
    run = LiveRun(
        tmp_path, settings, fences, encoder=encoder, hold_jump="3s", correction_horizon=f"{HORIZON_S}s"
    )
    start = 0
    while start < len(rows):
        run.send(*rows[start : (start := start + rng.choice([1, 3, 8]))])
        run.wait(rng.choice([0, 0, 2]))
        if rng.random() < 0.1:
            run.restore(run.checkpoint())
    assert_settles_to_replay(run, rows, fences)


def test_a_late_fix_that_waits_keeps_its_pages_while_the_vehicle_goes_past_the_horizon(tmp_path):
    rows = numbered([fix(n * 60, n * 50) for n in range(120)])
    run = LiveRun(tmp_path, correction_horizon=f"{HORIZON_S}s")
    run.send(*rows[:10], *rows[11:30])
    run.send(rows[10])
    for row in rows[30:]:
        run.send(row)
    assert_settles_to_replay(run, rows, [])


def drive(run, periods, late):
    """Returns the size of the state after each ten minutes."""
    sizes = []
    for period in range(periods):
        seconds = [period * 600 + n * 10 for n in range(60)]
        run.send(*(fix(s, s % 500, raw=random.Random(s).randbytes(100).hex()) for s in seconds))
        if late and period > 2:
            run.send(fix(late_s := seconds[-1] - HORIZON_S + 5, late_s % 500))
        run.wait(3)
        run.flush()
        sizes.append(run.store.size())
    return sizes


def test_corrections_do_not_store_the_fixes_again_and_their_pages_go_in_the_end(tmp_path):
    in_order = drive(LiveRun(tmp_path / "in order", correction_horizon=f"{HORIZON_S}s"), 20, late=False)
    run = LiveRun(tmp_path / "late", correction_horizon=f"{HORIZON_S}s")
    corrected = drive(run, 20, late=True)
    assert not run.tables()["rejected"]
    assert max(corrected) < 2.5 * max(in_order)
    assert max(corrected[15:]) < 1.1 * max(corrected[:15])
    run.wait(2 * HORIZON_S)
    assert not run.store.pages


def test_a_crash_between_the_pages_of_a_seal_loses_nothing(tmp_path):
    rows = numbered([fix(n * 10, n * 50, vehicle_id=f"v{v}") for n in range(8) for v in range(6)])
    late = [row for row in rows if row["position"] % 7 == 1]
    run = LiveRun(tmp_path)
    run.send(*(row for row in rows if row not in late))
    run.wait(2)
    assert len(run.store.pages) == 2
    run.restore(run.checkpoint())
    run.send(*late)
    assert_settles_to_replay(run, rows, [])
