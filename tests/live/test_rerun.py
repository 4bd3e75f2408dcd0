"""Rule states that were not saved: a restore works out the very same ones."""

import random
from dataclasses import replace

import numpy as np
import pytest

from fleetstream.live import fix_log, saving, state
from fleetstream.rules.arrays import NEVER
from fleetstream.rules.settings import RuleSettings
from tests.support.fleets import circle, fix, plain_rows, random_fleet
from tests.support.live import LiveRun


def in_memory(run):
    vehicles = run.bucket._vehicles
    slots = np.arange(len(vehicles))
    columns = vehicles.rule_state.take(slots).columns()
    columns["visits"] = np.fromiter(map(sorted, columns["visits"]), object)
    columns["overspeed"]["peak"][columns["overspeed"]["start"] == NEVER] = 0  # of no spell
    positions = run.bucket.views._positions.of(slots).sort_by("slot")
    return {name: repr(column.tolist()) for name, column in columns.items()}, plain_rows(positions)


@pytest.mark.parametrize("seed", range(16))
def test_a_restore_has_what_was_in_memory(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(saving, "_SEAL_FIXES", rng.choice([20, 50_000]))
    rows, settings, fences = random_fleet(seed, fixes=60)
    late_share = rng.choice([0, 0.05, 0.3])
    rows.sort(key=lambda row: (row["time"] or 0) + (rng.random() < late_share) * rng.uniform(0, 600_000))
    run, start = LiveRun(tmp_path, settings, fences, hold_jump="1s"), 0
    while start < len(rows):
        run.send(*rows[start : (start := start + rng.choice([1, 3, 8]))])
        run.wait(rng.choice([0, 0, 2]))
        if rng.random() < 0.2:
            before = in_memory(run)
            run.restore(run.checkpoint())
            assert in_memory(run) == before


def test_a_restore_with_other_settings_keeps_what_the_old_ones_made_of_the_fixes(tmp_path):
    run = LiveRun(tmp_path, fences=[circle("depot", 0, 0, 200)])
    run.send(*(fix(10 * n, 20 * n) for n in range(6)))
    before = in_memory(run)

    run.settings = RuleSettings(dwell_s=3600, span_gap="5s")
    for _ in range(2):
        run.restore(run.checkpoint())
        assert in_memory(run) == before
    run.send(fix(70, 500))
    run.restore(run.checkpoint())
    run.wait(45)
    tables = run.tables()
    assert sorted(row["type"] for row in tables["fence_events"]) == ["GEOFENCE_ENTER", "GEOFENCE_EXIT"]
    assert sorted(row["fixes"] for row in tables["spans"]) == [1, 6]


def test_fixes_in_order_save_no_rule_state_and_no_position(tmp_path):
    run, vans = LiveRun(tmp_path), [f"van-{n}" for n in range(200)]
    for second in range(2):
        run.send(*(fix(10 * second, 100 * second + n, vehicle_id=van) for n, van in enumerate(vans)))
    saved = state.decode(list(run.store.entries("journal"))[-1])
    assert (saved["vehicles"]["carries"], "positions" in saved) == ([], False)


def wait_for_half_a_seal(run, monkeypatch):
    monkeypatch.setattr(fix_log, "_PAGE_FIXES", 1)
    monkeypatch.setattr(saving, "_PAGES_PER_SAVE", 1)
    for _ in range(700):
        run.wait(1)
        if run.store.pages:
            return
    raise AssertionError("no seal began")


def parked_vans():
    return (fix(0, 5000, vehicle_id=f"van-{n}") for n in range(5))


def test_a_restore_in_mid_seal_still_has_the_fence_that_judged_the_recent_fixes(tmp_path, monkeypatch):
    run = LiveRun(tmp_path, fences=[circle("depot", 0, 0, 200)])
    run.send(*(fix(10 * n, 300 - 40 * n) for n in range(7)), *parked_vans())
    long_ago_ms = run.now_ms - 3 * 86_400_000
    run.config = replace(run.config, first_start_ms=long_ago_ms, file_fences=[circle("depot", 0, 0, 250)])
    run.restore(run.checkpoint())
    wait_for_half_a_seal(run, monkeypatch)
    run.restore(run.checkpoint())
    run.send(fix(70, 50), *(fix(80 + 10 * n, 100 + 100 * n) for n in range(6)))
    run.wait(45)
    assert sorted(row["type"] for row in run.tables()["fence_events"]) == ["GEOFENCE_ENTER", "GEOFENCE_EXIT"]


def test_a_restore_in_mid_seal_leaves_no_page_that_an_erasure_would_miss(tmp_path, monkeypatch):
    run = LiveRun(tmp_path)
    run.send(*parked_vans())
    wait_for_half_a_seal(run, monkeypatch)
    run.restore(run.checkpoint())
    assert not run.store.pages
