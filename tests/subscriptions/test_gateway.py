"""Requests, access and limits, over real websockets."""

import base64
import json
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from fleetstream.subscriptions.gateway_batches import Delivery, channel_of, gateway_of, pack_for_gateway
from testbed.redis import RedisServer, wait_until
from tests.subscriptions.world import KEY, both_caches, gateway, settings_for, token
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
VAN = {"action": "subscribe", "dataClass": "ts", "resources": {"deviceId": ["van"]}}


@pytest.fixture
def url(own_redis, store):
    with gateway(settings_for(own_redis)) as (url, _):
        yield url


def test_both_caches_have_their_documented_shape(url, store):
    with Client(url, token(sub="ann")) as client:
        (key,) = store.keys("$connection-id-*")
        assert json.loads(store.get(key))["subscriptions"] == []
        made = client.subscribe(sampleRate=5, resources={"deviceId": ["a", "a"], "driverId": ["b"]})
        record = json.loads(store.get(key))
        assert (f"$connection-id-{record['id']}", record["subscriberId"]) == (key, "ann")
        assert record["createdAt"] == pytest.approx(time.time() * 1000, abs=60_000)
        assert record["subscriptions"] == [
            {"id": made, "connectionId": record["id"], "resources": ["ts:device:a", "ts:athlete:b"]}
            | {"sampleRate": 5, "tables": ["fixes"]}
        ]
        route = {"id": made, "sampleRate": 5, "expiresAt": record["expiresAt"]}
        assert json.loads(store.get("ts:device:a")) == [
            {"connectionId": record["id"], "subscriptions": [route]}
        ]


def test_many_clients_on_two_gateways_never_erase_each_other(own_redis, store):
    def churn(client):
        chance, kept = random.Random(clients.index(client)), []
        for _ in range(15):
            kept.append(client.subscribe(resources={"deviceId": ["hot", *chance.sample("abcde", 2)]}))
            if chance.random() < 0.5:
                gone = kept.pop(chance.randrange(len(kept)))
                assert client.ask({"action": "unsubscribe", "subscriptionId": gone})["status"] == 200
        return kept

    with gateway(settings_for(own_redis)) as (one, counted), gateway(settings_for(own_redis)) as (two, _):
        clients = [Client(url, KEY) for url in (one, two) * 10]
        with ThreadPoolExecutor(20) as threads:
            kept = [made for its_own in threads.map(churn, clients) for made in its_own]
        assert counted.connections == 10
        assert clients[-1].ask({"action": "unsubscribe", "subscriptionId": kept[0]})["status"] == 200
        normalized, denormalized = both_caches(store)
        assert normalized == denormalized
        assert sorted(made for key, _, made, _ in normalized if key == "ts:device:hot") == sorted(kept)
        for client in clients:
            client.socket.close()
        wait_until(lambda: not store.keys("$connection-id-*"))
        assert counted.connections == 0
    assert store.keys() == ["fleetstream:subscriptions:version"]


def test_an_id_cannot_reach_another_key(url, store):
    with Client(url, KEY) as client:
        client.subscribe(resources={"userId": ["*", "a:b", "a%3Ab"]})
        client.subscribe(wholeFleet=True)
        assert sorted(store.keys("ts:*")) == ["ts:user:%2A", "ts:user:*", "ts:user:a%253Ab", "ts:user:a%3Ab"]


def test_a_bad_frame_is_told_all_that_is_wrong_and_the_connection_lives_on(url, store):
    many = {"requestId": "r", "dataClass": "x", "sampleRate": 3, "resources": {"car": [], "tagId": [""]}}
    frames = [
        (VAN | many | {"rate": 1}, ["dataClass", "sampleRate", "'car'", "resources.tagId", "'rate'"]),
        (VAN | {"dataClass": "ad", "sampleRate": 1, "tables": ["fixes"]}, ["ts only", "tables must"]),
        (VAN | {"sampleRate": True, "dataClass": [], "userId": 7}, ["sampleRate", "dataClass", "userId"]),
        (VAN | {"resources": {"deviceId": []}, "userId": "a"}, ["no id"]),
        (VAN | {"resources": None}, ["give resources"]),
        ({"action": "unsubscribe"}, ["subscriptionId"]),
        ({"action": {}, "requestId": []}, ["action", "requestId"]),
        *((text, ["JSON object"]) for text in ("", "[1]", "{", b"\xff", '{"a":"\\ud800"}', '{"a":' * 9000)),
        (" " * 70_000, ["the limit is 65,536"]),
    ]
    with Client(url, KEY) as client:
        for frame, complaints in frames:
            reply = client.ask(frame)
            assert reply["status"] == 400
            assert [words for words in complaints if words not in reply["errorMessage"]] == []
        assert client.ask(frames[0][0])["requestId"] == "r"
        assert store.keys("ts:*") == []
        assert client.ask(VAN)["status"] == 201
        with pytest.raises(ConnectionClosed):
            client.ask(" " * 2_000_000)


def test_limits_are_enforced(own_redis, store):
    limits = settings_for(own_redis, max_subscriptions=2, max_resources=3, max_requests_in_10s=5)
    three = VAN | {"resources": {"tagId": ["a", "b", "c"]}}
    with gateway(limits) as (url, _), Client(url, KEY) as client, Client(url, KEY) as other:
        replies = [client.ask(frame) for frame in (VAN, three, VAN, VAN, "{", VAN, "{")]
        assert [reply["status"] for reply in replies] == [201, 400, 201, 400, 400, 429, 429]
        assert "3 resources" in replies[1]["errorMessage"]
        assert "2 subscriptions" in replies[3]["errorMessage"]
        assert "no fan-out job" in other.ask(VAN)["warning"]
        assert store.keys("ts:*") == ["ts:device:van"]


def test_a_token_comes_in_a_header_the_query_or_a_protocol(url):
    as_protocol = ["fleetstream", "token." + base64.urlsafe_b64encode(KEY.encode()).decode().rstrip("=")]
    with Client(f"{url}/ws?token={KEY}", None) as one, Client(url, None, subprotocols=as_protocol) as two:
        assert one.ask(VAN)["status"] == two.ask(VAN)["status"] == 201
        assert two.socket.subprotocol == "fleetstream"
    for bad in (None, "wrong", token(-2), token(scope="ingest")):
        with pytest.raises(InvalidStatus, match="401"):
            Client(url, bad)


def test_a_client_too_slow_for_its_events_is_closed_with_the_reason(own_redis, store):
    limits = settings_for(own_redis, max_backlog_bytes=500_000)
    with gateway(limits) as (url, held), Client(url, KEY, max_queue=1) as client:
        client.subscribe("ad", wholeFleet=True)
        ((resource, connection, made, _),) = both_caches(store)[0]
        batch = pack_for_gateway(
            [Delivery(connection, made, resource, [0])], [(None, 0, b'"%b"' % (b"x" * 90_000))]
        )
        wait_until(lambda: store.publish(channel_of(gateway_of(connection)), batch) and not held.connections)
        with pytest.raises(ConnectionClosed, match=r"4408 .* too slow"):
            while True:
                client.receive()
        wait_until(lambda: both_caches(store) == ([], []))


def test_clients_are_told_when_redis_goes_and_served_when_it_is_back():
    with RedisServer() as server, gateway(settings_for(server)) as (url, _):
        with Client(url, KEY) as client:
            client.subscribe(wholeFleet=True)
            server.stop()
            with pytest.raises(ConnectionClosed, match=r"1013 .* rows may be missing"):
                client.receive()
        with (
            Client(url, KEY) as client,
            pytest.raises(ConnectionClosed, match=r"1013 .* Redis cannot be used"),
        ):
            client.receive()
        server.start()
        with Client(url, KEY) as client:
            assert client.ask(VAN)["status"] == 201
