"""The Lambda handler and the fan-out job, against moto's management API."""

import json
import threading
from contextlib import closing
from urllib.parse import unquote

import pytest
import urllib3

from fleetstream.api import aws_lambda
from fleetstream.live.rows import versioned
from fleetstream.settings.load import load_settings
from fleetstream.subscriptions import aws_relay, lease
from fleetstream.subscriptions.backlog import Backlog
from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.keyspace import Keyspace
from testbed.http import HttpServer
from testbed.redis import wait_until
from tests.subscriptions.world import KEY, SECRET, both_caches, fixes, job_of, settings_for, token, work_until

pytestmark = pytest.mark.slow


class Stage(HttpServer):
    """Passes calls on to moto, which neither shows what was posted nor ever answers 410."""

    def __init__(self, moto):
        super().__init__(self._pass_on)
        self._moto, self.posted, self.gone, self.deleted = moto, {}, set(), []
        self.sizes = []

    def _pass_on(self, method, path, headers, body):
        connection = unquote(path.removeprefix("/live/@connections/"))
        if connection in self.gone:
            return 410, {"x-amzn-ErrorType": "GoneException"}, b"{}"
        if len(body) > 131_072:
            return 413, {"x-amzn-ErrorType": "PayloadTooLargeException"}, b"{}"
        self.sizes.append(len(body))
        unstaged = self._moto.url + path.removeprefix("/live")  # moto's server knows no stages
        reply = urllib3.request(method, unstaged, body=body, headers=dict(headers))
        if reply.status == 200 and method == "POST":
            self.posted.setdefault(connection, []).append(json.loads(body))
        if reply.status == 200 and method == "DELETE":
            self.deleted.append(connection)
        return reply.status, {}, reply.data


@pytest.fixture
def stage(moto_server, own_redis, store, monkeypatch):
    with Stage(moto_server) as stage:
        monkeypatch.setenv("FLEETSTREAM_SUBSCRIPTIONS__API_GATEWAY_URL", f"{stage.url}/live")
        monkeypatch.setenv("FLEETSTREAM_REDIS__URL", own_redis.url)
        monkeypatch.setenv("FLEETSTREAM_API__JWT_SECRET", SECRET)
        monkeypatch.setenv("FLEETSTREAM_API_KEY", KEY)
        aws_lambda._routes.cache_clear()
        yield stage


def call(kind, connection, **event):
    context = {"eventType": kind, "connectionId": connection}
    return aws_lambda.handler({"requestContext": context, **event}, None)["statusCode"]


def subscribe(connection, its_token):
    assert call("CONNECT", connection, queryStringParameters={"token": its_token}) == 200
    frame = {"action": "subscribe", "dataClass": "ts", "resources": {"tagId": ["x"]}}
    assert call("MESSAGE", connection, body=json.dumps(frame)) == 200


def test_the_routes_keep_the_caches_and_answer_through_the_management_api(stage, store):
    assert call("CONNECT", "no=", headers={"Authorization": "Bearer wrong"}) == 401
    assert store.keys() == []
    subscribe("A1=", KEY)
    made = stage.posted["A1="][0]["subscriptionId"]
    assert both_caches(store) == ([("ts:tag:x", "A1=", made, None)],) * 2
    call("MESSAGE", "A1=", body="{")
    call("MESSAGE", "A1=", body=json.dumps({"action": "unsubscribe", "subscriptionId": made}))
    assert both_caches(store) == ([], [])
    call("DISCONNECT", "A1=")
    call("MESSAGE", "A1=", body="{}")
    assert [frame["status"] for frame in stage.posted["A1="]] == [201, 400, 200, 410]
    assert store.keys("*A1=*") == []


def test_rows_are_posted_and_gone_or_expired_connections_are_cleaned_up(stage, store, own_redis):
    for connection, its_token in (("all=", KEY), ("gone=", KEY), ("north=", token(owner="north"))):
        subscribe(connection, its_token)
    subscribe("brief=", token(3, owner="nobody"))
    stage.gone.add("gone=")
    rows = fixes(*({"vehicle_id": name, "owner_id": name, "tags": ["x"]} for name in ("north", "south")))
    Backlog(Keyspace(settings_for(own_redis).redis)).append({"fixes": versioned([(rows, False)], 1)})
    job = FanOut(load_settings())
    wait_until(lambda: job.work(0.1) or stage.deleted == ["brief="])
    wait_until(lambda: len(stage.posted["all="]) == len(stage.posted["north="]) == 2)
    wait_until(lambda: not store.exists("$connection-id-gone="))
    job.close()
    assert [row["vehicle_id"] for row in stage.posted["all="][1]["data"]] == ["north", "south"]
    assert [row["vehicle_id"] for row in stage.posted["north="][1]["data"]] == ["north"]
    assert stage.posted["brief="][1]["errorMessage"] == "the token has expired"
    normalized, denormalized = both_caches(store)
    assert normalized == denormalized
    assert [connection for _, connection, _, _ in normalized] == ["all=", "north="]


def test_frames_fit_and_a_row_that_cannot_closes_nobody(stage, own_redis):
    subscribe("A1=", KEY)
    notes = {f"v{n}": 1000 for n in range(90)} | {"large": 120_000, "huge": 140_000, "last": 1}
    rows = fixes(
        *(
            {"vehicle_id": name, "tags": ["x"], "attributes": json.dumps({"note": "n" * size})}
            for name, size in notes.items()
        )
    )
    Backlog(Keyspace(settings_for(own_redis).redis)).append({"fixes": versioned([(rows, False)], 1)})

    def received():
        return [row for frame in stage.posted["A1="] for row in frame.get("data", ())]

    with closing(FanOut(load_settings())) as job:
        wait_until(lambda: job.work(0.1) or len(received()) == len(notes))
    assert [row["vehicle_id"] for row in received()] == list(notes)
    assert [(row["table"], row.get("of")) for row in received()[-3:]] == [
        ("fixes", None),
        ("too_large", "fixes"),
        ("fixes", None),
    ]
    assert (stage.deleted, sum(size > 32_768 for size in stage.sizes)) == ([], 1)

    call("MESSAGE", "A1=", body=json.dumps({"action": "subscribe"} | {f"{n:x}": 0 for n in range(5000)}))
    assert (stage.posted["A1="][-1]["status"], stage.sizes[-1] <= 32_768) == (400, True)


def test_rows_in_the_memory_of_a_subtask_that_dies_are_counted(stage, own_redis, monkeypatch):
    subscribe("A1=", KEY)
    backlog, answered = Backlog(Keyspace(settings_for(own_redis).redis)), threading.Event()
    dying = job_of(load_settings(), 2)[1]
    rows = fixes(*({"vehicle_id": f"van-{n}", "tags": ["x"]} for n in range(20)))
    backlog.append({"fixes": versioned([(rows, False)], 1)})
    with monkeypatch.context() as patch:
        patch.setattr(lease, "_LEASE_MS", 100)
        patch.setattr(aws_relay, "postable", lambda _: answered.wait(60) and ())
        work_until([dying], lambda: dying.routed_rows)
        with closing(FanOut(load_settings(), lease.Subtask("job", 1, 2))) as heir:
            work_until([heir], lambda: backlog.dropped()["undeliverable"])
        answered.set()
    assert backlog.dropped()["undeliverable"] == dying.routed_rows


def test_the_routes_and_the_relay_work_on_a_cluster(stage, redis_cluster, monkeypatch):
    for primary in redis_cluster[:3]:
        primary.call("FLUSHALL")
    monkeypatch.setenv("FLEETSTREAM_REDIS__URL", redis_cluster[0].url)
    monkeypatch.setattr(aws_relay, "_KEEP_ALIVE_EVERY_S", 0.2)
    subscribe("A1=", KEY)
    job, names = job_of(load_settings(), 2), [f"van-{n}" for n in range(20)]
    rows = fixes(*({"vehicle_id": name, "tags": ["x"]} for name in names))
    Backlog(Keyspace(load_settings().redis)).append({"fixes": versioned([(rows, False)], 1)})

    def received():
        return sorted(row["vehicle_id"] for frame in stage.posted["A1="] for row in frame.get("data", ()))

    work_until(job, lambda: received() == sorted(names) and stage.posted["A1="][-1].get("status") == 204)
    for subtask in job:
        subtask.close()
    assert call("DISCONNECT", "A1=") == 200
    assert not any(primary.call("KEYS", "*A1=*") for primary in redis_cluster[:3])


def test_a_connection_that_gets_no_rows_is_kept_alive(stage, monkeypatch):
    monkeypatch.setattr(aws_relay, "_KEEP_ALIVE_EVERY_S", 0.2)
    assert call("CONNECT", "quiet=", queryStringParameters={"token": KEY}) == 200
    with closing(FanOut(load_settings())) as job:
        wait_until(lambda: job.work(0.1) or len(stage.posted.get("quiet=", ())) >= 2)
    assert stage.posted["quiet="][:2] == [{"status": 204, "requestId": None}] * 2


def test_a_resumable_subscription_hears_of_a_gap_when_another_job_takes_over(stage):
    assert call("CONNECT", "A1=", queryStringParameters={"token": KEY}) == 200
    frame = {"action": "subscribe", "dataClass": "ad", "wholeFleet": True, "resumable": True}
    call("MESSAGE", "A1=", body=json.dumps(frame))
    with closing(FanOut(load_settings())) as job:
        wait_until(lambda: job.work(0.1) or len(stage.posted["A1="]) > 2)
        job.work(0.1)
    assert [row["table"] for frame in stage.posted["A1="][1:] for row in frame["data"]] == ["cursor", "gap"]
