"""The zip for Managed Flink, and the properties that go with it."""

import json
import pkgutil
import subprocess
import uuid
import zipfile
from pathlib import Path

import pytest

import fleetstream as package
from fleetstream.cli import terminal
from fleetstream.clients.redis import Nodes
from fleetstream.commands.package import package_application
from fleetstream.errors import UserError
from fleetstream.locations.in_redis import InRedis
from fleetstream.rules.screening import screen
from fleetstream.runtime.managed.entry import managed_settings
from fleetstream.runtime.managed.properties import RUN, SETTINGS, as_properties, read_groups
from fleetstream.settings.dotted import settings_of
from fleetstream.settings.load import load_settings
from testbed.command import eventually
from testbed.install import bare_python
from testbed.redis import wait_until
from tests.subscriptions.world import KEY, gateway, settings_for, times_by_vehicle
from tests.support.brokers import produce
from tests.support.commands import fleetstream, message, write_fences
from tests.support.fleets import NOW, fix, random_fleet, readings
from tests.support.settled import BRISK, assert_history_equals, latest_of, replay_of, rule_settings
from tests.support.sockets import Client

TRACKED, ROUTED = "track.kinesisanalytics.fixes", "deliver.kinesisanalytics.routed_rows"
# Flink itself then refuses any other option that the program sets, as it does on the service.
ALLOW_LIST = [
    "-Dexecution.program-config.enabled=false",
    "-Dexecution.program-config.wildcards=pipeline.max-parallelism;"
    # PyFlink sets these for any job that has pyFiles.
    "python.internal.files-key-map;python.job-options;pipeline.cached-files",
]


def test_settings_come_back_from_their_properties_and_secrets_are_left_out():
    plain = {
        "rules.trip_gap": "15m",
        "live.when_silent": "remove",
        "live.buckets": 8,
        "rules.fence_crossings": True,
        "input.columns": "vehicle=unit.id,time=3",
        "kafka.start": "2025-06-02T06:00:00Z",
        "kafka.topic": "[telemetry",
        "scheduler.stream.broker": "kafka",
    }
    secret = {
        "redis.url": "redis://:hush@cache",
        "webhooks.urls": ["https://h/hush"],
        "kafka.properties": {"a.b": "hush"},
    }
    properties, left_out = as_properties(load_settings(None, plain | secret))
    assert ("hush" in json.dumps(properties), sorted(left_out)) == (False, sorted(secret))
    assert settings_of(properties, Path()) == load_settings(None, plain)
    as_text = {
        "redis.url": secret["redis.url"],
        "webhooks.urls": '["https://h/hush"]',
        "kafka.properties.a.b": "hush",
    }
    assert settings_of(as_text, Path()) == load_settings(None, secret)


@pytest.mark.parametrize(
    ("groups", "named"),
    [
        ({}, SETTINGS),
        ({SETTINGS: {"rules.trip_gap": "soon"}}, "rules.trip_gap"),
        ({SETTINGS: {"redis": "redis://:hush@cache"}}, "redis"),
        ({SETTINGS: {"history.path": "/tmp/../var/history"}}, "s3://"),
    ],
)
def test_bad_properties_are_refused_by_name(groups, named):
    with pytest.raises(UserError, match=named) as refusal:
        managed_settings(groups)
    assert "hush" not in str(refusal.value)


@pytest.mark.parametrize("text", ["", "{}x", '{"a": 1}', "[1]", '[{"PropertyGroupId": "a"}]'])
def test_a_bad_properties_file_is_refused(tmp_path, text):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(UserError, match="PropertyGroupId"):
        read_groups(tmp_path / "p.json")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"input.columns": "vehicle=" + "v" * 2041}, "input.columns has 2,049 characters"),
        ({"kinesis.fixes_stream": ""}, "kinesis.fixes_stream has 0 characters"),
        (
            {
                f"{section}.{name}": value
                for section in ("rules", "live", "scheduler", "redis", "subscriptions", "sinks", "history")
                for name, value in getattr(load_settings(), section).model_dump().items()
            },
            "a property group holds 50",
        ),
    ],
)
def test_settings_that_a_property_group_cannot_hold_are_refused(tmp_path, flags, named):
    with pytest.raises(UserError, match=named):
        package_application(load_settings(None, flags), tmp_path / "app.zip", None, terminal)
    assert not list(tmp_path.iterdir())


def modules_of_jobs():
    parts = (
        "operators",
        "sinks",
        "sources",
        "backfill",
        "stores",
        "encoding",
        "clients",
        "metrics",
        "runtime.managed.entry",
        "subscriptions.aws_relay",
    )
    found = pkgutil.walk_packages(package.__path__, "fleetstream.")
    return [module.name for module in found if module.name.removeprefix("fleetstream.").startswith(parts)]


def counts(cluster, job, metric):
    """Of the two subtasks of its last step, which are on different task managers."""
    step = f"jobs/{job}/vertices/{cluster.get(f'jobs/{job}')['vertices'][-1]['id']}"
    assert len(cluster.get(f"{step}/taskmanagers")["taskmanagers"]) == 2
    found = [cluster.get(f"{step}/subtasks/{number}/metrics?get={metric}") for number in range(2)]
    return [sum(int(each["value"]) for each in its_own) for its_own in found]


def positions_in(node, vehicle_ids):
    settings = settings_for(node).redis
    raws = InRedis(Nodes(settings.url), settings).raws([name.encode() for name in vehicle_ids])
    stored = {name.decode(): json.loads(raw) for name, raw in raws.items()}
    return {name: (raw["timestamp"], raw["latitude"], raw["longitude"]) for name, raw in stored.items()}


@pytest.mark.slow
def test_the_zip_runs_on_bare_python_3_12_and_both_jobs_divide_their_work(
    tmp_path, flink_cluster, kafka_server, redis_cluster, moto_server
):
    rows, rules, fences = random_fleet(4, vehicles=8)
    name, python = f"managed-{uuid.uuid4().hex[:8]}", bare_python("3.12")
    for primary in redis_cluster[:3]:
        primary.call("FLUSHALL")
    node = redis_cluster[0]
    secret = {"kafka.properties": json.dumps(kafka_server.sasl_properties), "redis.url": node.url}
    settings = (
        BRISK
        | rule_settings(rules)
        | {
            "kafka.bootstrap_servers": kafka_server.sasl_bootstrap_servers,
            "kafka.topic": kafka_server.create_topic(name, 2),
            "aws.endpoint_url": moto_server.url,
            "history.path": tmp_path / "history",
        }
    )
    fence_file = write_fences(tmp_path / "fences.json", fences)
    done = fleetstream(
        "package", "--out", tmp_path / "app.zip", "--fences", fence_file, settings=settings | secret
    )
    fence_file.unlink()
    (tmp_path / "properties.json").write_text(done.stdout)
    groups = read_groups(tmp_path / "properties.json")
    moto_server.client("secretsmanager").create_secret(
        Name=groups[RUN]["secret"], SecretString=json.dumps(secret)
    )

    with zipfile.ZipFile(tmp_path / "app.zip") as archive:
        archive.extractall(app := tmp_path / "app")
        names = archive.namelist()
    run = groups["kinesis.analytics.flink.run.options"]
    assert [name for name in names if name.endswith(".jar")] == [run["jarfile"]]
    assert not [name for name in names if name.split("/")[1:2] in (["numpy"], ["pandas"], ["pyarrow"])]
    subprocess.run(
        [python, "-c", f"import {', '.join(modules_of_jobs())}"], cwd=app / run["pyFiles"], check=True
    )

    arguments = [f"--{option}={app / value}" for option, value in run.items()]
    arguments += [
        "--parallelism=2",
        f"--pyExecutable={python}",
        f"--pyClientExecutable={python}",
        *ALLOW_LIST,
    ]
    where = {"FLEETSTREAM_PROPERTIES": str(tmp_path / "properties.json")}
    with flink_cluster.running(*arguments, environment=where, cwd=app) as job:
        for half in (rows[::2], rows[1::2]):
            produce(kafka_server, name, list(map(message, half)))
        replayed = replay_of(rows, rules, fences)
        eventually(lambda: assert_history_equals(tmp_path / "history", replayed, rules), 300)

        def positions_are_stored():
            assert positions_in(node, latest_of(replayed)) == latest_of(replayed)

        eventually(positions_are_stored)

        metrics = (
            f"jobs/{job}/vertices/{flink_cluster.get(f'jobs/{job}')['vertices'][-1]['id']}/subtasks/metrics"
        )

        def duplicates_are_counted():
            counted = flink_cluster.get(f"{metrics}?get=track.kinesisanalytics.reason.duplicate.rejected")
            assert [metric["sum"] for metric in counted] == [
                sum(r["reason"] == "duplicate" for r in replayed["rejected"])
            ]

        def fixes_are_counted():  # Flink answers with the metrics that it fetched for an earlier call
            counted = counts(flink_cluster, job, TRACKED)
            assert sum(counted) == len(screen(readings(rows), NOW, rules)[0])
            return counted

        eventually(duplicates_are_counted)
        before = eventually(fixes_are_counted)
        shown = [
            done.stdout,
            flink_cluster.logs(),
            *(flink_cluster.get(f"jobs/{job}{p}") for p in ("/config", "/jobmanager/config", "/plan")),
        ]
        assert kafka_server.sasl_properties["sasl.jaas.config"].split('"')[-2] not in str(shown)

        (tmp_path / "properties.json").write_text(
            done.stdout.replace('"job": "telemetry"', '"job": "fanout"')
        )
        with (
            flink_cluster.running(*arguments, environment=where, cwd=app) as fan_out,
            gateway(settings_for(node)) as (url, _),
            Client(url, KEY) as client,
        ):
            client.subscribe(wholeFleet=True)
            wait_until(lambda: any(each.call("KEYS", "*:layouts") for each in redis_cluster[:3]), 300)
            vans, received = [f"van-{n}" for n in range(2000)], []
            sent = [[fix(second, vehicle_id=van) for van in vans] for second in range(3)]
            for wave in sent:
                produce(kafka_server, name, list(map(message, wave)))
                received += client.rows(len(vans))

            def assert_even(job, metric, before):
                shares = [
                    now - then for now, then in zip(counts(flink_cluster, job, metric), before, strict=True)
                ]
                assert sum(shares) == 3 * len(vans) and min(shares) > 0.45 * sum(shares)

            eventually(lambda: assert_even(job, TRACKED, before))
            eventually(lambda: assert_even(fan_out, ROUTED, [0, 0]))
            assert times_by_vehicle(received) == {van: [wave[0]["time"] for wave in sent] for van in vans}
