"""Under `flink run`. The live job is in commands/test_run.py."""

import gzip

import pytest

from fleetstream.live.rows import versioned
from fleetstream.subscriptions.backlog import Backlog
from fleetstream.subscriptions.keyspace import Keyspace
from testbed.command import environment
from tests.subscriptions.world import KEY, fixes, gateway, settings_for
from tests.support.commands import message, replay_tables, write_fences
from tests.support.fleets import assert_matches, random_fleet
from tests.support.live import LiveRun
from tests.support.settled import assert_history_equals, replay_of, rule_settings
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
COMMAND = "run", "--parallelism", 2, "--pyModule", "fleetstream"


def test_replay(tmp_path, flink_cluster):
    rows, settings, fences = random_fleet(4, vehicles=8)
    (tmp_path / "fixes.jsonl.gz").write_bytes(gzip.compress(b"\n".join(map(message, rows))))
    write_fences(tmp_path / "fences.json", fences)
    arguments = "replay", "fixes.jsonl.gz", "--fences", "fences.json", "--out", "new/out"
    said = flink_cluster.flink(
        *COMMAND, *arguments, environment=environment(rule_settings(settings)), cwd=tmp_path
    )
    assert "Report: new/out/report.html" in said
    expected = replay_of(rows, settings, fences)
    assert_matches(
        replay_tables(tmp_path / "new/out"),
        {n: t for n, t in expected.items() if n not in ("rejected", "owners")},
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fences.json", "fixes.jsonl.gz", "new"]


def test_backfill(tmp_path, flink_cluster):
    rows, settings, fences = random_fleet(4, fixes=80)
    rows = [row | {"raw": message(row).decode()} for row in rows]
    run = LiveRun(tmp_path / "history", settings, fences, correction_horizon="1m")
    for half in (rows[::2], rows[1::2]):
        run.send(*half)
        run.wait(45)
    assert "too_late" in {row["reason"] for row in run.tables()["rejected"]}
    write_fences(tmp_path / "fences.json", fences)
    arguments = (
        "backfill",
        "--from",
        "2025-01-01",
        "--to",
        "2026-01-01",
        "--history",
        "history",
        "--fences",
        "fences.json",
    )
    said = flink_cluster.flink(
        *COMMAND, *arguments, environment=environment(rule_settings(settings)), cwd=tmp_path
    )
    assert "The history is repaired." in said
    assert_history_equals(tmp_path / "history", replay_of(rows, settings, fences), settings)


def test_fanout(flink_cluster, redis_server):
    redis_server.call("FLUSHALL")
    with gateway(settings_for(redis_server)) as (url, _), Client(url, KEY) as client:
        client.subscribe(wholeFleet=True)
        variables = environment({"redis.url": redis_server.url})
        with flink_cluster.running(*COMMAND[1:], "fanout", environment=variables) as job:
            assert flink_cluster.get(f"jobs/{job}")["vertices"][-1]["parallelism"] == 2
            Backlog(Keyspace(settings_for(redis_server).redis)).append(
                {"fixes": versioned([(fixes({"vehicle_id": "van"}), False)], 1)},
            )
            assert client.rows(1)[0]["vehicle_id"] == "van"
