"""Subscriptions on a Redis cluster of three primaries with replicas."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosed

from fleetstream.clients.redis import Nodes
from fleetstream.live.erased import Erased
from fleetstream.live.orders import Erasure, Range
from fleetstream.settings.load import load_settings
from fleetstream.sources.fences.messages import put_message
from fleetstream.stores.redis.keys import FENCES
from fleetstream.subscriptions import fan_out
from fleetstream.subscriptions.manager import now_ms
from fleetstream.subscriptions.publisher import Publisher
from testbed.redis import cluster_of, is_whole, wait_until
from tests.subscriptions.world import (
    KEY,
    close,
    come_back,
    dropped,
    first_cursor,
    fixes,
    gateway,
    happen,
    job_of,
    routed,
    see,
    settings_for,
    until_cursor,
    work_until,
)
from tests.support.fleets import circle, fix
from tests.support.sink_rows import T0, prepared, present
from tests.support.sockets import Client

pytestmark = pytest.mark.slow


def home_of(nodes):
    """The primary that has the subscriptions' slot."""
    slot = nodes[0].call("CLUSTER", "KEYSLOT", "{fleetstream}")
    (port,) = [s[2][1] for s in nodes[0].call("CLUSTER", "SLOTS") if s[0] <= slot <= s[1]]
    return next(node for node in nodes if node.port == port)


def publish(publisher, *rows):
    publisher.see("fixes", fixes(*rows), False)
    publisher.release()


@pytest.fixture
def stranger(redis_cluster):
    """A primary that has none of the subscriptions' keys."""
    for primary in redis_cluster[:3]:
        primary.call("FLUSHALL")
    return next(node for node in redis_cluster[:3] if node is not home_of(redis_cluster))


@pytest.mark.parametrize(("version", "channels"), [("7.0.0", "SHARDCHANNELS"), ("6.2.0", "CHANNELS")])
def test_rows_are_matched_by_any_id_by_fence_and_by_what_other_nodes_hold(
    redis_cluster, stranger, monkeypatch, version, channels
):
    describe = Nodes.describe
    monkeypatch.setattr(Nodes, "describe", lambda nodes: describe(nodes) | {"redis_version": version})
    settings = load_settings(None, {"redis.url": stranger.url, "redis.layout": "vehicle"})
    names = ["{a}", "}b{", "c"]
    home, here = home_of(redis_cluster), {name: fix(0)[name] for name in ("lat", "lon")}
    home.call("HSET", FENCES.name, "depot", put_message(circle("depot", 0, 0, 100)))
    positions = [{"vehicle_id": name, "time": now_ms(), "driver_id": "ann"} for name in names]
    prepared(redis={"url": stranger.url, "layout": "vehicle"}).write(present(1, positions=positions))
    job = job_of(settings, 2)
    with gateway(settings) as (url, _), Client(url, KEY) as client:
        by_id = client.subscribe(resources={"deviceId": names}, current=True)
        assert sorted(row["vehicle_id"] for row in client.rows(3)) == sorted(names)
        by_fence = client.subscribe(resources={"fenceId": ["depot"]})
        by_driver = client.subscribe("ad", resources={"driverId": ["ann"]})
        assert home.call("EXISTS", "{fleetstream}:ts:device:{a}") and home.call("PUBSUB", channels)
        publisher = Publisher(settings.redis)
        publish(publisher, *({"vehicle_id": name} for name in names), {"vehicle_id": "inside"} | here)
        for name in names:
            see(publisher, f"of {name}", vehicle_id=name)
        close(publisher)
        work_until(job, lambda: routed(job) == 7)
        assert sorted((row["subscriptionId"], row["vehicle_id"]) for row in client.rows(7)) == sorted(
            [(by_fence, "inside"), *((made, name) for made in (by_id, by_driver) for name in names)]
        )
    wait_until(lambda: not home.call("KEYS", "*connection-id*") and not home.call("KEYS", "*:ts:*"))


def test_an_erased_event_leaves_the_journal_and_no_gap(stranger):
    with gateway(settings := settings_for(stranger)) as (url, _):
        cursor = first_cursor(url)
        happen(settings, "erased")
        happen(settings, "kept", vehicle_id="w")
        publisher = Publisher(settings.redis)
        publisher.erase(Erased([Erasure("order", T0 + 1, "v", (Range(0, T0 + 1),))])).result(30)
        close(publisher)
        assert come_back(url, cursor) == (["kept"], True)


def test_failovers_lose_no_event_and_clients_are_told_to_come_back(monkeypatch):
    monkeypatch.setattr(fan_out, "_CURSORS_EVERY_S", math.inf)  # the rows at the end have just one

    def resume(client, cursor):
        client.subscribe("ad", wholeFleet=True, since=cursor)
        return until_cursor(client)

    def is_replicated(primary, replica):
        written = primary.call("INFO", "replication")["master_repl_offset"]
        wait_until(lambda: replica.call("INFO", "replication")["master_repl_offset"] >= written)

    with cluster_of(3, with_replicas=True) as nodes:
        first = home_of(nodes)
        settings = settings_for(heir := nodes[nodes.index(first) + 3])
        with gateway(settings) as (url, _):
            cursor, publisher, job = first_cursor(url), Publisher(settings.redis), job_of(settings, 2)
            wait_until(lambda: first.call("SCARD", "{fleetstream}:subscriptions:journal-writers"))

            # A planned one leaves every connection open, to a node that is now a replica.
            with Client(url, KEY) as client:
                resume(client, cursor)
                heir.call("CLUSTER", "FAILOVER")
                with pytest.raises(ConnectionClosed, match="1013"):
                    client.receive()
            see(publisher, "after the first")
            wait_until(lambda: heir.call("XLEN", "{fleetstream}:subscriptions:journal") == 2)
            wait_until(lambda: first.call("INFO", "replication").get("master_link_status") == "up")
            wait_until(lambda: all(home_of([node, *nodes]) is heir and is_whole(node, 6) for node in nodes))

            # The node that dies is the one that `redis.url` names.
            with Client(url, KEY) as client:
                events, cursor = resume(client, cursor)
                assert events == ["after the first"]
                see(publisher, "before")
                work_until(job, lambda: heir.call("XLEN", "{fleetstream}:subscriptions:journal") == 3)
                is_replicated(heir, first)
                assert dropped(url) == {}
                heir.stop()
                with pytest.raises(ConnectionClosed, match="1013"):
                    while True:
                        client.receive()
            see(publisher, "meanwhile")
            wait_until(lambda: publisher._backlog.is_behind)
            first.call("CLUSTER", "FAILOVER", "TAKEOVER")
            wait_until(lambda: all(is_whole(node, 5) for node in nodes if node is not heir))
            wait_until(lambda: not publisher._journal.is_behind and not publisher._backlog.is_behind)

            with Client(url, KEY) as client:
                assert resume(client, cursor)[0] == ["before", "meanwhile"]
                assert dropped(url)["not_passed_on"] == 1
                client.subscribe(wholeFleet=True)
                before = routed(job[1:])
                publish(publisher, *({"vehicle_id": f"van-{n}"} for n in range(20)))
                see(publisher, "after")
                close(publisher)
                work_until(job, lambda: routed(job[1:]) > before)
                with ThreadPoolExecutor(1) as thread:
                    reading = thread.submit(client.rows, 22)
                    work_until(job, reading.done)
                tables = sorted(row["table"] for row in reading.result())
                assert tables == ["cursor", "fence_events", *["fixes"] * 20]
