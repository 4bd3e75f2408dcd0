"""The live job from Kinesis, on moto. The zip for Managed Flink is in runtime/test_stack.py."""

import re
from pathlib import Path

import pytest
import yaml

from fleetstream.health.problems import distinct
from fleetstream.settings.stores import RedisSettings
from fleetstream.stores.redis.meters import Reports
from testbed.aws_calls import CallLog
from testbed.command import Running, environment, eventually
from testbed.kinesis import shard_id
from tests.support.commands import message
from tests.support.fleets import fix
from tests.support.streams import Fleet, MotoStream

pytestmark = pytest.mark.slow
DOCKER = Path(__file__).parents[2] / "docker"


def fleet_on(moto, redis, history, parts):
    """Also gives the settings for it, and the ARNs of its two streams."""
    streams = MotoStream(moto, shards=2), MotoStream(moto, shards=1)
    fleet = Fleet(*streams, redis, (history, None), parts)
    return fleet, fleet.settings | {"history.path": history}, *(stream.arn for stream in streams)


def compose_settings(**variables):
    """What the compose files give the job, together, less the stores that are not here."""
    given = {}
    for name in ("compose.yaml", "compose.kinesis.yaml"):
        given |= yaml.safe_load((DOCKER / name).read_text())["services"]["flink"]["environment"]
    return {
        name.removeprefix("FLEETSTREAM_").replace("__", ".").lower(): re.sub(
            r"\$\{(\w+).*?}", lambda found: variables[found[1]], value
        )
        for name, value in given.items()
        if name.startswith(("FLEETSTREAM_KAFKA", "FLEETSTREAM_KINESIS"))
    }


def test_reshards_a_kill_a_savepoint_a_rescale_and_a_shard_that_is_stuck(tmp_path, moto_server, redis_server):
    fleet, settings, stream, fences = fleet_on(moto_server, redis_server, tmp_path / "history", parts=5)
    settings |= compose_settings(KINESIS_STREAM=stream, KINESIS_FENCES_STREAM=fences)
    reports = Reports(RedisSettings(url=redis_server.url))

    def offline():
        return {row["vehicle_id"] for row in fleet.history()["status_events"] if row["status"] == "OFFLINE"}

    with CallLog(moto_server) as aws:
        settings |= {"aws.endpoint_url": aws.url, "job.parallelism": 1, "kinesis.fan_out_consumer": "old"}
        with Running(tmp_path / "log", "run", "--dir", tmp_path / "state", settings=settings) as run:
            run.wait_for("fan_out_consumer has no effect")
            fleet.wait_for_fences()
            fleet.send_and_wait()
            fleet.stream.split(0)
            fleet.send_and_wait()
            run.interrupt()
            assert "Stopped." in run.output()

            fleet.send()
            fleet.stream.merge(3, 1)  # one of each reader's
            settings["job.parallelism"] = 2
            run.start()
            run.wait_for("Running")
            fleet.send_and_wait()
            assert "starts again" not in run.output()
            run.kill()

            fleet.send()
            aws.denied_shards.add(shard_id(4))
            settings["live.ttl"] = "3s"
            run.start()
            run.wait_for(f"cannot read {shard_id(4)}")

            def says_so():
                assert [(problem.kind, problem.cause) for problem in distinct(reports.problems())] == [
                    ("broker_down", f"cannot read {shard_id(4)}: AccessDeniedException")
                ]
                assert min(report.lag_ms for report in reports.read(4).values()) > 10_000

            eventually(says_so)
            assert offline() == set()
            aws.denied_shards.clear()
            fleet.assert_history_settles()

            def silence_counts_again():
                assert (offline(), reports.problems()) == (fleet.vehicles(), [])

            eventually(silence_counts_again)
            assert "starts again" not in run.output()
    sources = {row["source"].split("/")[1] for row in fleet.history()["fixes"]}
    assert sources == set(map(shard_id, range(5)))


def test_on_a_cluster_from_the_latest_with_shards_on_two_task_managers(
    tmp_path, moto_server, redis_server, flink_cluster
):
    fleet, settings, stream, fences = fleet_on(moto_server, redis_server, tmp_path / "history", parts=3)
    fleet.stream.put([message(fix(0, vehicle_id="too early"))])
    settings |= {"kinesis.stream": stream, "kinesis.fences_stream": fences, "kinesis.start": "latest"}
    cluster, variables = flink_cluster, environment(settings | {"aws.endpoint_url": moto_server.url})
    command = "--pyModule", "fleetstream", "run"
    with cluster.running("--parallelism", 1, *command, environment=variables) as job:
        fleet.wait_for_fences()
        fleet.send_and_wait()
        cluster.flink("stop", "--savepointPath", tmp_path / "savepoints", job)

    fleet.send()  # before the next start, whose `latest` must not count
    fleet.stream.split(1)
    fleet.send()
    resume = "--parallelism", 2, "--fromSavepoint", next((tmp_path / "savepoints").iterdir())
    with cluster.running(*resume, *command, environment=variables) as job:
        fleet.assert_history_settles()
        fleet.assert_redis_settles()
        [step] = [v["id"] for v in cluster.get(f"jobs/{job}")["vertices"] if "read shards" in v["name"]]

        def both_have_read():
            subtasks = cluster.get(f"jobs/{job}/vertices/{step}")["subtasks"]
            assert len({subtask["taskmanager-id"] for subtask in subtasks}) == 2
            assert min(subtask["metrics"]["write-bytes"] for subtask in subtasks) > 50_000

        eventually(both_have_read)
