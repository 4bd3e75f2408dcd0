"""An erasure in each kind of store, and with the ledger in each place that it can be."""

import json

import pytest
import redis

from fleetstream.locations.fleet import Fleet
from fleetstream.locations.matches import Filter
from fleetstream.rules.regions import between
from fleetstream.settings.load import load_settings
from fleetstream.sinks.destinations import prepare_sinks
from tests.support.brokers import consume
from tests.support.fleets import START, fix
from tests.support.live import history_tables
from tests.support.locations import now_ms
from tests.support.ordered import OrderedRun
from tests.support.sink_rows import unique

pytestmark = pytest.mark.slow


def erase_two_of_three(flags):
    """`gone` whole, and the last half of `trimmed`. Returns the time of the last fix that it has left."""
    prepare_sinks(settings := load_settings(None, flags | {"live.ttl": "1h"}))
    with OrderedRun(settings) as run:
        run.now_ms = now_ms()
        first_s = (run.now_ms - START) // 1000 - 600
        rows = [
            fix(first_s + 60 * n, 900 * n, 0, name) for n in range(6) for name in ("gone", "trimmed", "kept")
        ]
        run.send(*rows)
        run.wait(45)
        run.flush()
        orders = run.erase("gone"), run.erase("trimmed", rows[9]["time"])
        run.finish_orders()
        assert all(run.ledger.progress(order).done_ms for order in orders)
    return settings, rows[6]["time"], rows[-1]["time"]


@pytest.mark.parametrize("layout", ["one-key", "vehicle", "prefix"])
def test_with_redis_alone_a_vehicle_goes_or_moves_back(redis_server, layout):
    redis_server.call("FLUSHALL")
    settings, left_ms, last_ms = erase_two_of_three({"redis.url": redis_server.url, "redis.layout": layout})
    found = [json.loads(m.raw) for m in Fleet(settings).any_of(between(-180, -85, 180, 85), Filter(None), 9)]
    assert {raw["driverId"]: raw["timestamp"] for raw in found} == {"trimmed": left_ms, "kept": last_ms}
    with redis.Redis.from_url(redis_server.url) as client:
        places = [
            key for key in client.scan_iter() if client.type(key) == b"zset" and not key.endswith(b":left")
        ]
        assert [key for key in places if client.zscore(key, "gone") is not None] == []
    redis_server.call("FLUSHALL")


@pytest.mark.parametrize("has_parquet", [False, True], ids=["DynamoDB alone", "and S3"])
def test_on_aws_with_a_stream_of_events(moto_server, kafka_server, has_parquet):
    name, dynamodb = unique(), moto_server.client("dynamodb")
    flags = {"dynamodb.table_prefix": name, "aws.endpoint_url": moto_server.url, "aws.region": "us-east-1"}
    flags |= {"kafka.bootstrap_servers": kafka_server.bootstrap_servers, "kafka.events_topic": name}
    if has_parquet:
        moto_server.client("s3").create_bucket(Bucket=name)
        flags["history.path"] = f"s3://{name}/history"
    settings, left_ms, _ = erase_two_of_three(flags)

    def counts(table, column):
        found = dynamodb.scan(TableName=f"{name}-{table}")["Items"]
        return sorted((item["deviceId"]["S"], item[column]["N"] if column else "") for item in found)

    for table in ("fixes", "vehicle-fixes", "minutes"):
        assert counts(table, None) == [("kept", "")] * 6 + [("trimmed", "")] * 3, table
    assert counts("spans", "fixes") == [("kept", "6"), ("trimmed", "3")]
    told = [event for event in consume(kafka_server, name) if event["table"] == "erasures"]
    assert {event["vehicle_id"]: event["erased_from"] is None for event in told} == {
        "gone": True,
        "trimmed": False,
    }
    if has_parquet:
        fixes = history_tables(flags["history.path"], aws=settings.aws)["fixes"]
        assert len(fixes) == 9 and max(row["time"] for row in fixes if row["vehicle_id"] != "kept") == left_ms
