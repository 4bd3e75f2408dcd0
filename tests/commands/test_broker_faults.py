"""`run` on a real Kafka, over TLS with SCRAM, that drops records, changes, stalls and has wrong clocks."""

import json
import time
import uuid

import httpx
import pytest
import redis
from confluent_kafka import Producer

from fleetstream.sources.fences.messages import put_message
from testbed.command import Running, eventually
from testbed.kafka import SCRAM_PASSWORD
from testbed.process import free_port
from testbed.redis import wait_until
from tests.support.brokers import produce
from tests.support.commands import fleetstream, message
from tests.support.fleets import circle, fix
from tests.support.live import history_tables
from tests.support.service import KEY, live_fix
from tests.support.settled import BRISK

pytestmark = pytest.mark.slow


class Job:
    def __init__(self, folder, kafka, redis_server):
        redis_server.call("FLUSHALL")
        self.folder, self.kafka, self.port = folder, kafka, free_port()
        self.redis = redis.Redis.from_url(redis_server.url, decode_responses=True)
        self.settings = BRISK | {
            "kafka.bootstrap_servers": kafka.tls_bootstrap_servers,
            "kafka.properties": json.dumps(kafka.tls_properties),
            "kafka.topic": self.new_topic(),
            "redis.url": redis_server.url,
            "history.path": folder / "history",
            "job.parallelism": 1,
            "api_key": KEY,
        }

    def new_topic(self):
        return self.kafka.create_topic(f"faults-{uuid.uuid4().hex[:8]}")

    def running(self):
        return Running(self.folder / "log", "run", "--dir", self.folder / "state", settings=self.settings)

    def serving(self):
        return Running(self.folder / "serve.log", "serve", "--port", self.port, settings=self.settings)

    def wait_for_checkpoint(self):
        before = set(self.folder.glob("state/checkpoints/*/chk-*/_metadata"))
        wait_until(lambda: set(self.folder.glob("state/checkpoints/*/chk-*/_metadata")) - before, 180)

    def send(self, topic, *rows, **fields):
        producer = Producer({"bootstrap.servers": self.kafka.bootstrap_servers})
        for row in rows:
            producer.produce(topic, row if row is None else message(row), **fields)
        assert producer.flush(30) == 0

    def has_vehicles(self, names):
        def check():
            assert sorted(self.redis.hkeys("driver:loc:raw")) == sorted(names)

        eventually(check, 90)

    def problem(self, kind):
        def check():
            health = httpx.get(f"http://127.0.0.1:{self.port}/healthz", trust_env=False, timeout=60)
            found = [problem for problem in health.json()["problems"] if problem["kind"] == kind]
            assert found
            assert f'fleetstream_problem_seconds{{kind="{kind}"' in self.metrics()
            return found[0]

        return eventually(check)

    def metrics(self):
        return httpx.get(
            f"http://127.0.0.1:{self.port}/metrics", headers={"X-API-Key": KEY}, trust_env=False, timeout=60
        ).text


@pytest.fixture
def job(tmp_path, kafka_server, redis_server):
    return Job(tmp_path, kafka_server, redis_server)


def vans(numbers):
    return [f"van-{number}" for number in numbers]


def test_expired_records_are_told_and_the_rest_are_read_whatever_the_start(job):
    topic, job.settings["kafka.start"] = job.settings["kafka.topic"], "latest"
    job.send(topic, fix(0, vehicle_id="before the start"))
    with job.running() as run, job.serving():
        job.wait_for_checkpoint()
        job.send(topic, fix(0, vehicle_id="van-0"))
        job.has_vehicles(["van-0"])
        run.interrupt()
        job.send(topic, *(fix(0, vehicle_id=name) for name in vans(range(1, 101))))
        job.kafka.delete_records(topic, 12)
        run.start()
        job.has_vehicles(vans([0, *range(11, 101)]))
        run.wait_for("the broker dropped 10 records before they were read, offsets 2 to 11")
        assert job.problem("records_dropped")["subject"] == f"kafka:{topic}/0"

        def is_counted():
            text = job.metrics()
            lines = [
                line for line in text.splitlines() if line.startswith("fleetstream_dropped_records_total")
            ]
            assert sum(float(line.split()[-1]) for line in lines) == 10

        eventually(is_counted)


def test_tombstones_new_partitions_and_a_change_of_topics(job):
    first, fences = job.settings["kafka.topic"], job.new_topic()
    job.settings["kafka.fences_topic"] = fences
    with job.running() as run:
        produce(job.kafka, fences, [put_message(circle(name, 0, 0, 80)) for name in ("kept", 'a "gone" one')])
        wait_until(lambda: job.redis.hlen("geofence:location:status") == 2, 120)
        job.send(fences, None, key='a "gone" one')
        wait_until(lambda: job.redis.hkeys("geofence:location:status") == ["kept"])

        job.kafka.add_partitions(first, 2)
        job.send(first, fix(0, vehicle_id="van-0"), partition=1)
        job.has_vehicles(["van-0"])
        run.interrupt()

        del job.settings["kafka.fences_topic"]
        second = job.settings["kafka.topic"] = job.new_topic()
        job.send(first, fix(0, vehicle_id="on the old topic"))
        job.send(second, fix(0, vehicle_id="van-1"))
        run.start()
        job.wait_for_checkpoint()
        job.has_vehicles(["van-0", "van-1"])
        job.wait_for_checkpoint()
        job.has_vehicles(["van-0", "van-1"])
        assert job.redis.hkeys("geofence:location:status") == ["kept"]
        assert "warning" not in run.output()


def test_a_fault_on_the_java_side_is_said_with_its_cause_and_no_password(job):
    properties = job.kafka.tls_properties
    properties["sasl.jaas.config"] = properties["sasl.jaas.config"].replace(
        "org.apache.kafka", "org.apache.kafak"
    )
    job.settings["kafka.properties"] = json.dumps(properties)
    assert (
        "org.apache.kafka.common.security.scram"
        in fleetstream("doctor", settings=job.settings, fails=True).stdout
    )

    # Only Flink's reader looks at this one.
    job.settings["kafka.properties"] = json.dumps(job.kafka.tls_properties | {"max.poll.records": "many"})
    with job.running() as run, job.serving():
        run.wait_for("the job failed and starts again from its checkpoint")
        assert "max.poll.records" in run.output()
        assert "max.poll.records" in job.problem("restarting")["cause"]
    assert SCRAM_PASSWORD not in (job.folder / "state" / "flink.log").read_text()


def test_wrong_clocks_reject_nothing_and_a_stalled_broker_takes_nobody_offline(job):
    topic, now_ms, town = job.settings["kafka.topic"], int(time.time() * 1000), (45.0, 15.0)
    job.settings["live.ttl"] = "15s"
    with job.running() as run, job.serving():
        job.wait_for_checkpoint()
        for name, timestamp in (("slow", now_ms - 86_400_000), ("seconds", now_ms // 1000), ("none", -1)):
            job.send(topic, live_fix(name, 0, town=town), timestamp=timestamp)
        # The broker refuses a timestamp that is over an hour ahead.
        job.send(topic, live_fix("future", -3000, town=town), timestamp=now_ms + 3_000_000)
        job.has_vehicles(["slow", "seconds", "none"])
        with job.kafka.frozen():
            run.wait_for(f"cannot read the Kafka topic {topic}")
            assert job.problem("broker_down")["subject"] == f"kafka:{topic}"
            time.sleep(15)
            assert job.redis.hgetall("driver:stat:status") == {}
        run.wait_for("Kafka is back")
        wait_until(lambda: list(job.redis.hvals("driver:stat:status")) == ["OFFLINE"] * 3)
        assert [row["vehicle_id"] for row in history_tables(job.folder / "history")["rejected"]] == ["future"]
    day = [time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + hours * 3600)) for hours in (-48, 1)]
    assert (
        "Nothing to change"
        in fleetstream("backfill", "--from", day[0], "--to", day[1], settings=job.settings).stdout
    )
