"""From ingest to frame, through `up`'s gateway and that of a `serve` beside it."""

import json
import time
from collections import Counter
from contextlib import contextmanager

import jwt
import pytest
import redis
from websockets.exceptions import ConnectionClosed

from testbed.command import Running, eventually
from testbed.process import free_port
from tests.support.fleets import circle
from tests.support.service import KEY, KEYS, live_fix
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
SECRET = "a-secret-that-is-long-enough-for-hs256"


@contextmanager
def another_gateway(service, folder):
    port = free_port()
    settings = {"api_key": KEY, "api.jwt_secret": SECRET, "redis.url": service.redis_url}
    with Running(folder / "log", "serve", "--port", port, settings=settings) as serve:
        serve.wait_for("Ready at")
        yield f"http://127.0.0.1:{port}", serve
        assert "Traceback" not in serve.output()


@pytest.fixture(scope="module")
def second(service, tmp_path_factory):
    with another_gateway(service, tmp_path_factory.mktemp("serve")) as (url, _):
        yield url


def rows_so_far(service, client):
    """Up to a fix that is sent now. It takes two, since one can overtake others of its batch."""
    rows = []
    for marker in (f"marker-{time.time_ns()}-{n}" for n in range(2)):
        client.subscribe(resources={"deviceId": [marker]})
        service.send(live_fix(marker, 0, town=(-60.0, 0.0), owner_id="north"))
        rows += client.rows_until(lambda row, marker=marker: row["vehicle_id"] == marker)
    return [row for row in rows if not row["vehicle_id"].startswith("marker-")]


def let_earlier_rows_pass(service):
    """A row that is in the history may still be on its way to Redis, and to whoever subscribes next."""
    with Client(service.url, KEY) as client:
        rows_so_far(service, client)


def test_each_type_of_resource_gets_its_own_rows_of_both_classes_on_both_gateways(service, second):
    town, labels = (21.0, 21.0), {"driver_id": "ann", "owner_id": "six", "tags": ["cold", "x"]}
    service.admin.post("/fences", json=circle("six-yard", 0, 0, 100, town).as_feature()).raise_for_status()
    service.send(live_fix("six-a", 200, 150, town=town, speed_kmh=0, **labels))
    span = service.rows("six-a", "fixes", 1)[0]["span_id"]
    let_earlier_rows_pass(service)
    ids = {
        "device": "six-a",
        "athlete": "ann",
        "user": "six",
        "field": "six-yard",
        "period": span,
        "tag": "cold",
    }
    with Client(service.url, KEY) as fixes, Client(second, KEY) as totals:
        for kind, name in ids.items():
            fixes.subscribe("ts", resources={f"{kind}Id": [name]})
            totals.subscribe("ad", resources={f"{kind}Id": [name]})
        sent = live_fix("six-a", 100, 10, town=town, speed_kmh=20, load="fish", **labels)
        other = {"driver_id": "bob", "owner_id": "seven", "tags": ["warm"]}
        service.send(live_fix("six-b", 100, 900, town=town, **other), sent)

        rows = fixes.rows(6) + rows_so_far(service, fixes)
        assert sorted(row["resource"] for row in rows) == sorted(f"ts:{k}:{n}" for k, n in ids.items())
        stored = service.rows("six-a", "fixes", 2)[1]
        for name in ("vehicle_id", "time", "lat", "lon", "state", "span_id", "distance_m", "tags"):
            assert rows[0][name] == stored[name]
        assert rows[0]["attributes"] == {"load": "fish"}

        tables = ("minutes", "transitions", "fence_events")
        awaited = {(f"ad:{kind}:{name}", table) for kind, name in ids.items() for table in tables}
        while awaited:
            for row in totals.rows(1):
                assert row["vehicle_id"] == "six-a"
                awaited.discard((row["resource"], row["table"]))


def test_a_late_fix_corrects_a_minute_and_retracts_an_event(service, second):
    town, start = (22.0, 22.0), (int(time.time()) // 60 - 5) * 60_000
    service.admin.post("/fences", json=circle("late-yard", 0, 0, 100, town).as_feature()).raise_for_status()

    def at(seconds, north_m):
        return live_fix("late", 0, north_m, town=town) | {"time": start + seconds * 1000}

    with Client(second, KEY) as client:
        client.subscribe("ad", resources={"deviceId": ["late"]}, tables=["minutes", "fence_events"])
        service.send(at(0, 300), at(40, 0))
        first = {row["table"]: row for row in client.rows_until(lambda row: row.get("count") == 2)}
        while "fence_events" not in first:
            first |= {row["table"]: row for row in client.rows(1)}
        service.send(at(30, 50))
        later = client.rows_until(lambda row: row.get("count") == 3)
        while len(events := [row for row in later if row["table"] == "fence_events"]) < 2:
            later += client.rows(1)
    assert first.keys() == {"minutes", "fence_events"}
    assert [e["event_id"] for e in events if e["retracted"]] == [first["fence_events"]["event_id"]]
    assert [e["time"][-7:] for e in events if not e["retracted"]] == ["30.000Z"]
    assert min(row["revision"] for row in later) > first["fence_events"]["revision"]


def test_downsampling_keeps_the_first_fix_of_each_interval_and_no_row_comes_twice(service, second):
    start = (int(time.time()) - 30) * 1000
    fixes = [
        live_fix(van, 0, town=(23.0, 23.0), tags=["rates"]) | {"time": start + 30 + 50 * n}
        for n in range(40)
        for van in ("rate-a", "rate-b")
    ]
    with Client(second, KEY) as client:
        resources = {"tagId": ["rates"], "deviceId": ["rate-a"]}
        rates = {client.subscribe(resources=resources, sampleRate=rate): rate for rate in (None, 1, 2, 5, 10)}
        service.send(*fixes[:26])
        service.rows("rate-b", "fixes", 13)
        service.send(*fixes[26:])
        for van in ("rate-a", "rate-b"):  # of two buckets, and a marker may overtake either
            service.rows(van, "fixes", 40)
        rows = rows_so_far(service, client)
    for subscription, rate in rates.items():
        for van in ("rate-a", "rate-b"):
            times = [r["time"] for r in rows if (r["subscriptionId"], r["vehicle_id"]) == (subscription, van)]
            offsets = [round(float(time[-7:-1]) * 1000 - start) % 60_000 for time in times]
            assert offsets == list(range(30, 2000, 1000 // rate if rate else 50))


def test_an_owner_gets_only_its_own_whatever_the_resource(service):
    town, labels = (24.0, 24.0), {"driver_id": "shared", "tags": ["shared"]}
    service.admin.post("/fences", json=circle("both", 0, 0, 500, town).as_feature()).raise_for_status()
    owners = ("north", "south")
    service.send(*(live_fix(f"of-{o}", 20, town=town, owner_id=o, **labels) for o in owners))
    spans = [service.rows(f"of-{owner}", "fixes", 1)[0]["span_id"] for owner in owners]
    let_earlier_rows_pass(service)
    ids = {"deviceId": ["of-north", "of-south"], "driverId": ["shared"], "fenceId": ["both"]}
    ids |= {"spanId": spans, "tagId": ["shared"], "userId": ["north"]}
    asks = [{"resources": {kind: names}} for kind, names in ids.items()]
    asks += [{"wholeFleet": True}, {"userId": "north"}]
    with Client(service.url, KEYS["north"]["key"]) as client:
        for theirs in ({"userId": "south"}, {"resources": {"userId": ["north", "south"]}}):
            assert client.ask({"action": "subscribe", "dataClass": "ts", **theirs})["status"] == 401
        of_fixes = [client.subscribe("ts", current=True, **ask) for ask in asks]
        awaited = {client.subscribe("ad", tables=["status_events"], **ask) for ask in asks}
        for owner in reversed(owners):
            status = {"type": "STATUS_CHANGE", "driverId": f"of-{owner}", "status": "BUSY"}
            status["timestamp"] = round(time.time() * 1000)
            service.send(live_fix(f"of-{owner}", 10, town=town, owner_id=owner, **labels), status)
            service.rows(f"of-{owner}", "fixes", 2)
        rows = rows_so_far(service, client)
    assert "of-south" not in {row["vehicle_id"] for row in rows}
    counts = Counter(row["subscriptionId"] for row in rows if row["vehicle_id"] == "of-north")
    assert counts == dict.fromkeys(of_fixes, 2) | dict.fromkeys(awaited, 1)


def test_current_positions_come_first_and_nothing_comes_after_unsubscribing(service, second):
    town = (25.0, 25.0)
    service.send(*(live_fix("now", s, s, town=town, tags=["now"], load=7) for s in (30, 20)))
    newest = service.rows("now", "fixes", 2)[1]
    let_earlier_rows_pass(service)
    with Client(second, KEY) as client:
        resources = {"tagId": ["now"], "deviceId": ["now"]}
        reply = client.ask(
            {"action": "subscribe", "dataClass": "ts", "current": True, "resources": resources}
        )
        frame = client.receive()
        assert (reply["current"], frame["current"]) == (1, True)
        assert [(row["time"], row["lat"], row["attributes"]) for row in frame["data"]] == [
            (newest["time"], newest["lat"], {"load": 7})
        ]
        service.send(live_fix("now", 10, town=town))
        assert client.receive()["data"][0].keys() == frame["data"][0].keys()
        leave = {"action": "unsubscribe", "requestId": "r", "subscriptionId": reply["subscriptionId"]}
        assert client.ask(leave) == client.ask(leave) == {"status": 200, "requestId": "r"}
        service.send(live_fix("now", 5, town=town))
        assert rows_so_far(service, client) == []


def test_rows_stop_when_the_token_expires(service, second):
    expiry = int(time.time()) + 15
    token = jwt.encode({"sub": "eve", "scope": "read", "owner": "brief", "exp": expiry}, SECRET)
    with Client(f"{second}/ws?token={token}", None) as client:
        client.subscribe(userId="brief")
        service.send(live_fix("brief", 0, town=(26.0, 26.0), owner_id="brief"))
        assert client.rows(1)[0]["resource"] == "ts:user:brief"
        with pytest.raises(ConnectionClosed, match=r"4401 .* the token has expired"):
            client.receive()
        assert time.time() >= expiry - 0.01


def test_a_client_that_does_not_read_gets_the_newest_and_holds_up_nobody(service, second):
    start, count, load = round(time.time() * 1000) - 60_000, 3000, "x" * 5000
    fixes = [live_fix("busy", 0, town=(27.0, 27.0), load=load) | {"time": start + n} for n in range(count)]
    with Client(second, KEY, max_queue=1) as slow, Client(second, KEY) as quick:
        for client in (slow, quick):
            client.subscribe(resources={"deviceId": ["busy"]})
        times = []
        for part in range(0, count, 500):
            service.send(*fixes[part : part + 500])
            times += [row["time"] for row in quick.rows(500)]
        assert times == sorted(set(times)) and len(times) == count

        frames = [slow.receive()]
        while frames[-1]["data"][-1]["time"] != times[-1]:
            frames.append(slow.receive())
    missed = sum(frame.get("missed", 0) for frame in frames)
    assert missed > 0
    assert missed + sum(len(frame["data"]) for frame in frames) == count


def test_a_gateway_that_is_killed_leaves_nothing_behind(service, tmp_path):
    server = redis.Redis.from_url(service.redis_url)
    with another_gateway(service, tmp_path) as (url, serve), Client(url, KEY) as doomed:
        doomed.subscribe(resources={"deviceId": ["kept", "lost"]})
        gateway = json.loads(server.get("ts:device:lost"))[0]["connectionId"].partition(".")[0]
        with Client(service.url, KEY) as survivor:
            kept = survivor.subscribe(resources={"deviceId": ["kept"]})
            serve.kill()

            def is_clean():
                assert server.keys(f"*{gateway}*") == []
                assert server.zscore("fleetstream:subscriptions:gateways", gateway) is None

            eventually(is_clean)
            assert server.get("ts:device:lost") is None
            (listener,) = json.loads(server.get("ts:device:kept"))
            assert listener["subscriptions"] == [{"id": kept, "sampleRate": None}]
            service.send(live_fix("kept", 0, town=(28.0, 28.0)))
            assert survivor.rows(1)[0]["vehicle_id"] == "kept"
