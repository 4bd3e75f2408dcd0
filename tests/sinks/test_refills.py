"""Redis and OpenSearch are caches: what they lose or miss is written again from state, with no new fix."""

import json
import time
import uuid

import httpx
import pytest
import redis

from fleetstream.live import stale
from fleetstream.settings.load import load_settings
from fleetstream.sinks.condition import sink_levels, sink_problems
from testbed.process import HOST
from testbed.redis import RedisServer, wait_until
from testbed.relay import Relay
from tests.support.fleets import circle, fix
from tests.support.wired import WiredRun
from tests.upgrades.test_samples import Sample, restored

pytestmark = pytest.mark.slow
FENCES = [
    circle("depot", 0, 0, 80),
    circle("left", 0, 0, 80, vehicle_id="van-0"),
    circle("inside", 300, 0, 80, vehicle_id="van-1"),
    circle("ahead", 9000, 0, 80, vehicle_id="van-2"),
]


@pytest.fixture(autouse=True)
def few_at_once(monkeypatch):
    monkeypatch.setattr(stale, "_VEHICLES_AT_ONCE", 4)
    monkeypatch.setattr(stale, "_FENCES_AT_ONCE", 3)


@pytest.fixture
def server():
    with RedisServer() as server:
        yield server


def wired(folder, **flags):
    flags = {name.replace("__", "."): value for name, value in flags.items()}
    return WiredRun(
        load_settings(None, {"history.path": str(folder), "live.ttl": "60s", "live.catch_up": "2s"} | flags),
        FENCES,
    )


def settle(run):
    """One turn of the job waits for its stores for only so long."""

    def is_level():
        assert not any(feed.is_behind() or feed.in_flight for feed in run.destinations.view_feeds[0])

    run.until(is_level)


def drive(run):
    """Some vans fall silent, and some have a status or an owner."""
    for second, north_m in ((0, 0), (30, 150), (60, 300)):
        run.send(
            *(
                fix(
                    second,
                    north_m,
                    vehicle_id=f"van-{n}",
                    owner_id=f"firm-{n % 2}",
                    status="BUSY" if n % 3 else None,
                    attributes='{"load":3}',
                )
                for n in range(9)
            )
        )
    run.send(fix(70, vehicle_id="radio", status="IDLE", status_change=True) | {"lat": None, "lon": None})
    run.wait(50)
    run.send(*(fix(90, 310, vehicle_id=f"van-{n}", owner_id=f"firm-{n % 2}") for n in range(5)))
    run.wait(20)
    settle(run)


def contents(url):
    """All but our own bookkeeping."""
    found = {}
    with redis.Redis.from_url(url, decode_responses=True) as client:
        for key in client.scan_iter():
            if key.startswith(("driver:", "geofence:")) or key.endswith(
                ("fences", "fence-ids", "last-owners")
            ):
                is_hash = client.type(key) == "hash"
                found[key] = client.hgetall(key) if is_hash else client.zrange(key, 0, -1, withscores=True)
    return found


def holds(url, wanted):
    def check():
        assert contents(url) == wanted

    return check


@pytest.mark.parametrize("when_silent", ["offline", "remove"])
@pytest.mark.parametrize("while_the_job", ["runs", "is down"])
def test_an_emptied_redis_gets_positions_statuses_fences_and_owners(
    tmp_path, server, when_silent, while_the_job
):
    with wired(tmp_path, redis__url=server.url, live__when_silent=when_silent) as run:
        drive(run)
        before = contents(server.url)
        assert [before["geofence:location:status"][fence.id][0] for fence in FENCES] == list("0210")
        assert len(before["driver:loc:location"]) == 5
        if when_silent == "remove":
            assert before["{fleetstream}:last-owners"]["van-7"] == "firm-1"
        else:
            assert (
                json.loads(before["driver:loc:raw"]["van-7"]).items()
                >= {"status": "OFFLINE", "load": 3}.items()
            )
        server.call("FLUSHALL")
        if while_the_job == "is down":
            run.restore(run.checkpoint())
        run.until(holds(server.url, before))
        assert server.call("GET", "fleetstream:format") == b"1"


def test_a_restore_leaves_a_whole_redis_as_it_is(tmp_path, server):
    with wired(tmp_path, redis__url=server.url) as run, redis.Redis.from_url(server.url) as client:
        drive(run)
        before = contents(server.url)
        with client.pipeline() as watcher:
            watcher.watch("driver:loc:location", "driver:loc:ttls")
            run.restore(run.checkpoint())
            settle(run)
            watcher.multi()
            watcher.ping().execute()  # fails if an offline van was put back even for a moment
        assert contents(server.url) == before


def test_a_replica_that_was_behind_is_brought_up_to_date(tmp_path, server):
    with (
        Relay(server.port) as relay,
        RedisServer("--replicaof", HOST, server.port) as replica,
        wired(tmp_path, redis__url=f"redis://{HOST}:{relay.port}") as run,
    ):
        drive(run)
        wait_until(lambda: contents(replica.url) == contents(server.url))
        replica.call("REPLICAOF", "NO", "ONE")
        run.send(fix(120, 400, vehicle_id="van-1"))
        run.change_fence("ahead")
        settle(run)
        newest = contents(server.url)
        assert newest != contents(replica.url)
        relay.lead_to(replica.port)
        server.call("REPLICAOF", HOST, replica.port)
        run.until(holds(replica.url, newest))


def test_one_emptied_node_of_a_cluster_is_filled(tmp_path, redis_cluster):
    def vehicles():
        return [
            sorted(field for key in node.call("KEYS", "*:raw") for field in node.call("HKEYS", key))
            for node in primaries
        ]

    primaries = [node for node in redis_cluster if node.call("ROLE")[0] == b"master"]
    for node in primaries:
        node.call("FLUSHALL")
    with wired(tmp_path, redis__url=primaries[0].url, redis__layout="vehicle") as run:
        drive(run)
        before = vehicles()

        def is_whole():
            assert vehicles() == before

        for node in primaries:
            node.call("FLUSHALL")
            run.until(is_whole)
        assert sum(map(len, before)) == 9


def test_during_an_outage_only_the_stale_vehicles_are_noted(tmp_path, server):
    with (
        RedisServer() as twin,
        wired(tmp_path / "a", redis__url=server.url) as run,
        wired(tmp_path / "b", redis__url=twin.url) as undisturbed,
    ):
        for one in (run, undisturbed):
            drive(one)
        with server.stopped():
            for step in range(40):
                for one in (run, undisturbed):
                    one.send(*(fix(100 + 5 * step, 320 + 20 * step, vehicle_id=f"van-{n}") for n in range(3)))
                time.sleep(2.1 * (step == 0))
            for one in (run, undisturbed):
                one.change_fence("ahead")
            assert sink_levels(run.destinations, 0) == {"sink_stale_vehicles:Redis": 3}
            assert len(run.destinations.view_feeds[0][0].in_flight) == 1
            assert [problem.subject for problem in sink_problems(run.destinations)] == ["Redis"]
        settle(undisturbed)
        run.until(holds(server.url, contents(twin.url)))


def test_state_of_an_earlier_release_fills_an_empty_redis_and_spoils_no_fence(tmp_path, server):
    sample = Sample("bucket-2.zip", tmp_path)
    old = restored(tmp_path, sample)
    last = old.bucket._vehicles.rule_state
    settings = load_settings(
        None, sample.settings | {"history.path": str(tmp_path / "history"), "redis.url": server.url}
    )
    own = next(fence for fence in sample.fences if fence.vehicle_id)
    server.call("HSET", "geofence:location:status", own.id, "2,,")
    with WiredRun(settings, sample.fences) as run:
        run.now_ms = old.now_ms
        run.restore(old.checkpoint())
        settle(run)
    raws = {id_: json.loads(raw) for id_, raw in contents(server.url)["driver:loc:raw"].items()}
    assert {id_: raw["timestamp"] for id_, raw in raws.items()} == dict(
        zip(last.vehicle_ids, last.last_fix["time"], strict=True)
    )
    for id_, raw in raws.items():
        assert any(
            (row["vehicle_id"], row["time"], row.get("heading"))
            == (id_, raw["timestamp"], raw.get("heading"))
            for row in sample.sent
        )
    assert contents(server.url)["geofence:location:status"][own.id][0] in "12"


def documents(index):
    httpx.post(f"{index}/_refresh", trust_env=False, timeout=60)
    hits = (
        httpx.get(f"{index}/_search?size=100", trust_env=False, timeout=60)
        .json()
        .get("hits", {})
        .get("hits", [])
    )
    return {hit["_id"]: hit["_source"] | {"fleetstream": None} for hit in hits}


def test_a_deleted_index_is_made_and_filled(tmp_path, opensearch_server):
    index = f"{opensearch_server.url}/{(name := uuid.uuid4().hex)}"
    with wired(tmp_path, opensearch__url=opensearch_server.url, opensearch__index=name) as run:
        drive(run)

        def is_whole():
            assert documents(index) == before

        def has_all():
            found = documents(index)
            assert len(found) == 10
            assert not run.destinations.view_feeds[0][0].in_flight
            return found

        before = run.until(has_all)
        httpx.delete(index, trust_env=False, timeout=60).raise_for_status()
        run.until(is_whole)
        assert httpx.get(f"{index}/_mapping", trust_env=False, timeout=60).json()[name]["mappings"][
            "properties"
        ]["location"] == {"type": "geo_point"}


def test_a_document_loses_its_status_when_the_vehicle_changes_hands(tmp_path, opensearch_server):
    index = f"{opensearch_server.url}/{(name := uuid.uuid4().hex)}"

    def has(*wanted):
        assert [(each["owner_id"], each["status"]) for each in documents(index).values()] == [wanted]

    with wired(tmp_path, opensearch__url=opensearch_server.url, opensearch__index=name) as run:
        run.send(fix(0, owner_id="north", status="at the clinic"))
        run.until(lambda: has("north", "at the clinic"))
        run.send(fix(10, owner_id="south"))
        run.until(lambda: has("south", None))


def test_an_alias_with_no_index_to_write_to_loses_no_row(tmp_path, opensearch_server):
    url, name = opensearch_server.url, uuid.uuid4().hex

    def set_alias(writable):
        httpx.put(
            f"{url}/{name}-1/_alias/{name}", json={"is_write_index": writable}, trust_env=False, timeout=60
        ).raise_for_status()

    httpx.put(f"{url}/{name}-1", trust_env=False, timeout=60).raise_for_status()
    set_alias(False)
    with wired(tmp_path, opensearch__url=url, opensearch__index=name) as run:
        run.send(fix(0))

        def waits():
            assert ["no write index" in problem.cause for problem in sink_problems(run.destinations)] == [
                True
            ]

        def has_it():
            assert list(documents(f"{url}/{name}")) == ["van"]

        run.until(waits)
        set_alias(True)
        run.until(has_it)
        assert run.tables()["rejected"] == []
