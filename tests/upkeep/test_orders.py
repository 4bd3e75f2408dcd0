"""After an erasure or a move, the history is that of the fixes that are left, with a break between."""

import random
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fleetstream.commands.resend_rows import resend_rows
from fleetstream.live import fix_log, saving, state
from fleetstream.live.outputs import ROWS
from fleetstream.settings.load import load_settings
from fleetstream.subscriptions.resources import CLASS_OF
from testbed.receiver import SECRET, Receiver
from testbed.redis import wait_until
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


def errand(vehicle_id, driver_at, **more):
    """One trip, which ends at the 14th fix of 40."""
    north_m = [400 * min(max(n - 2, 0), 12) for n in range(40)]
    return [fix(30 * n, m, 0, vehicle_id, driver_id=driver_at(n), **more) for n, m in enumerate(north_m)]


def with_webhook(path, receiver):
    webhooks = {"urls": [receiver.url], "secret": SECRET}
    return load_settings(None, {"history.path": str(path), "webhooks": webhooks})


def state_as_text(store):
    def opened(value):
        if isinstance(value, dict | list):
            return list(map(opened, value.values() if isinstance(value, dict) else value))
        is_table = isinstance(value, bytes) and value.startswith(b"\xff\xff\xff\xff")
        with suppress(pa.ArrowException, OSError):
            return pa.ipc.open_stream(value).read_all().to_pydict() if is_table else value
        return value

    parts = {"pages": store.pages.values(), "batches": store.batches.values()} | store.lists
    return {name: str([opened(state.decode(entry)) for entry in entries]) for name, entries in parts.items()}


@pytest.mark.parametrize("is_whole", [True, False])
def test_nothing_that_is_erased_is_left_in_state(tmp_path, is_whole):
    mark = "a-private-errand"
    rows = errand("van", lambda n: mark if n >= 8 else "d", status=mark if is_whole else None)
    with Receiver() as webhook, OrderedRun(with_webhook(tmp_path, webhook)) as run:
        webhook.status = 503

        def holders():
            return {name for name, text in state_as_text(run.store).items() if mark in text}

        send(run, [*rows[:-2], *errand("other", lambda _: "kept")], random.Random(0))
        run.send(*rows[-2:], rows[20] | {"time": rows[20]["time"] + 1})  # the last is late
        assert holders() >= {"journal", "pages", "batches", "outbox:fixes"}
        order_id = run.erase("van", *(() if is_whole else (rows[8]["time"],)))

        def waits_only_for_the_webhook():
            run.turn()
            return getattr(run.ledger.progress(order_id), "waiting_for", ()) == ("webhook 1",)

        wait_until(waits_only_for_the_webhook)
        assert holders() == set()
        assert "kept" in str(state_as_text(run.store))


def test_resend_gives_nothing_of_an_erasure_that_the_job_has_yet_to_carry_out(tmp_path):
    with run_of(tmp_path) as run:
        run.send(*errand("gone", lambda _: "d"), *errand("kept", lambda _: "d"))
        run.flush()
        run.erase("gone")
    with Receiver() as webhook:
        resend_rows(with_webhook(tmp_path, webhook), "webhook 1", 0)
        assert {event["vehicle_id"] for event in webhook.events} == {"kept"}


class Subscribers:
    """What each owner's sockets would be sent."""

    def __init__(self):
        self.seen = []

    def wants(self, table):
        return True

    def see(self, table, rows, retracted):
        if table in CLASS_OF:
            self.seen.append((table, rows))

    def sent_to(self, owner, bucket):
        labelled = (zip(plain_rows(r), bucket.owners_of(t, r).to_pylist(), strict=True) for t, r in self.seen)
        return [row for pairs in labelled for row, whose in pairs if whose == owner]


def test_the_retractions_of_a_move_tell_the_new_owner_nothing_of_the_time_before(tmp_path):
    rows = errand("van", lambda n: "ann" if n < 8 else "bob", owner_id="north")
    with run_of(tmp_path) as run:
        run.config = replace(run.config, watcher=(subscribers := Subscribers()))
        run.restore(run.checkpoint())
        run.send(rows[0] | {"time": rows[0]["time"] - 30_000})
        send(run, rows, random.Random(0))
        subscribers.seen.clear()
        run.assign("van", "south", since_ms := rows[8]["time"])
        run.finish_orders()
        sent = subscribers.sent_to("south", run.bucket)
    assert "bob" in str(sent) and "ann" not in str(sent)
    trips = [row for row in sent if row.get("type") == "TRIP_END"]
    assert trips and all(row["time"] - 1000 * row["duration_s"] >= since_ms for row in trips)
