"""A vehicle event has a driver only if it is a change of driver, and may have no position."""

import pytest

from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.publisher import Publisher
from testbed.redis import wait_until
from tests.subscriptions.world import KEY, gateway, settings_for, token, work_until
from tests.support.sink_rows import AWKWARD, T0, prepared, present, vehicle_events
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
GIVEN = vehicle_events()[:-1]
IDS = GIVEN["event_id"].to_pylist()


def deliver(settings):
    publisher, job = Publisher(settings.redis), FanOut(settings)
    publisher.see("vehicle_events", GIVEN.drop_columns(["revision", "retracted"]), False)
    publisher.release()
    publisher.close()
    wait_until(lambda: not publisher._thread.is_alive())
    work_until([job], lambda: job.routed_rows >= len(IDS))
    job.close()


def test_an_event_goes_by_its_own_driver_or_else_by_the_vehicles(own_redis, store):
    settings = settings_for(own_redis)
    prepared(redis={"url": own_redis.url}).write(present(1, positions=[{"time": T0, "driver_id": "now"}]))
    with gateway(settings) as (url, _), Client(url, KEY) as client:
        now, named = (client.subscribe("ad", resources={"driverId": [name]}) for name in ("now", AWKWARD))
        deliver(settings)
        found = {row["event_id"]: row["subscriptionId"] for row in client.rows(len(IDS))}
    assert found == dict.fromkeys(IDS, now) | {"e1": named}


def test_the_owner_of_a_removed_vehicle_hears_that_its_trip_has_ended(own_redis, store):
    settings = settings_for(own_redis)
    sink = prepared(redis={"url": own_redis.url}, live={"when_silent": "remove"})
    sink.write(present(1, positions=[{"time": T0, "owner_id": "north"}], silent=[{"since": T0, "time": T0}]))
    assert store.hget("driver:loc:raw", "v") is None
    with gateway(settings) as (url, _), Client(url, token(owner="north")) as client:
        client.subscribe("ad", wholeFleet=True)
        deliver(settings)
        assert sorted(row["event_id"] for row in client.rows(len(IDS))) == IDS
