"""The live job from a real broker to real stores, through crashes and outages."""

import json
import time
import uuid

import httpx
import pytest
import redis

from fleetstream.sources.fences.messages import put_message
from testbed.command import Running, environment, eventually
from testbed.redis import wait_until
from tests.support.brokers import consume, produce, standing
from tests.support.commands import message, write_fences
from tests.support.fleets import circle, fix, random_fleet
from tests.support.live import history_tables
from tests.support.settled import (
    BRISK,
    assert_history_equals,
    assert_redis_equals,
    latest_of,
    replay_of,
    rule_settings,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def name():
    return f"fleet-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def services(tmp_path, name, kafka_server, redis_server, opensearch_server):
    redis.Redis.from_url(redis_server.url).flushall()
    return BRISK | {
        "kafka.bootstrap_servers": kafka_server.sasl_bootstrap_servers,
        "kafka.properties": json.dumps(kafka_server.sasl_properties),
        "kafka.topic": kafka_server.create_topic(name, partitions=3),
        "kafka.events_topic": kafka_server.create_topic(f"{name}-events"),
        "kafka.dead_letter_topic": kafka_server.create_topic(f"{name}-dead"),
        "redis.url": redis_server.url,
        "opensearch.url": opensearch_server.url,
        "opensearch.index": name,
        "history.path": tmp_path / "history",
    }


def assert_settled(services, kafka_server, replayed, settings):
    assert_history_equals(services["history.path"], replayed, settings)
    assert_redis_equals(services["redis.url"], replayed)
    index = f"{services['opensearch.url']}/{services['opensearch.index']}"
    found = httpx.get(f"{index}/_search?size=1000", trust_env=False, timeout=60)
    assert found.status_code == 200, found.text
    documents = {hit["_id"]: hit["_source"] for hit in found.json()["hits"]["hits"]}
    positions = {
        key: (d["timestamp"], d["location"]["lat"], d["location"]["lon"]) for key, d in documents.items()
    }
    assert positions == latest_of(replayed)
    told = standing(consume(kafka_server, services["kafka.events_topic"]), "fence_events", "event_id")
    assert told == {row["event_id"] for row in replayed["fence_events"]}


def wait_for_fixes(services, more_than):
    def check():
        count = len(history_tables(services["history.path"])["fixes"])
        assert count > more_than
        return count

    return eventually(check, 300)


def test_a_killed_task_manager_and_a_new_parallelism_change_nothing(
    tmp_path, services, kafka_server, flink_cluster
):
    rows, settings, fences = random_fleet(4, vehicles=20)
    records, quarter, topic = list(map(message, rows)), len(rows) // 4, services["kafka.topic"]
    command = "--pyModule", "fleetstream", "run", "--fences", write_fences(tmp_path / "fences.json", fences)
    cluster, variables = flink_cluster, environment(services | rule_settings(settings))
    with cluster.running("--parallelism", 2, *command, environment=variables) as job:
        produce(kafka_server, topic, records[:quarter])
        written = wait_for_fixes(services, 0)
        assert (
            len(
                cluster.get(f"jobs/{job}/vertices/{last_step(cluster, job)['id']}/taskmanagers")[
                    "taskmanagers"
                ]
            )
            == 2
        )
        assert "RocksDB" in cluster.get(f"jobs/{job}/checkpoints/config")["state_backend"]
        cluster.post(f"jobs/{job}/checkpoints")
        wait_until(lambda: cluster.get(f"jobs/{job}/checkpoints")["counts"]["completed"] == 1)

        # What is written from here on is lost from state, and its batches will not come the same way again.
        for start in range(quarter, 2 * quarter, 100):
            produce(kafka_server, topic, records[start : min(start + 100, 2 * quarter)])
            time.sleep(1.5)
        written = wait_for_fixes(services, written + quarter // 2)
        cluster.task_managers[0].kill()
        produce(kafka_server, topic, records[2 * quarter : 3 * quarter])
        cluster.task_managers[0].start()
        wait_until(lambda: cluster.get(f"jobs/{job}/checkpoints")["latest"]["restored"], 300)
        wait_for_fixes(services, written + quarter // 2)
        cluster.flink("stop", "--savepointPath", tmp_path / "savepoints", job)

    produce(kafka_server, topic, records[3 * quarter :])
    resume = "--parallelism", 3, "--fromSavepoint", next((tmp_path / "savepoints").iterdir())
    with cluster.running(*resume, *command, environment=variables) as job:
        replayed = replay_of(rows, settings, fences)
        eventually(lambda: assert_settled(services, kafka_server, replayed, settings), 300)
        assert last_step(cluster, job)["parallelism"] == 3
        steps = cluster.get(f"jobs/{job}/plan")["plan"]["nodes"]
        assert {edge["ship_strategy"] for step in steps for edge in step.get("inputs", ())} == {"HASH"}
        assert cluster.get(f"jobs/{job}/checkpoints")["latest"]["restored"]["is_savepoint"]


def last_step(cluster, job):
    return cluster.get(f"jobs/{job}")["vertices"][-1]


def test_stores_that_are_down_or_fail_in_part_lose_nothing(
    tmp_path, name, services, kafka_server, redis_server, opensearch_server, moto_server
):
    rows, settings, fences = random_fleet(4, vehicles=6)
    records, third, topic = list(map(message, rows)), len(rows) // 3, services["kafka.topic"]
    events, sqs, dynamodb = (moto_server.client(service) for service in ("events", "sqs", "dynamodb"))
    queue = sqs.create_queue(QueueName=name)["QueueUrl"]
    arn = sqs.get_queue_attributes(QueueUrl=queue, AttributeNames=["QueueArn"])["Attributes"]["QueueArn"]
    events.create_event_bus(Name=name)
    events.put_rule(Name=name, EventBusName=name, EventPattern='{"source": ["com.aws.proto.geofencing"]}')
    events.put_targets(Rule=name, EventBusName=name, Targets=[{"Id": "queue", "Arn": arn}])
    moto_server.fail_part("BatchWriteItem", 10)
    moto_server.fail_part("PutEvents", 5)
    aws = {"aws.endpoint_url": moto_server.url, "dynamodb.table_prefix": name, "eventbridge.bus": name}
    arguments = [
        "run",
        "--dir",
        tmp_path / "state",
        "--fences",
        write_fences(tmp_path / "fences.json", fences),
    ]

    with Running(tmp_path / "log", *arguments, settings=services | aws | rule_settings(settings)) as run:
        produce(kafka_server, topic, records[:third])
        wait_for_fixes(services, 0)
        for server, part, words in (
            (redis_server, records[third : 2 * third], "waiting for Redis"),
            (opensearch_server, records[2 * third :], "waiting for OpenSearch"),
        ):
            server.stop()
            try:
                produce(kafka_server, topic, part)
                run.wait_for(words)
            finally:
                server.start()

        replayed, received = replay_of(rows, settings, fences), []

        def stored(table, key):
            pages = dynamodb.get_paginator("scan").paginate(TableName=f"{name}-{table}")
            return sorted(item[key]["S"] for page in pages for item in page["Items"])

        def aws_has_it_all():
            while batch := sqs.receive_message(
                QueueUrl=queue, MaxNumberOfMessages=10, VisibilityTimeout=999
            ).get("Messages"):
                received.extend(json.loads(entry["Body"])["detail"] for entry in batch)
            assert standing(received, "fence_events", "event_id") == {
                e["event_id"] for e in replayed["fence_events"]
            }
            for table in ("fixes", "minutes", "spans", "transitions"):
                assert stored(table, "span_id") == sorted(row["span_id"] for row in replayed[table]), table

        eventually(lambda: assert_settled(services, kafka_server, replayed, settings), 300)
        eventually(aws_has_it_all)
        assert moto_server.faults == {"BatchWriteItem": 10, "PutEvents": 5}
        assert "starts again" not in run.output()
    moto_server.heal()


def test_a_restart_inside_a_fence_gives_no_second_visit(tmp_path, name, services, kafka_server):
    topic, fences_topic = services["kafka.topic"], kafka_server.create_topic(f"{name}-fences")
    settings = services | {"kafka.fences_topic": fences_topic}

    def told(*kinds):
        events = consume(kafka_server, services["kafka.events_topic"])
        found = [event for event in events if event["table"] != "vehicle_events"]
        assert [event["type"].removeprefix("GEOFENCE_") for event in found] == list(kinds)
        return found

    def dead_letters(*reasons):
        found = consume(kafka_server, services["kafka.dead_letter_topic"])
        assert sorted(letter["reason"] for letter in found) == list(reasons)

    with Running(tmp_path / "log", "run", "--dir", tmp_path / "state", settings=settings) as run:
        produce(
            kafka_server,
            fences_topic,
            [b'{"id": "no shape"}', put_message(circle("dock", 0, 0, 80, vehicle_id="van"))],
        )
        eventually(lambda: told("START"), 300)
        produce(
            kafka_server,
            topic,
            [message(fix(0)), b"\xff\x00", message(fix(0, vehicle_id="polar") | {"lat": 89.0})],
        )
        eventually(lambda: told("START", "ENTER"))
        eventually(lambda: dead_letters("bad_fence", "unreadable"))
        run.interrupt()

        produce(kafka_server, topic, [message(fix(10, 10)), message(fix(60, 500))])
        run.start()
        _, enter, leave = eventually(lambda: told("START", "ENTER", "EXIT"), 300)
        assert (leave["visit_id"], leave["duration_s"]) == (enter["visit_id"], 60)
        assert "starts again" not in run.output()
