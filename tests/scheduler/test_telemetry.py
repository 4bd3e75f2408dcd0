"""Fences out, their events back through the sink, and reroutes for late vehicles."""

import json

import pyarrow as pa
import pytest

from fleetstream.errors import UserError
from fleetstream.rules.fence_events import ENTER, EXIT
from fleetstream.rules.schema import TIME
from fleetstream.scheduler.errors import Unavailable
from fleetstream.scheduler.streams.configured import fences_to_broker
from fleetstream.scheduler.tasks.queue import TaskQueue
from fleetstream.scheduler.tasks.task import Cancel, Rationale
from fleetstream.scheduler.tasks.worker import Worker
from fleetstream.scheduler.telemetry.actual_times import record_actual_times
from fleetstream.scheduler.telemetry.fences import fence_id, send_fences
from fleetstream.scheduler.telemetry.late import raise_reroutes
from fleetstream.settings.load import Settings
from fleetstream.sinks.configured import row_sinks
from fleetstream.sources.fences.messages import read_fence_message
from testbed.scheduler import eventually
from tests.scheduler.audit import audit
from tests.scheduler.service import scheduler
from tests.scheduler.world import at, clock_of, network
from tests.support.brokers import consume

pytestmark = pytest.mark.slow
TWO = network([{"name": "v1", "hangar": "A"}, {"name": "v2", "hangar": "D"}])


@pytest.fixture
def world(make_world, database):
    return make_world(TWO, database)


@pytest.fixture
def see(world, redis_server, redis_client):
    (sink,) = row_sinks(Settings(redis={"url": redis_server.url}, scheduler={"follow_fleet": True}))

    def see(plan, end, kind, clock, **changes):
        row = {"event_id": f"{plan.id}{end}{kind}{clock}", "fence_id": fence_id(plan.id, end), "type": kind}
        row |= {
            "initial": False,
            "reason": "left" if kind == EXIT else None,
            "revision": 1,
            "retracted": False,
        }
        table = pa.Table.from_pylist([row | changes]).append_column(
            "time", pa.array([at(clock) * 1000], TIME)
        )
        sink.write({"fence_events": table})
        record_actual_times(world.store, redis_client)
        assert redis_client.xlen("scheduler:fence-events") == 0
        now = next(one for one in world.plans() if one.id == plan.id)
        return now.status, *(time and clock_of(time // 1000) for time in (now.departed_ms, now.arrived_ms))

    return see


def sent(world):
    messages = []
    send_fences(world.store, messages.extend)
    return dict(map(read_fence_message, messages))


def test_a_booked_leg_has_a_fence_at_each_end_until_it_is_cancelled_or_long_over(world):
    booked = world.book("A", "B", "10:00", "v1")
    fences, leg = sent(world), world.plans()[0]
    assert (len(fences), sent(world)) == (4, {})
    target = fences[fence_id(leg.id, "target")].as_feature()
    assert tuple(target["geometry"]["coordinates"]) == leg.path[-1][:2]
    assert (target["properties"]["vehicle_id"], target["properties"]["radius"]) == ("v1", 50)
    world.do(Cancel(booked))
    assert sent(world) == dict.fromkeys(fences)

    world.book("A", "B", "10:00", "v1")
    fences, world.now = sent(world), at("14:00")
    assert (len(fences), sent(world)) == (4, dict.fromkeys(fences))


def test_fences_that_could_not_be_sent_are_sent_later(world):
    def down(_):
        raise Unavailable

    world.book("A", "B", "10:00", "v1")
    with pytest.raises(Unavailable):
        send_fences(world.store, down)
    assert len(sent(world)) == 4


def test_leaving_and_arriving_move_the_status_and_a_retraction_moves_it_back(world, see):
    world.book("A", "B", "10:00", "v1")
    leg = world.plans()[0]
    assert see(leg, "origin", ENTER, "09:50", fence_id="a fence of the user's") == ("READY", None, None)
    assert see(leg, "origin", ENTER, "09:50", initial=True) == ("BOARDING", None, None)
    assert see(leg, "origin", EXIT, "09:55", reason="expired") == ("BOARDING", None, None)
    assert see(leg, "origin", EXIT, "10:02") == ("IN_FLIGHT", "10:02", None)
    for _ in range(2):
        assert see(leg, "target", ENTER, "10:08") == ("FINISHED", "10:02", "10:08")
    assert see(leg, "target", ENTER, "10:08", revision=2, retracted=True) == ("IN_FLIGHT", "10:02", None)
    assert see(leg, "target", ENTER, "10:08") == ("IN_FLIGHT", "10:02", None)


def test_an_arrival_may_be_told_before_the_departure(world, see):
    world.book("A", "B", "10:00", "v1")
    leg = world.plans()[0]
    assert see(leg, "target", ENTER, "10:08") == ("FINISHED", None, "10:08")
    assert see(leg, "origin", EXIT, "10:02") == ("FINISHED", "10:02", "10:08")


@pytest.fixture
def queue(world, see, redis_client):
    """v1 has left A on time, and is to take a load on from B at 10:10."""
    world.book("A", "B", "10:00", "v1")
    world.book("B", "C", "10:10", "v1")
    see(world.plans()[0], "origin", EXIT, "10:01")
    return TaskQueue(redis_client, world.settings, lambda: world.now)


def test_a_vehicle_that_will_miss_its_next_leg_raises_one_reroute_of_high_priority(
    world, queue, redis_client
):
    world.now = at("10:10")
    raise_reroutes(world.store, queue)
    assert redis_client.zcard("scheduler:high") == 0
    world.now = at("10:12")
    for _ in range(2):
        raise_reroutes(world.store, queue)
    assert redis_client.zcard("scheduler:high") == 1
    Worker(queue, world.store).work()
    assert queue.get(1).status == "COMPLETE"
    assert [world.vehicle_of([plan]) for plan in world.plans() if not plan.deadhead] == ["v1", "v2"]
    audit(world.store.network(), world.plans())


def test_a_vehicle_that_turns_out_to_be_on_time_keeps_its_leg(world, queue, see):
    world.now = at("10:12")
    raise_reroutes(world.store, queue)
    see(world.plans()[0], "target", ENTER, "10:06")
    before = world.told()
    Worker(queue, world.store).work()
    assert queue.get(1).outcome == (Rationale.INVALID_ACTION, None, "the vehicle is no longer late")
    assert world.told() == before


def test_fences_reach_a_job_elsewhere_through_kafka(tmp_path, sections, kafka_server):
    kafka = {"bootstrap_servers": kafka_server.bootstrap_servers, "fences_topic": "scheduler-fences"}
    with scheduler(tmp_path, fences_to_broker(Settings(kafka=kafka)), **sections) as client:
        client.book()
        eventually(lambda: len(consume(kafka_server, "scheduler-fences")) == 4)
    messages = consume(kafka_server, "scheduler-fences")
    assert len({read_fence_message(json.dumps(message).encode())[1].id for message in messages}) == 4
    # Compaction keeps the last of each key.
    keys = consume(kafka_server, "scheduler-fences", lambda record: record.key().decode())
    assert keys == [message["id"] for message in messages]


@pytest.mark.parametrize(
    ("part", "missing"), [(row_sinks, "redis.url"), (fences_to_broker, "kafka.fences_topic")]
)
def test_what_following_the_fleet_needs_is_named(part, missing):
    with pytest.raises(UserError, match=f"follow_fleet needs {missing}"):
        part(Settings(scheduler={"follow_fleet": True}))
