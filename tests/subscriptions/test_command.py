"""`fleetstream fanout` by itself, on Flink."""

import pytest

from fleetstream.live.rows import versioned
from fleetstream.subscriptions.backlog import STREAM, Backlog
from fleetstream.subscriptions.keyspace import Keyspace
from testbed.command import Running
from tests.subscriptions.world import KEY, fixes, gateway, settings_for
from tests.support.sockets import Client

pytestmark = pytest.mark.slow


def test_it_delivers_the_rows_that_waited_for_it_and_stops_cleanly(own_redis, store, tmp_path):
    rows = versioned([(fixes({"vehicle_id": "van"}), False)], 1)
    with gateway(settings_for(own_redis)) as (url, _), Client(url, KEY) as client:
        client.subscribe(wholeFleet=True)
        backlog = Backlog(Keyspace(settings_for(own_redis).redis))
        backlog.append({"fixes": rows})
        with Running(
            tmp_path / "log", "fanout", settings={"redis.url": own_redis.url, "job.parallelism": 2}
        ) as job:
            job.wait_for("Running")
            assert client.rows(1)[0]["vehicle_id"] == "van"
            names = [f"van-{n}" for n in range(20)]
            backlog.append({"fixes": versioned([(fixes(*({"vehicle_id": n} for n in names)), False)], 1)})
            assert sorted(row["vehicle_id"] for row in client.rows(20)) == sorted(names)
            assert len(store.keys(f"{STREAM}:*")) == 2
            job.interrupt()
            assert job.output().endswith("Stopped.\n")
