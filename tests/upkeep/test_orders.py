"""After an erasure or a move, the history is that of the fixes that are left, with a break between."""

import random

import pyarrow.parquet as pq
import pytest

from fleetstream.live import fix_log, saving
from fleetstream.live.outputs import ROWS
from fleetstream.settings.load import load_settings
from tests.support.commands import message
from tests.support.fleets import START, assert_matches, circle, fix, plain_rows, random_fleet
from tests.support.ordered import OrderedRun, as_separate_vehicles, believed_fixes


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(saving, "_SEAL_FIXES", 25)
    monkeypatch.setattr(fix_log, "_PAGE_FIXES", 12)


def run_of(path, settings=None, fences=(), horizon="30d"):
    live = {"live.hold_jump": "3s", "live.catch_up": "2s", "live.correction_horizon": horizon}
    rules = {"rules": settings.model_dump()} if settings else {}
    return OrderedRun(load_settings(None, {"history.path": str(path)} | live | rules), fences)


def send(run, rows, rng):
    while rows:
        size = rng.choice([5, 20, 40])
        run.send(*(row | {"raw": message(row).decode()} for row in rows[:size]))
        run.wait(1)
        run.flush()
        rows = rows[size:]


def every_revision(path, table):
    return [
        row for file in path.glob(f"{table}/*/*.parquet") for row in plain_rows(pq.ParquetFile(file).read())
    ]


def a_fleet(seed):
    rng, (rows, settings, fences) = random.Random(seed), random_fleet(seed, vehicles=3, fixes=70)
    rows = believed_fixes(rows, settings)
    names = [row["vehicle_id"] for row in rows]
    chosen = max(sorted(set(names)), key=names.count)
    return rng, rows, settings, fences, chosen, [row["time"] for row in rows if row["vehicle_id"] == chosen]


def carry_out(run, rng, crashes):
    """With a crash on the way, or after it, back to a checkpoint from before the order."""
    checkpoint = run.checkpoint()
    if crashes:
        for _ in range(rng.choice([45, 50, 60, 200])):
            run.turn()
        run.restore(checkpoint)
    run.finish_orders()


def assert_equals_reference(run, expected, fix_count):
    assert len(expected["fixes"]) == fix_count
    run.wait(45)
    assert_matches(run.tables(), expected)


@pytest.mark.parametrize("horizon", ["30d", "5m"])
@pytest.mark.parametrize("seed", range(10))
def test_a_range_is_erased(tmp_path, seed, horizon):
    rng, rows, settings, fences, chosen, times = a_fleet(seed)
    start_ms, end_ms, ordered_ms = sorted(rng.choice(times) + rng.choice([0, 1]) for _ in range(3))
    end_ms += 1
    before = [row for row in rows if row["time"] <= max(ordered_ms, end_ms)]

    def is_erased(row):
        return row["vehicle_id"] == chosen and start_ms <= row["time"] < end_ms

    with run_of(tmp_path, settings, fences, horizon) as run:
        send(run, before, rng)
        run.wait(5)
        order_id = run.erase(chosen, start_ms, end_ms)
        carry_out(run, rng, seed % 2)
        assert run.ledger.progress(order_id).done_ms
        send(run, [*filter(is_erased, rows), *rows[len(before) :]], rng)
        left = [row for row in rows if not is_erased(row)]
        expected = as_separate_vehicles(
            left, settings, lambda r: r["vehicle_id"] == chosen and r["time"] >= end_ms
        )
        assert_equals_reference(run, expected, len(left))
    for table in ("fixes", "rejected", "transitions", "fence_events", "vehicle_events", "idling_events"):
        # A fence may expire meanwhile. Its exit has the last place from before.
        rows = [row for row in every_revision(tmp_path, table) if row.get("reason") != "expired"]
        assert not any(map(is_erased, rows)), table


@pytest.mark.parametrize("horizon", ["30d", "5m"])
@pytest.mark.parametrize("seed", range(10, 16))
def test_a_vehicle_is_moved_as_of_an_earlier_time(tmp_path, seed, horizon):
    rng, rows, settings, fences, chosen, times = a_fleet(seed)
    since_ms, ordered_ms = sorted(rng.choice(times) for _ in range(2))
    rows = [row | {"owner_id": "north"} for row in rows]
    before = [row for row in rows if row["time"] <= ordered_ms]
    with run_of(tmp_path, settings, fences, horizon) as run:
        send(run, before, rng)
        run.wait(5)
        run.assign(chosen, "south", since_ms)
        carry_out(run, rng, seed % 2)
        send(run, rows[len(before) :], rng)
        truth = [
            r | {"owner_id": "south"} if r["vehicle_id"] == chosen and r["time"] >= since_ms else r
            for r in rows
        ]
        assert_equals_reference(
            run, as_separate_vehicles(truth, settings, lambda r: r["owner_id"]), len(rows)
        )


@pytest.mark.parametrize("horizon", ["30d", "5m"])
def test_nothing_is_left_of_a_vehicle_and_an_old_savepoint_does_not_bring_it_back(tmp_path, horizon):
    rng, gone = random.Random(0), "the-erased-van"
    rows = [fix(30 * n, 100 * n, 0, name, ignition=n % 9 > 0) for n in range(90) for name in (gone, "other")]
    rows += [rows[0] | {"lat": 91.0}, rows[0] | {"time": None}, fix(70, 90_000, 0, gone)]
    with run_of(tmp_path, fences=[circle("yard", 2000, 0, 300)], horizon=horizon) as run:
        send(run, rows[:100], rng)
        savepoint = run.checkpoint()
        send(run, rows[100:], rng)
        run.wait(45)
        others = {name: [r for r in found if r["vehicle_id"] != gone] for name, found in run.tables().items()}
        run.erase(gone)
        run.finish_orders()

        def traces():
            return {t for t in ROWS if any(r["vehicle_id"] == gone for r in every_revision(tmp_path, t))}

        assert traces() == {"erasures"}
        assert {n: rows for n, rows in run.tables().items() if n != "erasures"} == {
            n: rows for n, rows in others.items() if n != "erasures"
        }
        run.restore(savepoint)
        run.send(*rows[100:], lag_ms=60_000)  # as a broker gives them again
        run.finish_orders()
        run.wait(45)
        run.flush()
        assert traces() == {"erasures"}
        newer = fix((run.now_ms - START) / 1000, 0, 0, gone)
        run.send(newer)
        assert [r["time"] for r in run.tables()["fixes"] if r["vehicle_id"] == gone] == [newer["time"]]
