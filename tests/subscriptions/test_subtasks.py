"""The fan-out job with several subtasks."""

import pytest
import redis

from fleetstream.live.rows import versioned
from fleetstream.subscriptions import backlog, lease
from fleetstream.subscriptions.backlog import Backlog
from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.lease import Subtask
from fleetstream.subscriptions.routing import Router
from testbed.redis import wait_until
from tests.subscriptions.world import (
    KEY,
    fixes,
    happen,
    job_of,
    routed,
    times_by_vehicle,
    until_cursor,
    work_until,
)
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
VANS = [f"van-{n}" for n in range(1200)]


@pytest.fixture
def writer(settings):
    return Backlog(Keyspace(settings.redis))


def send(writer, *times):
    rows = fixes(*({"vehicle_id": name, "time": time} for time in times for name in VANS))
    writer.append({"fixes": versioned([(rows, False)], 1)})


def received(client, count):
    """For each vehicle, which must be the same, the milliseconds of its fixes."""
    times = times_by_vehicle(client.rows(count * len(VANS)))
    assert times.keys() == set(VANS)
    (same,) = set(map(tuple, times.values()))
    return list(same)


@pytest.mark.parametrize("parallelism", [2, 3, 7])
def test_each_has_a_like_share_and_order_and_sampling_hold(settings, url, writer, parallelism):
    job = job_of(settings, parallelism)
    with Client(url, KEY) as every, Client(url, KEY) as sampled:
        every.subscribe(wholeFleet=True)
        sampled.subscribe(wholeFleet=True, sampleRate=1)
        for count, times in enumerate([(0, 500), (900, 1000), (1500, 2100)], 1):
            send(writer, *times)
            work_until(job, lambda count=count: routed(job) == 2 * count * len(VANS))
        assert received(every, 6) == [0, 500, 900, 1000, 1500, 2100]
        assert received(sampled, 3) == [0, 1000, 2100]
    assert all(each.routed_rows == pytest.approx(routed(job) / parallelism, rel=0.2) for each in job)


def test_events_of_all_vehicles_keep_their_order_and_come_once(settings, url):
    job, ids = job_of(settings, 3), list("abcdef")
    with Client(url, KEY) as plain, Client(url, KEY) as resumable:
        plain.subscribe("ad", wholeFleet=True)
        resumable.subscribe("ad", wholeFleet=True, resumable=True)
        until_cursor(resumable)
        for name in ids:
            happen(settings, name, vehicle_id=name)
        work_until(job[::-1], lambda: routed(job) == len(ids))
        assert [row["event_id"] for row in plain.rows(len(ids))] == ids
        batches = [until_cursor(resumable) for _ in ids]
    assert [events for events, _ in batches] == [[name] for name in ids]


def test_rescales_with_rows_waiting_keep_each_row_and_its_order(settings, url, writer, store):
    with Client(url, KEY) as client:
        client.subscribe(wholeFleet=True)
        for time, parallelism in enumerate([4, 2, 3, 1]):
            send(writer, 2 * time)
            job = job_of(settings, parallelism)  # which has changed the layout, and delivered nothing
            send(writer, 2 * time + 1)
            if parallelism != 2:
                work_until(job[::-1], lambda: not any(map(store.xlen, store.keys(f"{backlog.STREAM}*"))))
            for subtask in job:
                subtask.close()
        assert received(client, 8) == list(range(8))
    assert not any(writer.dropped().values())
    assert store.keys(f"{backlog.STREAM}*") == [backlog.STREAM]


def test_a_subtask_that_dies_is_replaced_once_its_lease_ends(settings, url, writer, monkeypatch):
    def crash(*_):
        raise SystemExit

    first, dying = job_of(settings, 2)
    heir, stranger = FanOut(settings, Subtask("job", 1, 2)), FanOut(settings, Subtask("another", 1, 2))
    with Client(url, KEY) as client:
        client.subscribe(wholeFleet=True)
        send(writer, 0)
        heir.work(0.05)
        assert heir.routed_rows == 0
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(lease, "_LEASE_MS", 100)
            patch.setattr(Router, "_route", crash)
            work_until([dying], lambda: False)
        send(writer, 1)
        work_until([first, stranger, heir], lambda: routed([first, heir]) == 2 * len(VANS))
        assert (received(client, 2), stranger.routed_rows) == ([0, 1], 0)


def test_rows_that_leave_any_lane_undelivered_are_counted(settings, writer, store, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_ENTRIES", 1)
    job_of(settings, 3)
    send(writer, 0)
    send(writer, 1)
    for stream in store.keys(f"{backlog.STREAM}:*"):
        store.pexpire(stream, 1)
    wait_until(lambda: not store.keys(f"{backlog.STREAM}:*"))
    assert [writer.dropped()[cause] for cause in ("overflow", "expired")] == [len(VANS)] * 2


def test_what_a_live_job_of_an_earlier_release_writes_is_delivered(own_redis, settings, url):
    job = job_of(settings, 2)
    ((count, fields),) = backlog.entries_of("fixes", versioned([(fixes({"vehicle_id": "van"}), False)], 1))
    with Client(url, KEY) as client, redis.Redis.from_url(own_redis.url) as server:
        client.subscribe(wholeFleet=True)
        server.xadd("fleetstream:subscriptions:rows", {"count": count} | fields)
        work_until(job, lambda: routed(job))
        assert client.rows(1)[0]["vehicle_id"] == "van"
