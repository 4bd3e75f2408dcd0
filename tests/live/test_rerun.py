"""Rule states that were not saved: a restore works out the very same ones."""

import random

import numpy as np
import pytest

from fleetstream.live import saving
from fleetstream.rules.arrays import NEVER
from tests.support.fleets import plain_rows, random_fleet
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
def test_a_restore_has_what_was_in_memory(monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(saving, "_SEAL_FIXES", rng.choice([20, 50_000]))
    rows, settings, fences = random_fleet(seed, fixes=60)
    late_share = rng.choice([0, 0.05, 0.3])
    rows.sort(key=lambda row: (row["time"] or 0) + (rng.random() < late_share) * rng.uniform(0, 600_000))
    run, start = LiveRun(None, settings, fences, hold_jump="1s"), 0
    while start < len(rows):
        run.send(*rows[start : (start := start + rng.choice([1, 3, 8]))])
        run.wait(rng.choice([0, 0, 2]))
        if rng.random() < 0.2:
            before = in_memory(run)
            run.restore(run.checkpoint())
            assert in_memory(run) == before
