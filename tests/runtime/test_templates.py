"""What can be checked of the containers and of the CloudFormation template, with no Docker and no AWS."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml
from cfnlint.decode import cfn_yaml

from fleetstream.runtime.managed.application_zip import RUN_OPTIONS
from fleetstream.runtime.managed.properties import SETTINGS
from fleetstream.settings.dotted import settings_of
from fleetstream.stores.dynamodb.layout import EXPIRES_AT
from fleetstream.stores.dynamodb.tables import ALL
from testbed.command import Running, eventually
from testbed.process import free_port
from testbed.redis import wait_until
from tests.support.brokers import consume
from tests.support.commands import message
from tests.support.service import live_fix
from tests.support.sockets import Client

ROOT, BIN = Path(__file__).parents[2], Path(sys.executable).parent
COMPOSE = (ROOT / "docker/compose.yaml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "cfn-lint --include-checks I --template conf/cloudformation.yaml",
        "hadolint docker/Dockerfile",
        "check-jsonschema --builtin-schema vendor.compose-spec docker/compose.yaml",
        "check-jsonschema --builtin-schema vendor.compose-spec docker/compose.kinesis.yaml",
    ],
)
def test_its_linter_finds_nothing(command):
    program, *arguments = command.split()
    done = subprocess.run([BIN / program, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_template_has_the_tables_the_entry_and_the_settings_that_the_job_knows():
    resources = cfn_yaml.load(str(ROOT / "conf/cloudformation.yaml"))["Resources"]
    tables = [r["Properties"] for r in resources.values() if r["Type"] == "AWS::DynamoDB::Table"]
    assert tables[-1].pop("TimeToLiveSpecification") == {"AttributeName": EXPIRES_AT, "Enabled": True}
    assert sorted(tables, key=lambda table: table["TableName"]["Fn::Sub"]) == [
        {"TableName": {"Fn::Sub": table.name("${AWS::StackName}")}, "BillingMode": "PAY_PER_REQUEST"}
        | table.definition()
        for table in sorted(ALL, key=lambda table: table.suffix)
    ]
    configuration = resources["Application"]["Properties"]["ApplicationConfiguration"]
    groups = {
        g["PropertyGroupId"]: g["PropertyMap"]
        for g in configuration["EnvironmentProperties"]["PropertyGroups"]
    }
    assert groups["kinesis.analytics.flink.run.options"] == RUN_OPTIONS
    assert settings_of(dict.fromkeys(groups[SETTINGS], "100"), ROOT).live.buckets == 100


def test_each_lasting_container_has_a_health_check_and_no_port_beyond_loopback():
    services = yaml.safe_load(COMPOSE)["services"]
    assert {name for name, service in services.items() if "healthcheck" not in service} == {"topics"}
    assert {port.split(":")[0] for service in services.values() for port in service.get("ports", ())} == {
        "127.0.0.1"
    }


@pytest.mark.slow
def test_the_containers_commands_settings_and_health_checks_work_as_processes(
    tmp_path, kafka_server, redis_server, opensearch_server
):
    redis_server.call("FLUSHALL")
    port, text = free_port(), COMPOSE
    here = {
        "8080": port,
        "50051": free_port(),
        "0.0.0.0": "127.0.0.1",
        "/data/": f"{tmp_path}/",
        "${FLEETSTREAM_API_KEY:?choose a key for the API}": "k",
        "SERVERS: kafka:19092": f"SERVERS: {kafka_server.bootstrap_servers}",
        "redis://redis:6379": redis_server.url,
        "http://opensearch:9200": opensearch_server.url,
    }
    for inside, outside in here.items():
        text = text.replace(inside, str(outside))
    ours = {name: service for name, service in yaml.safe_load(text)["services"].items() if "build" in service}
    for topic in ("telemetry", "fences"):
        kafka_server.create_topic(topic)

    def is_healthy(service):
        kind, *test = service["healthcheck"]["test"]
        command = ["sh", "-c", *test] if kind == "CMD-SHELL" else [BIN / test[0], *test[1:]]
        return subprocess.run(command, capture_output=True).returncode == 0

    def all_are_healthy():
        assert [name for name, service in ours.items() if not is_healthy(service)] == []

    assert not any(map(is_healthy, ours.values()))
    with ExitStack() as running:
        for name, service in ours.items():
            settings = {n.removeprefix("FLEETSTREAM_"): v for n, v in service["environment"].items()}
            running.enter_context(
                Running(tmp_path / f"{name}.log", *service["command"], settings=settings)
            ).wait_for("Ctrl-C")
        api = httpx.Client(
            base_url=f"http://127.0.0.1:{port}/api", headers={"X-API-Key": "k"}, trust_env=False, timeout=60
        )
        fence = api.post("/geotracking/geofencing", json={"lat": 1, "long": 2, "radius": 50}).json()["id"]
        eventually(all_are_healthy)
        wait_until(lambda: api.get(f"/fences/{fence}").status_code == 200)
        with Client(f"http://127.0.0.1:{port}", "k") as subscriber:
            subscriber.subscribe(wholeFleet=True)
            api.post("/ingest", content=message(live_fix("boxed", 0, town=(1.0, 2.0)))).raise_for_status()
            assert subscriber.rows(1)[0]["vehicle_id"] == "boxed"

        def has_entered():
            assert [event["type"] for event in consume(kafka_server, "events")] == [
                "GEOFENCE_START",
                "GEOFENCE_ENTER",
            ]
            assert [e["fence_id"] for e in api.get("/vehicles/boxed/fence-events").json()["items"]] == [fence]

        eventually(has_entered)
        assert api.get("/geotracking/driver-location/id/boxed").json()["latitude"] == 1
