"""A backfill leaves the history as a replay of all the fixes would have it."""

import gc
import random
import time
import uuid
from collections import Counter
from datetime import UTC, datetime

import pyarrow as pa
import pytest
import redis

from fleetstream.backfill.plan import plan_backfill
from fleetstream.encoding.packing import unpack
from fleetstream.operators.backfill_bucket import BackfillBucket
from fleetstream.operators.bounded import Plan, ReadSplits
from fleetstream.settings.load import load_settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sinks.configured import history_sinks
from tests.support.brokers import consume, produce
from tests.support.commands import fleetstream, message, write_fences
from tests.support.fleets import NOW, START, circle, fix, random_fleet
from tests.support.live import LiveRun, history_tables
from tests.support.ordered import OrderedRun
from tests.support.settled import assert_history_equals, replay_of, rule_settings


def backfill(path, source, start_ms, end_ms, settings, fences, slice_rows=100_000, **flags):
    """The job's two steps, with no Flink. Returns how many rows it changed."""
    loaded = load_settings(None, {"history.path": str(path), "rules": settings.model_dump()} | flags)
    job, splits = plan_backfill(loaded, source, start_ms, end_ms, time.time_ns() // 1_000_000)
    rules, read = Rulebook(settings, tuple(fences)).rules(), ReadSplits(job.read, Plan(2))
    buckets = {}
    for key, kind, packed in (piece for split in splits for piece in read.flat_map(split)):
        buckets.setdefault(key, BackfillBucket(job, rules, len(buckets), slice_rows)).add(kind, packed)
    return sum((Counter(bucket.finish()) for bucket in buckets.values()), Counter()).total()


def with_a_gap(path, seed, **live):
    """A history that lacks the fixes of some range of time, and those fixes."""
    rows, settings, fences = random_fleet(seed, fixes=80)
    times = sorted(row["time"] for row in rows if row["time"])
    start_ms = random.Random(seed).choice(times[: len(times) // 2]) - 1
    end_ms = start_ms + 3_000_000
    rows = [row | {"raw": message(row).decode()} for row in rows]
    missing = [row for row in rows if row["time"] and start_ms <= row["time"] < end_ms]
    run = LiveRun(path, settings, fences, **live)
    run.send(*(row for row in rows if row not in missing))
    run.wait(45)
    run.flush()
    return (
        run,
        missing,
        (start_ms, end_ms, settings, fences),
        replay_of(rows, settings, fences),
    )


def iso(time_ms):
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat()


@pytest.mark.parametrize("seed", range(12))
def test_fixes_that_were_too_late_are_taken_in_from_the_archive(tmp_path, seed):
    run, missing, arguments, replayed = with_a_gap(tmp_path, seed, correction_horizon="1m")
    run.send(*missing)
    run.wait(45)
    too_late = [row for row in run.tables()["rejected"] if row["reason"] == "too_late"]
    assert too_late
    assert backfill(tmp_path, "archive", *arguments, slice_rows=30 if seed % 2 else 1000) > len(too_late)
    assert_history_equals(tmp_path, replayed, arguments[2])
    files = set(tmp_path.rglob("*"))
    assert backfill(tmp_path, "archive", *arguments) == 0
    assert set(tmp_path.rglob("*")) == files


def test_the_rows_that_it_holds_at_once_do_not_grow_with_the_bucket(tmp_path, monkeypatch):
    run, held = LiveRun(tmp_path), []

    def drive(start, end):
        for first in range(start, end, 250):  # a file is read whole
            run.send(*(fix(10 * n, 70 * n) for n in range(first, first + 250)))
            run.flush()

    def measured(*given):
        held.append(pa.total_allocated_bytes())
        return unpack(*given)

    def most_bytes_held(slice_rows):
        held.clear()
        gc.collect()
        before = pa.total_allocated_bytes()
        backfill(tmp_path, "archive", START, NOW, run.settings, [], slice_rows)
        return max(held) - before

    for reader in ("operators.backfill_bucket", "stores.time_slices"):
        monkeypatch.setattr(f"fleetstream.{reader}.unpack", measured)
    drive(0, 1500)
    small = most_bytes_held(500)
    drive(1500, 6000)
    assert most_bytes_held(500) < 2 * small < most_bytes_held(100_000)


def test_a_visit_that_began_spans_before_the_range_keeps_its_id(tmp_path):
    yard = circle("yard", 0, 0, 100)
    run = LiveRun(tmp_path, fences=[yard], correction_horizon="1m")
    run.send(fix(0, 500), *(fix(3600 * hour + 60) for hour in range(5)), fix(20_000, 900))
    leaving = fix(14_520, 400)
    run.send(leaving | {"raw": message(leaving).decode()})
    run.flush()
    backfill(tmp_path, "archive", START + 14_500_000, START + 14_600_000, run.settings, [yard])
    enter, leave = sorted(history_tables(tmp_path)["fence_events"], key=lambda row: row["time"])
    assert (leave["visit_id"], leave["duration_s"], enter["initial"]) == (enter["visit_id"], 14_460, False)


def test_the_live_job_carries_on_from_what_a_backfill_took_in(tmp_path):
    rows = [fix(30 * n, 100 * n + 60 * (n % 2), 300 * (10 <= n < 20)) for n in range(240)]
    rows = [row | {"raw": message(row).decode()} for row in rows]
    settings = load_settings(None, {"history.path": str(tmp_path), "live.correction_horizon": "1m"})
    with OrderedRun(settings) as run:
        for part in (rows[:10], rows[20:200], rows[10:20]):
            run.send(*part)
            run.wait(45)
        assert len(run.tables()["rejected"]) == 10
        assert backfill(tmp_path, "archive", START, NOW, run.settings, [])
        run.now_ms = time.time_ns() // 1_000_000
        run.finish_orders()
        run.wait(700)
        run.send(*rows[200:])
        run.wait(700)
        run.flush()
    assert_history_equals(tmp_path, replay_of(rows, run.settings, []), run.settings)


@pytest.mark.slow
def test_statuses_are_taken_in_and_what_is_erased_or_expired_is_not(tmp_path, kafka_server):
    now_ms, topic = time.time_ns() // 1_000_000, kafka_server.create_topic(f"backfill-{uuid.uuid4().hex[:8]}")
    times = [now_ms - minutes * 60_000 for minutes in (90, 50, 40, 30, 20)]
    statuses = [{"vehicle_id": "van", "time": t, "status": f"at {n}"} for n, t in enumerate(times)]
    produce(kafka_server, topic, map(message, [*statuses, *(fix(0) | {"time": t + 1} for t in times)]))
    flags = {
        "kafka.bootstrap_servers": kafka_server.bootstrap_servers,
        "kafka.topic": topic,
        "history.keep": "1h",
    }
    with OrderedRun(load_settings(None, {"history.path": str(tmp_path)})) as run:
        run.erase("van", times[2], times[3])
    for is_first in (True, False):
        assert bool(backfill(tmp_path, "kafka", 0, now_ms, run.settings, [], **flags)) == is_first
    history = history_tables(tmp_path)
    assert sorted(row["status"] for row in history["status_events"]) == ["at 1", "at 3", "at 4"]
    assert sorted(row["time"] - 1 for row in history["fixes"]) == [times[1], *times[3:]]
    assert len(history["spans"]) == 2


def test_the_events_of_fences_that_it_is_not_given_stay(tmp_path):
    run = LiveRun(tmp_path, fences=[circle("yard", 0, 0, 100)])
    run.send(fix(0), fix(60, 500))
    run.wait(45)
    run.flush()
    assert backfill(tmp_path, "archive", START, NOW, run.settings, []) == 0
    assert len(history_tables(tmp_path)["fence_events"]) == 2


@pytest.mark.slow
def test_from_kinesis_across_a_reshard_and_into_dynamodb(tmp_path, moto_server):
    _, missing, arguments, replayed = with_a_gap(tmp_path, 4)
    kinesis, name = moto_server.client("kinesis"), f"backfill-{uuid.uuid4().hex[:8]}"
    kinesis.create_stream(StreamName=name, ShardCount=2)

    def put(rows):
        records = [{"Data": row["raw"], "PartitionKey": str(row["position"])} for row in rows]
        assert not kinesis.put_records(StreamName=name, Records=records)["FailedRecordCount"]

    put(missing[::2])
    first, second = (shard["ShardId"] for shard in kinesis.list_shards(StreamName=name)["Shards"])
    kinesis.merge_shards(StreamName=name, ShardToMerge=first, AdjacentShardToMerge=second)
    put(missing[1::2])
    flags = {"kinesis.stream": name, "aws.endpoint_url": moto_server.url, "dynamodb.table_prefix": name}
    for sink in history_sinks(load_settings(None, flags)):
        sink.prepare()
    assert backfill(tmp_path, "kinesis", *arguments, **flags)
    assert_history_equals(tmp_path, replayed, arguments[2])
    history = history_tables(tmp_path)
    sources = [row["source"] for row in history["fixes"] + history["rejected"]]
    assert len({source.split("/")[1] for source in sources if "/" in source}) == 3
    assert moto_server.client("dynamodb").scan(TableName=f"{name}-fixes")["Count"] >= len(missing) // 2
    assert backfill(tmp_path, "kinesis", *arguments, **flags) == 0


@pytest.mark.slow
def test_the_command_from_kafka_tells_nobody_and_moves_no_position(tmp_path, kafka_server, redis_server):
    history, name = tmp_path / "history", f"backfill-{uuid.uuid4().hex[:8]}"
    _, missing, (start_ms, end_ms, settings, fences), replayed = with_a_gap(history, 4)
    outside_the_range = message(fix(0) | {"time": end_ms})
    produce(kafka_server, kafka_server.create_topic(name, 2), [outside_the_range, *map(message, missing)])
    (store := redis.Redis.from_url(redis_server.url)).flushall()
    services = {
        "kafka.bootstrap_servers": kafka_server.bootstrap_servers,
        "kafka.topic": name,
        "kafka.events_topic": kafka_server.create_topic(f"{name}-events"),
        "redis.url": redis_server.url,
    }
    done = fleetstream(
        *("backfill", "--from", iso(start_ms), "--to", iso(end_ms), "--history", history),
        *("--fences", write_fences(tmp_path / "fences.json", fences)),
        settings=services | rule_settings(settings),
    )
    assert done.stdout.endswith("The history is repaired.\n")
    assert_history_equals(history, replayed, settings)
    assert (store.keys(), consume(kafka_server, f"{name}-events")) == ([], [])
    assert backfill(history, "kafka", start_ms, end_ms, settings, fences, **services) == 0
