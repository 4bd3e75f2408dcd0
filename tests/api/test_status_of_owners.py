"""A status is its sender's, though the stores keep it with the vehicle's last position."""

import pytest
import redis

from fleetstream.live.orders import Assignment
from tests.support.dispatch import Dispatch, client_of
from tests.support.fleets import fix
from tests.support.live import LiveRun
from tests.support.locations import now_ms
from tests.support.service import KEYS

pytestmark = pytest.mark.slow


def van(seconds_ago, **fields):
    return fix(0, vehicle_id="van", **fields) | {"time": now_ms() - 1000 * seconds_ago}


def status_for(owner, dispatch):
    with client_of(dispatch.url, KEYS[owner]["key"]) as client:
        return client.get("/geotracking/driver-location/id/van").raise_for_status().json()["status"]


def test_the_new_owner_does_not_get_the_old_ones_status(redis_server, tmp_path):
    with Dispatch(redis_server, tmp_path) as dispatch, redis.Redis.from_url(redis_server.url) as store:
        dispatch.send(van(60, owner_id="north", status="at the clinic"))
        assert status_for("north", dispatch) == "at the clinic"
        dispatch.send(van(50, owner_id="south"))
        assert (status_for("south", dispatch), store.hget("driver:stat:status", "van")) == (None, None)


def test_nor_the_old_owner_the_new_ones(redis_server, tmp_path):
    with Dispatch(redis_server, tmp_path) as dispatch:
        dispatch.send(van(60, owner_id="north"))
        dispatch.run.bucket.orders.note([Assignment("order", now_ms(), "van", now_ms() - 55_000, "south")])
        dispatch.send(van(50, status="at the clinic") | {"lat": None, "lon": None, "status_change": True})
        assert status_for("north", dispatch) is None
        dispatch.send(van(40))
        assert status_for("south", dispatch) == "at the clinic"


def test_nor_is_it_announced_when_the_vehicle_is_heard_again(tmp_path):
    run = LiveRun(tmp_path, ttl="10s")
    run.send(fix(0, owner_id="north", status="at the clinic"))
    run.wait(60)
    run.send(fix(60, owner_id="south"))
    events = sorted(run.tables()["status_events"], key=lambda event: event["time"])
    assert [event["status"] for event in events] == ["OFFLINE", "ONLINE"]
