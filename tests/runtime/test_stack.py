"""The template on moto, and the zips that `package` builds for it, run as it would run them.

moto makes no Flink application, websocket API or alarm. The application's properties are read as outputs.
"""

import ast
import json
import shutil
import subprocess
import time
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cfnlint.decode import cfn_yaml

from fleetstream.runtime.managed.properties import SETTINGS, read_groups
from fleetstream.settings.stores import AwsSettings
from testbed.aws import ENVIRONMENT, REGION
from testbed.aws_calls import CallLog, is_allowed
from testbed.command import eventually
from testbed.http import HttpServer
from testbed.install import bare_python
from testbed.redis import wait_until
from tests.runtime.test_managed import ALLOW_LIST
from tests.support.commands import fleetstream, message
from tests.support.fleets import fix
from tests.support.streams import Fleet, MotoStream

pytestmark = pytest.mark.slow
TEMPLATE, KEY = Path(__file__).parents[2] / "conf/cloudformation.yaml", "a-key-that-may-read-all"
_CALL_THE_HANDLER = """
import importlib, json, sys
module, _, name = sys.argv[1].rpartition(".")
handler = getattr(importlib.import_module(module), name)
print([handler(event, None)["statusCode"] for event in json.load(sys.stdin)])
"""


class Stack:
    def __init__(self, moto, **parameters):
        template = cfn_yaml.load(str(TEMPLATE))
        configuration = template["Resources"]["Application"]["Properties"]["ApplicationConfiguration"]
        places = [
            (group["PropertyGroupId"], name, value)
            for group in configuration["EnvironmentProperties"]["PropertyGroups"]
            for name, value in group["PropertyMap"].items()
        ]
        template["Outputs"] |= {f"P{nth}": {"Value": place[2]} for nth, place in enumerate(places)}
        self._moto, formation = moto, moto.client("cloudformation")
        formation.create_stack(
            StackName="fleet",
            TemplateBody=json.dumps(template),
            Capabilities=["CAPABILITY_IAM"],
            Parameters=[{"ParameterKey": name, "ParameterValue": v} for name, v in parameters.items()],
        )
        [made] = formation.describe_stacks(StackName="fleet")["Stacks"]
        assert made["StackStatus"] == "CREATE_COMPLETE"
        self.outputs, self.groups = {o["OutputKey"]: o["OutputValue"] for o in made["Outputs"]}, {}
        for nth, (group, name, _) in enumerate(places):
            self.groups.setdefault(group, {})[name] = self.outputs[f"P{nth}"]
        resources = formation.describe_stack_resources(StackName="fleet")["StackResources"]
        self.names = {one.get("LogicalResourceId"): one.get("PhysicalResourceId") for one in resources}

    def refused(self, role, policy, calls):
        found = self._moto.client("iam").get_role_policy(RoleName=self.names[role], PolicyName=policy)
        document = ast.literal_eval(found["PolicyDocument"])  # moto keeps its repr, with None for NoValue
        statements = list(filter(None, document["Statement"]))
        return sorted(call for call in calls if not is_allowed(statements, *call))


def unzipped(file):
    with zipfile.ZipFile(file) as archive:
        archive.extractall(file.with_suffix(""))
    return file.with_suffix("")


def test_the_zips_run_from_kinesis_with_what_the_template_gives_and_allows(
    tmp_path, moto_server, redis_server, flink_cluster
):
    python, events, s3 = bare_python("3.12"), MotoStream(moto_server, shards=1), moto_server.client("s3")
    secret = {"redis.url": redis_server.url, "api.keys": json.dumps([{"key": KEY, "scopes": ["read"]}])}
    made = moto_server.client("secretsmanager").create_secret(Name="stack", SecretString=json.dumps(secret))
    s3.create_bucket(Bucket="code")
    with zipfile.ZipFile(tmp_path / "stand-in.zip", "w"):  # moto would only store the real one, slowly
        pass
    s3.upload_file(tmp_path / "stand-in.zip", "code", "api.zip")
    stack = Stack(
        moto_server,
        CodeBucket="code",
        ApiCodeKey="api.zip",
        SecretArn=made["ARN"],
        OutputStreamArns=events.arn,
    )
    streams = [
        MotoStream(moto_server, arn=stack.outputs[name]) for name in ("TelemetryStream", "FencesStream")
    ]
    history = stack.outputs["History"], AwsSettings(region=REGION, endpoint_url=moto_server.url)
    fleet = Fleet(*streams, redis_server, history, parts=2, vehicles=3)
    fleet.stream.put([message(fix(0, vehicle_id="too early"))])
    start = datetime.fromtimestamp(int(time.time()) + 1, UTC)

    with CallLog(moto_server) as aws:
        settings = fleet.settings | {
            "kinesis.stream": fleet.stream.arn,
            "kinesis.start": start.isoformat(),
            "kinesis.events_stream": events.arn,
            "aws.endpoint_url": aws.url,
        }
        zips = "--out", tmp_path / "app.zip", "--api-out", tmp_path / "api.zip"
        (properties := tmp_path / "properties.json").write_text(
            fleetstream("package", *zips, settings=settings).stdout
        )
        stack.groups[SETTINGS] |= read_groups(properties)[SETTINGS]
        properties.write_text(
            json.dumps([{"PropertyGroupId": name, "PropertyMap": g} for name, g in stack.groups.items()])
        )
        app = unzipped(tmp_path / "app.zip")
        shutil.rmtree(app / "site/confluent_kafka")  # as if it could not be loaded there
        arguments = [
            *(
                f"--{name}={app / v}"
                for name, v in stack.groups["kinesis.analytics.flink.run.options"].items()
            ),
            *("--parallelism=2", f"--pyExecutable={python}", f"--pyClientExecutable={python}", *ALLOW_LIST),
        ]
        where = {"FLEETSTREAM_PROPERTIES": str(properties)}
        with flink_cluster.running(*arguments, environment=where, cwd=app) as job:
            fleet.wait_for_fences()
            fleet.send()
            fleet.stream.split(0)
            fleet.send()
            fleet.assert_history_settles()
            fleet.assert_redis_settles()
            fleet.stream.put([message(fix(0, vehicle_id="fresh") | {"time": round(time.time() * 1000)})])
            wait_until(lambda: redis_server.call("HEXISTS", "driver:loc:raw", "fresh"))
            track = flink_cluster.get(f"jobs/{job}")["vertices"][-1]["id"]
            listing = f"jobs/{job}/vertices/{track}/subtasks/metrics"
            # Flink fetches metrics only once it is asked, and answers before it has them.
            wait_until(lambda: any("kinesisanalytics" in m["id"] for m in flink_cluster.get(listing)))
            metrics = {m["id"] for m in flink_cluster.get(listing)}

            def has_made_each_kind_of_call():
                assert {action for action, _ in aws.calls.copy()} >= {
                    *("kinesis:GetRecords", "kinesis:PutRecords", "s3:PutObject", "s3:ListBucket"),
                    *("dynamodb:BatchWriteItem", "events:PutEvents", "secretsmanager:GetSecretValue"),
                }

            eventually(has_made_each_kind_of_call)
        assert stack.refused("Role", "job", aws.calls) == []
        assert stack.refused("Role", "job", [writing := ("kinesis:PutRecords", fleet.stream.arn)]) == [
            writing
        ]
        resources = cfn_yaml.load(str(TEMPLATE))["Resources"]
        for alarm in ("LagAlarm", "ProblemsAlarm"):
            assert f"track.kinesisanalytics.{resources[alarm]['Properties']['MetricName']}" in metrics

    with CallLog(moto_server) as aws:  # another, since the job's threads may outlast it by a call
        function = moto_server.client("lambda").get_function_configuration(
            FunctionName=stack.names["ApiFunction"]
        )
        posted = call_the_function(function, unzipped(tmp_path / "api.zip"), aws.url)
        assert [frame["status"] for frame in posted if "status" in frame] == [201, 201]
        assert [row["vehicle_id"] for frame in posted for row in frame.get("data", ())] == ["fresh"] * 2
        assert (len(aws.calls), stack.refused("ApiRole", "api", aws.calls)) == (1, [])


def call_the_function(function, folder, aws_url):
    """On a Python with no packages but the zip's. Returns what it posted."""
    subscribe, posted = {"action": "subscribe", "dataClass": "ts", "current": True}, []
    events = [
        {"requestContext": {"eventType": kind, "connectionId": "A="}, **more}
        for kind, more in (
            ("CONNECT", {"queryStringParameters": {"token": "wrong"}}),
            ("CONNECT", {"queryStringParameters": {"token": KEY}}),
            ("MESSAGE", {"body": json.dumps(subscribe | {"wholeFleet": True})}),
            ("MESSAGE", {"body": json.dumps(subscribe | {"resources": {"fenceId": ["the last"]}})}),
        )
    ]
    with HttpServer(lambda *call: posted.append(json.loads(call[3])) or (200, {}, b"")) as stage:
        here = {"FLEETSTREAM_SUBSCRIPTIONS__API_GATEWAY_URL": stage.url, "AWS_ENDPOINT_URL": aws_url}
        assert function["Environment"]["Variables"].keys() > here.keys() - {"AWS_ENDPOINT_URL"}
        done = subprocess.run(
            [bare_python("3.12"), "-S", "-c", _CALL_THE_HANDLER, function["Handler"]],
            input=json.dumps(events),
            env=ENVIRONMENT | function["Environment"]["Variables"] | here,
            cwd=folder,
            capture_output=True,
            text=True,
        )
    assert done.stdout.strip() == "[401, 200, 200, 200]", done.stderr
    return posted
