"""The parts of subscriptions put together on a real Redis, with no Flink."""

import json
import time
from contextlib import contextmanager
from datetime import datetime

import httpx
import jwt

from fleetstream.api.app import create_app
from fleetstream.api.server import listen, serving
from fleetstream.rules import schema
from fleetstream.settings.load import load_settings
from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.lease import Subtask
from fleetstream.subscriptions.publisher import Publisher
from testbed.redis import wait_until
from tests.support.sink_rows import fence_event, rows
from tests.support.sockets import Client

KEY, SECRET = "may-do-everything", "a-secret-that-is-long-enough-for-hs256"


def settings_for(server, **limits):
    named = {f"subscriptions.{name}": value for name, value in limits.items()}
    return load_settings(None, {"redis.url": server and server.url, "api.jwt_secret": SECRET} | named)


def token(seconds=60, **claims):
    return jwt.encode({"scope": "read", "exp": int(time.time()) + seconds} | claims, SECRET)


@contextmanager
def gateway(settings):
    app = create_app(settings, KEY, lambda: True, [])
    with listen("127.0.0.1", 0) as listener, serving(app, listener):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}", app.state.gateway


def fixes(*given):
    filled = [{"lat": 1.0, "lon": 1.0, "time": 0} | row for row in given]
    return schema.table_of([[row.get(name) for name in schema.FIXES.names] for row in filled], schema.FIXES)


def see(publisher, *ids, vehicle_id="v"):
    events = rows("fence_events", *(fence_event(name, vehicle_id=vehicle_id) for name in ids))
    publisher.see("fence_events", events.drop_columns(["revision", "retracted"]), False)
    publisher.release()


def close(publisher):
    publisher.close()
    wait_until(lambda: not publisher._thread.is_alive())


def happen(settings, *ids, **more):
    see(publisher := Publisher(settings.redis), *ids, **more)
    close(publisher)


def until_cursor(client):
    """The events' ids, or `gap`, and the cursor after them."""
    *events, last = client.rows_until(lambda row: row["table"] == "cursor")
    return [row.get("event_id", row["table"]) for row in events], last["cursor"]


def first_cursor(url, key=KEY):
    with Client(url, key) as client:
        client.subscribe("ad", wholeFleet=True, resumable=True)
        return until_cursor(client)[1]


def come_back(url, cursor, key=KEY, **fields):
    with Client(url, key) as client:
        request = {"action": "subscribe", "dataClass": "ad", "since": cursor}
        reply = client.ask(request | (fields or {"wholeFleet": True}))
        events, _ = until_cursor(client)
    assert (reply["status"], reply["missed"]) == (201, len(events))
    assert ("reason" in reply) != reply["complete"]
    return events, reply["complete"]


def dropped(url):
    reply = httpx.get(f"{url}/metrics", headers={"X-API-Key": KEY}, trust_env=False, timeout=60)
    lines = reply.text.splitlines()
    ours = [line for line in lines if line.startswith("fleetstream_subscription_dropped_rows_total")]
    return {line.split('"')[1]: count for line in ours if (count := float(line.split()[-1]))}


def job_of(settings, parallelism):
    """Its subtasks, each of which has had a turn too short to deliver in."""
    job = [FanOut(settings, Subtask("job", number, parallelism)) for number in range(parallelism)]
    for subtask in job:
        subtask.work(0)
    return job


def routed(job):
    return sum(subtask.routed_rows for subtask in job)


def work_until(job, condition):
    wait_until(lambda: [subtask.work(0.02) for subtask in job] and condition())


def times_by_vehicle(received):
    times = {}
    for row in received:
        times.setdefault(row["vehicle_id"], []).append(
            round(datetime.fromisoformat(row["time"]).timestamp() * 1000)
        )
    return times


def both_caches(store):
    """Each as a set of (resource, connection, subscription, sample rate)."""
    records = [json.loads(store.get(key)) for key in store.keys("$connection-id-*")]
    normalized = [
        (resource, record["id"], subscription["id"], subscription["sampleRate"])
        for record in records
        for subscription in record["subscriptions"]
        for resource in subscription["resources"]
    ]
    denormalized = [
        (key, listener["connectionId"], subscription["id"], subscription["sampleRate"])
        for key in store.keys("[ta][sd]:*")
        for listener in json.loads(store.get(key))
        for subscription in listener["subscriptions"]
    ]
    return sorted(normalized), sorted(denormalized)
