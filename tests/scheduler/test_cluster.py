"""The scheduler on a Redis cluster of three primaries, each with a replica."""

import json
from contextlib import suppress

import pytest
from fastapi.testclient import TestClient
from redis import ResponseError

from fleetstream.scheduler.errors import Unavailable
from fleetstream.scheduler.planning.plans import Priority
from fleetstream.scheduler.tasks.queue import TaskQueue, connect
from fleetstream.scheduler.tasks.task import Cancel, Request
from fleetstream.settings.scheduler import SchedulerSettings
from fleetstream.settings.stores import RedisSettings
from testbed.process import HOST
from testbed.redis import cluster_of, is_whole, wait_until
from testbed.scheduler import eventually
from tests.scheduler.following import VANS, Following, wired_job
from tests.scheduler.service import scheduler
from tests.scheduler.world import network
from tests.support.office import office_app
from tests.support.service import KEY

pytestmark = pytest.mark.slow
REQUEST = Request(Cancel("7f6616d5-8c94-429f-bf8e-a504cba14a7d"), "ana", Priority.LOW)


@pytest.fixture
def primaries(redis_cluster):
    nodes = [node for node in redis_cluster if node.call("ROLE")[0] == b"master"]
    for node in nodes:
        node.call("FLUSHALL")
    return nodes


def holder(nodes):
    for node in nodes:
        with suppress(ResponseError):  # MOVED
            node.call("EXISTS", "{scheduler}:tasks")
            return node
    raise AssertionError("no node has the slot")


def stranger(nodes):
    return next(node for node in nodes if node is not holder(nodes))


def test_plans_follow_the_fleet(primaries, make_world, tmp_path):
    url = stranger(primaries).url
    with wired_job(url, tmp_path, layout="vehicle") as job, connect(RedisSettings(url=url)) as client:
        van = Following(make_world(network(VANS)), job, client)
        van.world.book("B", "C", "10:07", "van")
        van.report("10:00:30", 0, 200)
        assert [plan.status for plan in van.world.plans()][:2] == ["IN_FLIGHT", "READY"]
        van.report("10:04", 200)
        assert [told.split()[0] for told in van.world.told() if "=>" in told] == ["van", "spare"]
        van.report("10:06", 1500, 2800, every_s=120)
        assert van.world.plans()[0].arrived_ms == van.world.now * 1000


def test_every_way_in_works(primaries, tmp_path, sections):
    sections["redis"], home = {"url": stranger(primaries).url}, holder(primaries)
    rest = TestClient(office_app(tmp_path, **sections), headers={"X-API-Key": KEY})
    with scheduler(tmp_path, **sections) as grpc:
        assert rest.delete(f"/api/schedule/itineraries/{grpc.book()}").json()["status"] == "COMPLETE"
        cancel = {"cancel_itinerary": {"itinerary_id": grpc.book(), "user_id": "ana"}}
        for message in (json.dumps(cancel), json.dumps(cancel), "book me"):
            home.call("XADD", "{scheduler}:requests", "*", "message", message)
        eventually(lambda: home.call("XLEN", "{scheduler}:dead-letters") == 1)
        eventually(lambda: rest.get("/api/schedule/plans").json()["items"] == [])
    assert home.call("HGET", "{scheduler}:tasks", "counter") == b"4"
    TaskQueue(connect(RedisSettings(**sections["redis"])), SchedulerSettings()).add(REQUEST, 0)
    assert 'fleetstream_queued_tasks{priority="low"} 1.0' in rest.get("/metrics").text


def test_tasks_outlive_a_failover_and_a_move_of_their_slot():
    with cluster_of(3, with_replicas=True) as nodes, connect(RedisSettings(url=holder(nodes).url)) as client:
        queue, first = TaskQueue(client, SchedulerSettings()), holder(nodes)
        heir, other = nodes[nodes.index(first) + 3], stranger(nodes[:3])
        assert queue.add(REQUEST, 0).id == 1
        wait_until(lambda: heir.call("DBSIZE") == first.call("DBSIZE"))
        first.stop()
        with pytest.raises(Unavailable):
            queue.add(REQUEST, 0)
        heir.call("CLUSTER", "FAILOVER", "TAKEOVER")
        living = [node for node in nodes if node is not first]
        wait_until(lambda: all(is_whole(node, 5) for node in living))
        assert queue.add(REQUEST, 0).id == 2

        slot = heir.call("CLUSTER", "KEYSLOT", "{scheduler}")
        source, target = (node.call("CLUSTER", "MYID") for node in (heir, other))
        other.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source)
        heir.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target)
        for key in heir.call("KEYS", "*"):
            with pytest.raises(Unavailable):  # rather than a step on half of the keys
                queue.claim()
            heir.call("MIGRATE", HOST, other.port, key, 0, 60_000)
        for node in (other, heir):
            node.call("CLUSTER", "SETSLOT", slot, "NODE", target)
        wait_until(lambda: all(not owns(node, slot, heir) for node in living))
        assert queue.add(REQUEST, 0).id == 3
        assert [claim.task_id for claim in iter(queue.claim, None)] == [1, 2, 3]


def owns(witness, slot, node):
    ranges = witness.call("CLUSTER", "SLOTS")
    return any(first <= slot <= last and primary[1] == node.port for first, last, primary, *_ in ranges)
