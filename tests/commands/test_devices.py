"""Devices, MQTT and a Schema Registry, through the real commands."""

import json
import threading
import time
import uuid

import httpx
import pytest
import redis
from playwright.sync_api import expect

from fleetstream.api.health import ProblemsInRedis
from fleetstream.settings.load import load_settings
from testbed import mosquitto, schema_registry
from testbed.command import Running, eventually
from testbed.process import free_port
from testbed.schema_registry import SchemaRegistryServer
from tests.sources.samples import encoded
from tests.support import senders
from tests.support.brokers import consume, produce
from tests.support.framed import Framer
from tests.support.live import history_tables
from tests.support.settled import BRISK

pytestmark = pytest.mark.slow
KEY = "key-in-a-url-0123456789"


def reading(server, *topics):
    return {
        "mqtt.url": f"mqtts://127.0.0.1:{server.tls_port}",
        "mqtt.username": mosquitto.USER,
        "mqtt.password": mosquitto.PASSWORD,
        "mqtt.ca_file": server.certificate,
        "mqtt.topics": json.dumps(topics),
    }


def wait_for_problems(port, *kinds):
    def check():
        problems = httpx.get(f"http://127.0.0.1:{port}/healthz", trust_env=False, timeout=60).json()[
            "problems"
        ]
        assert [problem["kind"] for problem in problems] == list(kinds)

    eventually(check)


def assert_holds_no_secret(folder, *secrets):
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        assert not [secret for secret in secrets if secret.encode() in file.read_bytes()], file


def test_up_takes_every_sender_and_loses_no_mqtt_message_to_a_kill_or_a_broker_restart(
    tmp_path, mqtt_server, browser
):
    port, now, count = free_port(), int(time.time()), 3000
    settings = BRISK | reading(mqtt_server, "owntracks/+/+", "+/data", "$aws/rules/+") | {"api_key": KEY}
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}/api", trust_env=False, timeout=60)
    phones = [
        (f"owntracks/ann/{n % 3}", encoded(senders.owntracks(now - count + n, vel=0))) for n in range(count)
    ]
    arguments = "up", "--dir", tmp_path / "fleet", "--port", port, "--grpc-port", 0
    with Running(tmp_path / "log", *arguments, settings=settings) as up:
        up.wait_for("Ready at")
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{port}/#key={KEY}")
        card = page.get_by_label("Connect a phone")
        expect(card).to_be_visible(timeout=60_000)
        expect(card).to_contain_text("--host 0.0.0.0")
        url = page.inner_text("#osmand-url").replace("YOUR_KEY", KEY)
        assert client.post(url, json=senders.traccar_client("client", now)).status_code == 200
        expect(card).to_be_hidden(timeout=60_000)
        page.close()

        replies = [
            client.get(f"{url}&{senders.osmand('osmand', now)}"),
            client.post("/ingest/owntracks?u=bob&d=phone", auth=("bob", KEY), json=senders.owntracks(now)),
            client.post(f"/ingest?key={KEY}", json=senders.traccar("traccar", now)),
            client.post(f"/ingest?key={KEY}", json=[senders.flespi("flespi", now)]),
        ]
        assert all(reply.is_success for reply in replies)
        place = {"timestamp": now * 1000, "latitude": 45.81, "longitude": 15.98}
        courier = {"type": "LOCATION_UPDATE", "driverId": "courier", "status": "IDLE", "locations": [place]}
        mqtt_server.publish(
            [
                ("352093081429150/data", encoded(senders.teltonika(now))),
                ("$aws/rules/a_driver_data_ingest", encoded(courier)),
            ]
        )

        mqtt_server.publish(phones[:500])
        with mqtt_server.stopped():
            wait_for_problems(port, "broker_down")
            up.wait_for(f"warning: mqtt:127.0.0.1:{mqtt_server.tls_port}: ")
        wait_for_problems(port)
        first_log = up.output()

        def with_a_kill():
            yield from phones[500:1500]
            threading.Thread(target=up.process.kill).start()
            yield from phones[1500:]

        up.note_family()
        mqtt_server.publish(with_a_kill())
        up.process.wait()
        up.start()

        def settled():
            tables = history_tables(tmp_path / "fleet" / "history")
            assert len(tables["fixes"]) == count + 7
            return tables

        up.wait_for("Ready at")
        tables = eventually(settled)
    assert {row["reason"] for row in tables["rejected"]} <= {"duplicate"}
    speeds = {row["vehicle_id"]: row["speed_kmh"] for row in tables["fixes"] if row["speed_kmh"]}
    moving = "client", "osmand", "bob-phone", "traccar", "flespi", "352093081429150"
    assert speeds == dict.fromkeys(moving, pytest.approx(36, abs=0.01))
    alarms = {row["vehicle_id"]: row["alarm"] for row in tables["vehicle_events"] if row["alarm"]}
    assert alarms == dict.fromkeys(("client", "traccar", "flespi"), "sos")
    (tmp_path / "first log").write_text(first_log)
    assert_holds_no_secret(tmp_path, KEY, mosquitto.PASSWORD)


def test_the_bridge_loses_nothing_to_a_kill_while_kafka_is_down(
    tmp_path, mqtt_server, kafka_server, redis_server
):
    topic, port = kafka_server.create_topic(f"bridge-{uuid.uuid4().hex[:8]}"), free_port()
    redis.Redis.from_url(redis_server.url).flushall()
    settings = reading(mqtt_server, "$share/bridges/to-kafka/{vehicle}") | {
        "kafka.bootstrap_servers": kafka_server.bootstrap_servers,
        "kafka.topic": topic,
        "redis.url": redis_server.url,
        "api_key": KEY,
    }
    messages = [("to-kafka/van", encoded({"time": n, "lat": 1, "lon": 2})) for n in range(3000)]

    def wait_for(count):
        def check():
            found = {(fix["vehicle_id"], fix["time"]) for fix in consume(kafka_server, topic)}
            assert found == {("van", n) for n in range(count)}

        eventually(check)

    with (
        Running(tmp_path / "bridge", "bridge", settings=settings) as bridge,
        Running(tmp_path / "serve", "serve", "--port", port, settings=settings) as serve,
    ):
        bridge.wait_for("Carrying")
        mqtt_server.publish(messages[:1000])
        wait_for(1000)
        with kafka_server.frozen():
            mqtt_server.publish(messages[1000:2000])
            time.sleep(1)  # for it to take them
            bridge.kill()
        mqtt_server.publish(messages[2000:])
        bridge.start()
        wait_for(3000)

        serve.wait_for("Ready at")
        url = f"http://127.0.0.1:{port}/api/ingest/osmand?key={KEY}&{senders.osmand()}"
        assert httpx.get(url, trust_env=False, timeout=60).status_code == 200
        assert [fix["id"] for fix in consume(kafka_server, topic) if "id" in fix] == ["van-7"]
        with mqtt_server.stopped():
            wait_for_problems(port, "broker_down")
        bridge.wait_for("again.")
        bridge.interrupt()
    assert_holds_no_secret(tmp_path, KEY, mosquitto.PASSWORD)


def test_the_bridge_to_kinesis(tmp_path, mqtt_server, moto_server):
    kinesis, name = moto_server.client("kinesis"), f"bridge-{uuid.uuid4().hex[:8]}"
    kinesis.create_stream(StreamName=name, ShardCount=1)
    stream = kinesis.describe_stream(StreamName=name)["StreamDescription"]
    settings = reading(mqtt_server, "to-kinesis/+") | {
        "kinesis.stream": stream["StreamARN"],
        "aws.endpoint_url": moto_server.url,
    }

    def check():
        shard = {"ShardId": stream["Shards"][0]["ShardId"], "ShardIteratorType": "TRIM_HORIZON"}
        start = kinesis.get_shard_iterator(StreamName=name, **shard)["ShardIterator"]
        found = [json.loads(record["Data"]) for record in kinesis.get_records(ShardIterator=start)["Records"]]
        assert sorted((fix["vehicle_id"], fix["tst"]) for fix in found) == [("van", n) for n in range(600)]

    with Running(tmp_path / "log", "bridge", settings=settings) as bridge:
        bridge.wait_for("Carrying")
        moto_server.fail_part("PutRecords", 2)
        try:
            mqtt_server.publish(("to-kinesis/van", encoded(senders.owntracks(n))) for n in range(600))
            eventually(check)
        finally:
            moto_server.heal()


def test_framed_records_wait_for_their_registry_live_and_in_a_backfill(tmp_path, kafka_server, redis_server):
    topic, now_ms = kafka_server.create_topic(f"framed-{uuid.uuid4().hex[:8]}"), int(time.time()) * 1000
    store = redis.Redis.from_url(redis_server.url)
    store.flushall()
    (folder := tmp_path / "job").mkdir()
    with SchemaRegistryServer() as registry:
        settings = BRISK | {
            "kafka.bootstrap_servers": kafka_server.bootstrap_servers,
            "kafka.topic": topic,
            "schema_registry.url": registry.secret_url,
            "redis.url": redis_server.url,
            "history.path": folder / "history",
            "job.parallelism": 2,
            "live.ttl": "15s",
        }
        framer, kinds = Framer(registry.url, tmp_path), ("json", "avro", "protobuf")
        still = {"lat": 45.81, "lon": 15.98, "speed_kmh": 0, "ignition": False}
        fixes = {
            kind: [still | {"vehicle_id": kind, "time": now_ms - n * 1000} for n in range(50)]
            for kind in kinds
        }
        framed = [getattr(framer, kind)(fix) for kind in kinds for fix in fixes[kind]]

        def assert_has_all(history):
            tables = history_tables(history)
            found = [{name: row[name] for name in (*still, "vehicle_id", "time")} for row in tables["fixes"]]
            for kind in kinds:
                own = [fix for fix in found if fix["vehicle_id"] == kind]
                assert sorted(own, key=lambda fix: -fix["time"]) == fixes[kind]
            assert tables["rejected"] == []

        def status():
            found = store.hget("driver:stat:status", "plain")
            assert found
            return found

        registry.stop()
        with Running(folder / "log", "run", "--dir", folder / "state", settings=settings) as job:
            job.wait_for("Running")
            plain = still | {"vehicle_id": "plain", "time": int(time.time() * 1000), "status": "BUSY"}
            produce(kafka_server, topic, [encoded(plain)])
            eventually(status)
            produce(kafka_server, topic, framed)
            job.wait_for("waiting for the Schema Registry")
            problems = ProblemsInRedis(load_settings(flags={"redis.url": redis_server.url}))
            time.sleep(19)  # past the TTL: a vehicle whose fixes may be waiting is not silent
            assert [problem.kind for problem in problems()] == ["registry_down"]
            assert status() == b"BUSY"
            registry.start()
            eventually(lambda: assert_has_all(folder / "history"))
            assert "starts again" not in job.output()

        registry.stop()
        hour = "--from", senders.iso(now_ms // 1000 - 3600), "--to", senders.iso(now_ms // 1000 + 1)
        anew = settings | {"history.path": folder / "anew", "job.parallelism": 1}
        with Running(folder / "backfill log", "backfill", *hour, settings=anew) as backfill:
            backfill.wait_for("waiting for the Schema Registry")
            registry.start()
            assert backfill.process.wait(300) == 0
        assert_has_all(folder / "anew")
    assert_holds_no_secret(folder, schema_registry.PASSWORD)
