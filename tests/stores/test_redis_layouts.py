"""What is in Redis, whichever way writes overtake one another, and on whichever nodes."""

import contextlib
import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import shapely
from pydantic import SecretStr

from fleetstream.clients.redis import Nodes
from fleetstream.errors import UserError
from fleetstream.locations.fleet import Fleet
from fleetstream.rules.geohash import BITS, Range
from fleetstream.runtime.embedded.redis import embedded_redis
from fleetstream.settings.load import Settings
from fleetstream.stores.redis.layouts import sharded_homes
from testbed.command import eventually
from testbed.process import HOST
from testbed.redis import RedisServer, cluster_of, wait_until
from tests.support.locations import LAYOUTS, WORLD, Service, now_ms
from tests.support.sink_rows import prepared, present

pytestmark = pytest.mark.slow
# Each in a prefix of its own.
A, B, C, POLE = ({"lat": lat, "lon": lon} for lat, lon in [(10, 10), (10, -10), (-10, 10), (89, 0)])


@pytest.fixture(params=["server", "cluster"])
def servers(request):
    get = request.getfixturevalue
    return get("redis_cluster")[:3] if request.param == "cluster" else [get("redis_server")]


def check_index_is_true(service):
    """Each live vehicle is in it once, where its home says, and no other is."""
    layout = service.stored.open(service.stored.marker().layout)
    entries = layout.read([Range(0, 2**BITS - 1)])
    homes = service.nodes.run([("ZRANGE", home.location, 0, -1, "WITHSCORES") for home in layout.homes])
    expected = list(itertools.chain(*homes))
    indexed = sorted(zip(entries[::2], entries[1::2], strict=True))
    assert indexed == sorted(zip(expected[::2], expected[1::2], strict=True))
    return len(indexed)


class Died(BaseException):
    pass


class Stepped:
    """A writer that makes one round trip with changes each time it is told to."""

    def __init__(self, service, pool, changes):
        self._store = prepared(redis=service.settings.redis, live=service.settings.live)
        self._waiting, self._allowed = threading.Semaphore(0), threading.Semaphore(0)
        self._dies = self.is_done = False
        run = self._store._nodes.run

        def stepped(commands, **options):
            if any(command[0] == "EVAL" for command in commands):
                self._waiting.release()
                assert self._allowed.acquire(timeout=60)
                if self._dies:
                    raise Died
            return run(commands, **options)

        self._store._nodes.run = stepped
        self._result = pool.submit(self._write, changes)
        self._waiting.acquire()

    def _write(self, changes):
        try:
            with contextlib.suppress(Died):
                self._store.write(changes)
        finally:
            self.is_done = True
            self._waiting.release()

    def step(self, dies=False):
        if not self.is_done:
            self._dies = dies
            self._allowed.release()
            self._waiting.acquire()
        if self.is_done:
            self._result.result()


@pytest.mark.parametrize("last", [C, A, POLE, None], ids=["on", "back", "to the pole", "silent"])
def test_two_writers_that_cross_prefixes_in_any_order_leave_one_entry(redis_server, last):
    service, now = Service([redis_server], layout="prefix"), now_ms()
    orders = list(itertools.combinations(range(8), 4))  # of two writers' four steps each
    with ThreadPoolExecutor(2) as pool:
        for number, turns in enumerate(orders):
            vehicle = {"vehicle_id": str(number)}
            service.write(positions=[vehicle | A | {"time": now}])
            newest = vehicle | {"time": now + 2}
            tables = {"positions": [newest | last]} if last else {"silent": [newest | {"since": now}]}
            first = Stepped(service, pool, present(1, positions=[vehicle | B | {"time": now + 1}]))
            second = Stepped(service, pool, present(2, **tables))
            for turn in range(8):
                (first if turn in turns else second).step()
                if number % 7 == 0:
                    assert service.ids("/rectangle", **WORLD).count(str(number)) <= 1
            assert first.is_done and second.is_done
    assert check_index_is_true(service) == (len(orders) if last in (A, C) else 0)
    found = [{"lat": v["latitude"], "lon": v["longitude"]} for v in service.found("/rectangle", **WORLD)]
    assert found == ([last] * len(orders) if last else [])
    assert redis_server.call("KEYS", "*:leaving") == []


@pytest.mark.parametrize("steps", [1, 2, 3])
@pytest.mark.parametrize("then", [B, C], ids=["the same write", "a later one"])
def test_the_next_write_ends_what_a_dead_writer_began(servers, steps, then):
    service, now = Service(servers, layout="prefix"), now_ms()
    service.write(positions=[A | {"time": now}])
    with ThreadPoolExecutor(1) as pool:
        writer = Stepped(service, pool, present(1, positions=[B | {"time": now + 1}]))
        for step in range(steps + 1):
            assert not writer.is_done
            writer.step(dies=step == steps)
    assert [v["longitude"] for v in service.found("/nearest", lat=0, long=0)] == [B["lon"]]
    assert service.ids("/query", lat=A["lat"], long=A["lon"], distance=1000) == []
    service.write(positions=[then | {"time": now + (1 if then is B else 2)}])
    assert check_index_is_true(service) == 1
    assert service.ids("/query", lat=then["lat"], long=then["lon"], distance=1) == ["v"]


def test_racing_writers_never_show_a_vehicle_twice(servers):
    service, now = Service(servers, layout="prefix"), now_ms()

    def race(writer):
        store, draw = (
            prepared(redis=service.settings.redis, live=service.settings.live),
            random.Random(writer),
        )
        for time in range(now + writer, now + 60, 3):
            rows = [{"vehicle_id": str(n), "time": time} | draw.choice([A, B, C]) for n in range(100)]
            store.write(present(1, positions=rows))

    with ThreadPoolExecutor(3) as pool:
        races = [pool.submit(race, writer) for writer in range(3)]
        while not all(running.done() for running in races):
            ids = service.ids("/nearest", lat=0, long=0, count=100)
            assert len(set(ids)) == len(ids)
    assert [running.result() for running in races] == [None] * 3
    assert check_index_is_true(service) == 100
    assert [v["timestamp"] for v in service.found("/rectangle", **WORLD)] == [now + 59] * 100


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_vehicle_on_the_edge_of_the_map_is_found_after_a_silence(redis_server, layout):
    service, now = Service([redis_server], layout=layout), now_ms()
    service.write(positions=[{"time": now, "lat": 85.05112878, "lon": 180.0}])
    service.write(silent=[{"time": now, "since": now}])
    assert check_index_is_true(service) == 0
    service.write(statuses=[{"status": "BACK", "status_time": now}])
    assert service.ids("/query", lat=85.05112878, long=-180, distance=1) == ["v"]


def test_existing_clients_can_search_the_default_layout(servers):
    service = Service(servers)
    service.place(A, B | {"vehicle_id": "w"})
    search = "GEOSEARCH", "driver:loc:location", "FROMLONLAT", 10, 10, "BYRADIUS", 5, "m"
    assert service.nodes.call(*search) == [b"v"]


def test_the_server_that_up_embeds_takes_the_prefix_layout(tmp_path):
    with embedded_redis(tmp_path) as url:
        service = Service([SimpleNamespace(url=url, call=Nodes(SecretStr(url)).call)], layout="prefix")
        for spot in (A, {"lat": 0.0, "lon": 0.0}, POLE, B):
            service.place(spot, *spread(300))
            assert service.ids("/query", lat=spot["lat"], long=spot["lon"], distance=1) == ["v"]
        assert check_index_is_true(service) == 301


def spread(count):
    draw = random.Random(7).uniform
    return [{"vehicle_id": f"v{n}", "lat": draw(40, 50), "lon": draw(0, 20)} for n in range(count)]


@pytest.mark.parametrize("layout", ["prefix", "vehicle"])
def test_shards_are_on_every_node_of_a_cluster(redis_cluster, layout):
    service = Service(redis_cluster[:3], layout=layout)
    service.place(*spread(300))
    pattern = "fleetstream:*:at:*" if layout == "prefix" else "*:location"
    counts = [
        sum(node.call("ZCARD", key) for key in node.call("KEYS", pattern)) for node in redis_cluster[:3]
    ]
    assert sum(counts) == 300 and min(counts) > 0
    assert f"a cluster, layout {layout}-8" in service.stores[0].check()


def test_a_slot_that_changes_node_is_followed(redis_cluster):
    primaries = redis_cluster[:3]
    service = Service(primaries, layout="vehicle")
    service.place(*spread(100))
    assert len(service.ids("/rectangle", **WORLD)) == 100
    key = service.stored.open("vehicle-8").homes[0].raw
    slot = primaries[0].call("CLUSTER", "KEYSLOT", key)
    source, target, _ = sorted(primaries, key=lambda node: -node.call("CLUSTER", "COUNTKEYSINSLOT", slot))
    source_name, target_name = (node.call("CLUSTER", "MYID") for node in (source, target))
    target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source_name)
    source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target_name)
    source.call(
        "MIGRATE", HOST, target.port, "", 0, 5000, "KEYS", *source.call("CLUSTER", "GETKEYSINSLOT", slot, 99)
    )
    assert len(service.ids("/rectangle", **WORLD)) == 100
    for node in (target, *primaries):
        node.call("CLUSTER", "SETSLOT", slot, "NODE", target_name)
    service.place(*spread(200))
    assert len(service.ids("/rectangle", **WORLD)) == 200


def searches_on(nodes):
    stats = (node.call("INFO", "commandstats") for node in nodes)
    names = [f"cmdstat_{name}" for name in ("zrangebyscore", "zcount", "hmget", "zmscore")]
    return sum(each.get(name, {"calls": 0})["calls"] for each in stats for name in names)


def check_reads_go_to(replicas, primaries, layout):
    service = Service(primaries, layout=layout, replica_url=replicas[0].url)
    service.place(*spread(200))

    def are_replicated():  # a replica that is loading its first copy gives a 503
        assert len(service.ids("/rectangle", **WORLD)) == 200

    eventually(are_replicated)
    before = searches_on(primaries)
    assert len(service.ids("/nearest", lat=45, long=10)) == 25
    assert service.found("/id/v7")["driverId"] == "v7"
    assert searches_on(primaries) == before
    return service


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cluster_is_read_from_its_replicas(redis_cluster, layout):
    check_reads_go_to(redis_cluster[3:], redis_cluster[:3], layout)


def test_a_server_is_read_from_its_replica_but_for_owners_and_fences(redis_server):
    with RedisServer("--replicaof", HOST, redis_server.port) as replica:
        service = check_reads_go_to([replica], [redis_server], "one-key")
        with pytest.raises(UserError, match="is a replica"):
            prepared(redis={"url": replica.url})
    assert service.ask("/id/v7").status_code == 503
    service.place({"owner_id": "acme"})
    service.add_fence("yard", shapely.box(0, 0, 1, 1))
    fleet = Fleet(service.settings)
    assert fleet.known_owners(["v"]) == ["acme"] and fleet.fences.get("yard")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_owners_and_fences_are_known_in_every_layout(servers, layout):
    service = Service(servers, layout=layout)
    service.place({"vehicle_id": "a", "owner_id": "acme"}, {"vehicle_id": "b", "owner_id": "rival"}, {})
    service.add_fence("yard", shapely.box(0, 0, 1, 1))
    fleet = Fleet(Settings(redis={"url": servers[0].url}))  # it learns the layout from Redis
    assert fleet.known_owners(["b", "v", "unknown", "a"]) == ["rival", "", None, "acme"]
    assert fleet.claim(["a", "b", "new"], "acme") == ["b"]
    assert fleet.fences.page(None, 5) == ([fleet.fences.get("yard")], None)


def test_a_cluster_that_loses_a_primary_is_a_503_and_then_carries_on():
    with cluster_of(3, with_replicas=True) as nodes:
        service = Service(nodes[:3], layout="vehicle")
        service.place(*spread(100))
        assert len(service.ids("/rectangle", **WORLD)) == 100
        nodes[0].stop()  # the one that redis.url names
        assert service.ask("/rectangle", **WORLD).status_code == 503
        nodes[3].call("CLUSTER", "FAILOVER", "TAKEOVER")
        service.place(*spread(200))
        wait_until(lambda: service.ask("/rectangle", **WORLD).status_code == 200)
        assert len(service.ids("/rectangle", **WORLD)) == 200


def test_a_shards_keys_keep_the_names_that_are_stored():
    parts = "location", "ttls", "raw", "status", "updated", "stamps", "removed", "polar"
    assert list(sharded_homes("vehicle-8", 8)[3]) == [f"{{fleetstream:vehicle-8:3}}:{part}" for part in parts]
