"""`fleetstream up`, as a user meets it."""

import json
import sqlite3
import time

import httpx
import pytest
import redis

from testbed.command import Running, eventually
from testbed.process import free_port
from tests.support.commands import fleetstream, message, write_fences
from tests.support.fleets import circle, fix, random_fleet
from tests.support.live import history_tables
from tests.support.settled import BRISK, assert_history_equals, assert_redis_equals, replay_of, rule_settings

pytestmark = pytest.mark.slow


def client_of(port, key):
    return httpx.Client(
        base_url=f"http://127.0.0.1:{port}",
        headers={"Authorization": f"Bearer {key}"},
        trust_env=False,
        timeout=60,
    )


def test_every_acknowledged_fix_outlives_kill_9_and_ctrl_c(tmp_path):
    rows, settings, fences = random_fleet(4, vehicles=12)
    folder, port, third = tmp_path / "my fleet", free_port(), len(rows) // 3
    arguments = (
        "up",
        "--dir",
        folder,
        "--port",
        port,
        "--fences",
        write_fences(tmp_path / "fences.json", fences),
    )

    def post(part):
        with client_of(port, (folder / "api-key").read_text()) as client:
            for start in range(0, len(part), 40):
                client.post(
                    "/api/ingest", content=b"\n".join(map(message, part[start : start + 40]))
                ).raise_for_status()
                time.sleep(0.3)

    with Running(tmp_path / "log", *arguments, settings=BRISK | rule_settings(settings)) as up:
        up.wait_for("Ready at")
        assert "another fleetstream is running" in fleetstream(*arguments, fails=True).stderr
        post(rows[:third])
        up.kill()

        up.start()
        up.wait_for("Ready at")
        post(rows[third : 2 * third])
        up.interrupt()
        assert up.output().endswith("Stopped.\n")

        up.start()
        up.wait_for("Ready at")
        post(rows[2 * third :])
        replayed = replay_of(rows, settings, fences)
        eventually(lambda: assert_history_equals(folder / "history", replayed, settings))
        eventually(lambda: assert_redis_equals((folder / "redis" / "url").read_text(), replayed))

        def inbox_is_emptied():
            assert sqlite3.connect(folder / "inbox.db").execute(
                "SELECT count(*) FROM entries"
            ).fetchone() == (0,)

        eventually(inbox_is_emptied)
        assert "warning" not in up.output()
        up.interrupt()


def test_fences_silence_simulation_and_resending_while_it_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEETSTREAM_API_KEY", "sesame")
    folder, port = tmp_path / "fleet", free_port()
    with (
        Running(
            tmp_path / "log", "up", "--dir", folder, "--port", port, settings=BRISK | {"live.ttl": "4s"}
        ) as up,
        client_of(port, "sesame") as client,
    ):
        up.wait_for("Ready at")
        assert client.get("/healthz").status_code == 200
        store = redis.Redis.from_url((folder / "redis" / "url").read_text(), decode_responses=True)

        def shows(key, field, value):
            def check():
                assert store.hget(key, field) == value

            eventually(check)

        order = write_fences(tmp_path / "order.json", [circle("order::7", 0, 0, 80, vehicle_id="van")])
        fleetstream("fences", "put", order, "--into", folder)
        client.post("/api/ingest", json=[fix(0), fix(5) | {"lat": 458.0}]).raise_for_status()
        shows("geofence:location:status", "order::7", "1,80,van")
        shows("driver:stat:status", "van", "OFFLINE")
        assert store.zscore("driver:loc:location", "van") is None
        fleetstream("fences", "delete", "order::7", "--into", folder)
        shows("geofence:location:status", "order::7", None)

        [letter] = history_tables(folder / "history")["rejected"]
        (tmp_path / "mended.jsonl").write_text(json.dumps(letter).replace("458.0", "45.8"))
        fleetstream("resend", tmp_path / "mended.jsonl", "--into", client.base_url)
        fleetstream(
            "simulate", "--into", client.base_url, "--vehicles", 20, "--interval", "1s", "--fixes", 40
        )
        up.interrupt()

    history = history_tables(folder / "history")
    assert len(history["fixes"]) + len(history["rejected"]) == 43
    assert len([row for row in history["fixes"] if row["vehicle_id"] == "van"]) == 2
    assert sorted(row["reason"] or "" for row in history["fence_events"]) == ["", "deleted"]
    assert {row["status"] for row in history["status_events"] if row["vehicle_id"] == "van"} == {
        "OFFLINE",
        "ONLINE",
    }


def test_a_sigterm_that_also_ends_the_jvm_gives_no_traceback(tmp_path):
    with Running(tmp_path / "log", "up", "--dir", tmp_path / "up", "--port", free_port(), settings={}) as up:
        up.wait_for("Ready at")
        [jvm] = (process for process in up.note_family() if process.name() == "java")
        up.process.terminate()
        jvm.kill()
        up.process.wait(120)
        assert "Traceback" not in up.output()
        assert "Stopped without a savepoint" in up.output() or "Flink stopped" in up.output()
