import json
import time

import pytest

from fleetstream.errors import UserError
from fleetstream.sinks import dynamodb_writes
from tests.support.sink_rows import (
    AWKWARD,
    T0,
    across_outage,
    as_messages,
    fence_event,
    prepared,
    rows,
    unique,
    vehicle_events,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def aws(moto_server):
    moto_server.heal()
    yield {"endpoint_url": moto_server.url}
    moto_server.heal()


@pytest.fixture
def dynamodb(moto_server, aws):
    prefix, client = unique(), moto_server.client("dynamodb")

    def read(table, condition=None, index=None, **values):
        arguments = {"TableName": f"{prefix}-{table}"} | ({"IndexName": index} if index else {})
        if condition:
            values = {f":{name}": {"S": value} for name, value in values.items()}
            names = {"#t": "timeStamp" if table == "minutes" else "timestamp"}
            found = client.query(
                KeyConditionExpression=condition,
                ExpressionAttributeValues=values,
                ExpressionAttributeNames=names,
                **arguments,
            )
        else:
            found = client.scan(**arguments)
        return [{name: next(iter(value.values())) for name, value in item.items()} for item in found["Items"]]

    return prepared(dynamodb={"table_prefix": prefix}, aws=aws), read


def fixes(count, span="s", **more):
    return [{"time": T0 + 500 * n, "span_id": span, "lat": 45.81, "lon": 0.0} | more for n in range(count)]


def test_in_dynamodb_an_older_revision_never_replaces_a_newer(dynamodb, aws, monkeypatch):
    monkeypatch.setattr(dynamodb_writes, "NOTICE_S", 1.1)
    (live, read), prefix = dynamodb, dynamodb[0].check().split()[1].removesuffix("-*")
    backfill = prepared(dynamodb={"table_prefix": prefix}, aws=aws)
    now_ms = time.time_ns() // 1_000_000

    def write(sink, later_ms, **more):
        revision = (now_ms + later_ms) * 1000 + (999 if sink is backfill else 3)
        span = {"start_time": T0, "end_time": T0, "span_id": "s", "fixes": later_ms} | more
        given = {"spans": [span], "fixes": fixes(1, span=f"s{later_ms}", **more)}
        assert sink.write({name: rows(name, *its, revision=revision) for name, its in given.items()}) == []
        found = [[item["spanId"] for item in read(table)] for table in ("fixes", "vehicle-fixes")]
        assert found == [[f"s{item['fixes']}" for item in read("spans")]] * 2
        return found[0]

    assert write(live, 20) == ["s20"]
    assert write(backfill, 10) == ["s20"]
    assert write(backfill, 40) == ["s40"]
    assert write(live, 30) == ["s40"]  # from its backlog
    assert write(live, 60, retracted=True) == []
    assert write(backfill, 50) == []
    assert write(live, 5000) == ["s5000"]
    assert write(backfill, 70, retracted=True) == ["s5000"]
    assert write(live, 4000) == ["s5000"]  # after a restore


def test_dynamodb_gives_rows_by_span_and_by_vehicle(dynamodb):
    sink, read = dynamodb
    minute = {"span_id": "s", "minute": T0, "count": 4, "speed_kmh": 1 / 3}
    given = {
        "fixes": rows("fixes", *fixes(4, tags=["a"], ignition=False, status=AWKWARD)),
        "minutes": rows("minutes", minute),
    }
    assert sink.write(given) == []
    between = "= :key AND #t BETWEEN :a AND :b"
    times = {"a": "2025-01-06 08:00:00", "b": "2025-01-06 08:00:01"}
    by_span = read("fixes", f"spanId {between}", key="s", **times)
    assert by_span == read("vehicle-fixes", f"deviceId {between}", key="v", **times)
    assert [item["time"][17:] for item in by_span] == ["00.000Z", "00.500Z", "01.000Z"]
    expected = {"latitude": "45.81", "lon": "0", "tags": [{"S": "a"}], "ignition": False, "status": AWKWARD}
    assert by_span[0].items() >= expected.items()
    (item,) = read("minutes", f"deviceId {between}", "by-vehicle", key="v", **times)
    assert (item["spanId"], item["count"], float(item["speed"])) == ("s", "4", 1 / 3)


def test_a_fix_that_moves_to_another_span_leaves_no_item_behind(dynamodb):
    sink, read = dynamodb
    sink.write({"fixes": rows("fixes", *fixes(3, "old"))})
    first, second, _ = fixes(3, "new")
    sink.write({"fixes": rows("fixes", first, second | {"retracted": True}, revision=2)})
    for table in ("fixes", "vehicle-fixes"):
        found = sorted((item["timestamp"][17:], item["spanId"]) for item in read(table))
        assert found == [("00", "new"), ("01", "old")]


@pytest.mark.parametrize(
    ("table", "first", "second"),
    [
        ("spans", {"span_id": "a", "start_time": T0}, {"span_id": "b", "start_time": T0 + 1}),
        ("minutes", {"span_id": "a", "minute": T0}, {"span_id": "b", "minute": T0}),
        ("transitions", {"span_id": "a"}, {"span_id": "a", "time": T0 + 1}),
        ("fence_events", fence_event("a"), fence_event("b")),
        ("vehicle_events", {"event_id": "a", "alarm": "sos"}, {"event_id": "b", "alarm": "tow"}),
        ("segments", {"start_time": T0}, {"start_time": T0 + 1}),
    ],
)
def test_a_retraction_deletes_its_item(dynamodb, table, first, second):
    sink, read = dynamodb
    sink.write({table: rows(table, first, second)})
    both = read(table.replace("_", "-"))
    sink.write({table: rows(table, second | {"retracted": True})})
    assert len(both) == 2
    assert read(table.replace("_", "-")) == both[:1]


def test_dynamodb_keeps_each_vehicle_event_that_stands(dynamodb):
    (sink, read), given = dynamodb, vehicle_events()
    assert sink.write({"vehicle_events": given}) == []
    items = read("vehicle-events")
    assert [item["type"] for item in items] == given["type"].to_pylist()[:-1]
    assert (items[5]["distance_m"], items[5]["lat"]) == ("900.5", "45.81")
    assert items[7] == {
        **{"deviceId": "v", "eventKey": "2025-01-06 08:00:07#e7", "vehicle_id": "v", "event_id": "e7"},
        **{"time": "2025-01-06T08:00:07.000Z", "type": "ALARM", "alarm": AWKWARD, "revision": "1"},
    }


@pytest.mark.parametrize("call", ["BatchWriteItem", "PutItem"])
def test_dynamodb_faults_lose_nothing_and_refuse_only_the_bad_row(dynamodb, moto_server, call):
    """Fresh rows go in batches, and older ones one by one."""
    (sink, read), revision = dynamodb, 1 if call == "PutItem" else time.time_ns() // 1_000_000 * 1000
    given = fixes(60)
    given[7] |= {"status": "x" * 500_000}
    moto_server.throttle(call, 7 if call == "PutItem" else 2)
    moto_server.fail_part("BatchWriteItem", 5)
    (refusal,) = across_outage(
        moto_server, lambda: sink.write({"fixes": rows("fixes", *given, revision=revision)})
    )
    assert (refusal.table, refusal.row) == ("fixes", rows("fixes", given[7], revision=revision))
    assert moto_server.faults == {call: 7}
    assert len(read("fixes")) == len(read("vehicle-fixes")) == 59


def test_a_table_with_other_keys_is_found_at_start_up(moto_server, aws):
    prefix = unique()
    moto_server.client("dynamodb").create_table(
        TableName=f"{prefix}-spans",
        KeySchema=[{"AttributeName": "id", "KeyType": "HASH"}],
        AttributeDefinitions=[{"AttributeName": "id", "AttributeType": "S"}],
        BillingMode="PAY_PER_REQUEST",
    )
    with pytest.raises(UserError, match=f"{prefix}-spans lacks the HASH key deviceId"):
        prepared(dynamodb={"table_prefix": prefix}, aws=aws)


def test_kinesis_faults_lose_nothing_and_refuse_only_the_bad_row(moto_server, aws):
    stream, kinesis = unique(), moto_server.client("kinesis")
    kinesis.create_stream(StreamName=stream, ShardCount=1)
    arn = kinesis.describe_stream_summary(StreamName=stream)["StreamDescriptionSummary"]["StreamARN"]
    sink = prepared(kinesis={"fixes_stream": stream, "dead_letter_stream": arn}, aws=aws)
    given = [*fixes(600), {"vehicle_id": "w" * 300}, {"status": "x" * 2**20}]
    letter = {"vehicle_id": None, "source": "kafka:in/0"}
    moto_server.throttle("PutRecords", 1)
    moto_server.fail_part("PutRecords", 3)
    (refusal,) = sink.write({"fixes": rows("fixes", *given), "rejected": rows("rejected", letter)})
    assert refusal.row == rows("fixes", given[-1])
    start = kinesis.get_shard_iterator(
        StreamName=stream, ShardId="shardId-000000000000", ShardIteratorType="TRIM_HORIZON"
    )
    records = kinesis.get_records(ShardIterator=start["ShardIterator"])["Records"]
    assert len(records) == len({record["Data"] for record in records}) == 602
    assert sum(record["PartitionKey"] == "v" for record in records) == 600
    assert (records[-1]["PartitionKey"], json.loads(records[-1]["Data"])["table"]) == (
        "kafka:in/0",
        "rejected",
    )
    assert moto_server.faults["PutRecords"] == 4


def test_vehicle_events_reach_the_events_stream(moto_server, aws):
    stream, kinesis, given = unique(), moto_server.client("kinesis"), vehicle_events()
    kinesis.create_stream(StreamName=stream, ShardCount=1)
    sink = prepared(kinesis={"events_stream": stream}, aws=aws)
    assert "vehicle_events" in sink.tables
    assert sink.write({"vehicle_events": given}) == []
    start = kinesis.get_shard_iterator(
        StreamName=stream, ShardId="shardId-000000000000", ShardIteratorType="TRIM_HORIZON"
    )
    records = kinesis.get_records(ShardIterator=start["ShardIterator"])["Records"]
    assert [(r["PartitionKey"], json.loads(r["Data"])) for r in records] == [
        ("v", m) for m in as_messages(given)
    ]


@pytest.fixture
def eventbridge(moto_server, aws):
    bus, events, sqs = unique(), moto_server.client("events"), moto_server.client("sqs")
    events.create_event_bus(Name=bus)
    queue = sqs.create_queue(QueueName=bus)["QueueUrl"]
    arn = sqs.get_queue_attributes(QueueUrl=queue, AttributeNames=["QueueArn"])["Attributes"]["QueueArn"]
    pattern = {"source": ["com.aws.proto.geofencing", "com.aws.proto.driver"]}
    events.put_rule(Name="all", EventBusName=bus, EventPattern=json.dumps(pattern))
    events.put_targets(Rule="all", EventBusName=bus, Targets=[{"Id": "queue", "Arn": arn}])

    def read():
        found = []
        while messages := sqs.receive_message(QueueUrl=queue, MaxNumberOfMessages=10).get("Messages"):
            found += [json.loads(message["Body"]) for message in messages]
        return found

    return prepared(eventbridge={"bus": bus}, aws=aws), read


def test_eventbridge_speaks_as_existing_rules_expect(eventbridge):
    sink, read = eventbridge
    status = {
        "type": "DRIVER_STATUS_CHANGE",
        "status": "IDLE",
        "attributes": '{"driverId":"x","orderId":"o"}',
    }
    sink.write(
        {
            "fence_events": rows("fence_events", fence_event("a"), fence_event("b", retracted=True)),
            "fence_changes": rows("fence_changes", fence_event("c", type="GEOFENCE_START", lat=1.0, lon=2.0)),
            "status_events": rows("status_events", status),
            "idling_events": rows("idling_events", {"type": "IDLING_START"}),
            "erasures": rows("erasures", {"type": "VEHICLE_ERASED", "erasure_id": "x"}),
        }
    )
    found = {(e["source"].removeprefix("com.aws.proto."), e["detail-type"]): e["detail"] for e in read()}
    expected = {
        ("geofencing", "GEOFENCE_ENTER"): {"id": "depot", "driverId": "v", "radius": 50, "event_id": "a"},
        ("geofencing", "EVENT_RETRACTED"): {"type": "EVENT_RETRACTED", "retracted_type": "GEOFENCE_ENTER"},
        ("geofencing", "GEOFENCE_START"): {"id": "depot", "lat": 1, "long": 2, "radius": 50},
        ("driver", "DRIVER_STATUS_CHANGE"): {
            "driverId": "v",
            "status": "IDLE",
            "timestamp": T0,
            "orderId": "o",
        },
        ("driver", "VEHICLE_ERASED"): {"driverId": "v", "erasure_id": "x"},
        ("driver", "IDLING_START"): {"driverId": "v", "time": "2025-01-06T08:00:00.000Z"},
    }
    assert {
        kind: {name: detail[name] for name in expected[kind]} for kind, detail in found.items()
    } == expected


def test_a_vehicle_event_has_its_own_detail_type(eventbridge):
    (sink, read), given = eventbridge, vehicle_events()
    assert "vehicle_events" in sink.tables
    assert sink.write({"vehicle_events": given}) == []
    found = sorted(read(), key=lambda event: event["detail"]["timestamp"])
    assert [(event["source"], event["detail-type"], event["detail"]) for event in found] == [
        ("com.aws.proto.driver", message["type"], message | {"driverId": "v", "timestamp": T0 + 1000 * n})
        for n, message in enumerate(as_messages(given, to_act_on=True))
    ]


def test_entries_that_fail_under_a_200_are_sent_again(eventbridge, moto_server):
    sink, read = eventbridge
    moto_server.throttle("PutEvents", 1)
    moto_server.fail_part("PutEvents", 4)
    given = rows("fence_events", *(fence_event(str(n)) for n in range(25)))
    assert across_outage(moto_server, lambda: sink.write({"fence_events": given})) == []
    assert sorted(int(event["detail"]["event_id"]) for event in read()) == list(range(25))
    assert moto_server.faults["PutEvents"] == 5


@pytest.mark.parametrize(
    "named", [{"eventbridge": {"bus": "nowhere"}}, {"kinesis": {"events_stream": "nowhere"}}]
)
def test_a_missing_bus_or_stream_is_found_at_start_up(aws, named):
    with pytest.raises(UserError, match="nowhere does not exist"):
        prepared(aws=aws, **named)
