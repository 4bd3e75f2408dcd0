"""From fixes posted to a real `fleetstream up`, through Flink's fences, to a reroute."""

import json
import re
import time

import grpc
import httpx
import pytest
import redis

from fleetstream.rules.geo import METRES_PER_DEGREE
from testbed.command import Running
from testbed.process import free_port
from testbed.redis import wait_until
from testbed.scheduler import COMPLETE, KEY, Client, place
from tests.support.commands import fleetstream
from tests.support.settled import BRISK

pytestmark = pytest.mark.slow
# A leg takes 10 s.
NETWORK = {
    "vertiports": [
        place(name, east_m, 1000) for name, east_m in {"A": 0, "B": 300, "C": 600, "D": 900}.items()
    ],
    "vehicles": [
        {"name": name, "hangar": hangar, "airborne": False, "speed_kmh": 108}
        for name, hangar in {"late van": "A", "spare van": "D"}.items()
    ],
}
QUICK = {"notice": "1s", "loading": "1s", "unloading": "1s", "leg_overhead": "0s", "late_after": "2s"}


def test_a_late_van_loses_its_next_leg_to_another(tmp_path):
    (network := tmp_path / "network.json").write_text(json.dumps(NETWORK))
    folder, port = tmp_path / "my fleet", free_port()
    settings = BRISK | {f"scheduler.{name}": value for name, value in QUICK.items()} | {"api_key": KEY}

    def legs():
        shown = fleetstream("scheduler", "show", "--json", "--dir", folder).stdout
        return [plan for plan in map(json.loads, shown.splitlines()) if not plan["deadhead"]]

    def drive(*metres_east, van="late van"):
        for metres in metres_east:
            where = {"lat": 1000 / METRES_PER_DEGREE, "lon": metres / METRES_PER_DEGREE}
            fix = {"vehicle_id": van, "time": round(time.time() * 1000), **where}
            url, key = f"http://127.0.0.1:{port}/api/ingest", {"X-API-Key": KEY}
            httpx.post(url, json=fix, headers=key, trust_env=False, timeout=60).raise_for_status()
            time.sleep(1)

    with Running(tmp_path / "log", "up", "--dir", folder, "--port", port, settings=settings) as up:
        up.wait_for("The scheduler is at")
        fleetstream("scheduler", "load", network, "--dir", folder)
        address = re.search(r"The scheduler is at (\S+:\d+)", up.output())[1]
        with (
            grpc.insecure_channel(address) as channel,
            redis.Redis.from_url((folder / "redis" / "url").read_text()) as tasks,
        ):
            drive(0, van="bystander")  # the plans leave the job no time to warm up
            wait_until(lambda: tasks.hexists("driver:loc:raw", "bystander"), 120)
            client = Client(channel)
            first, second = client.book("A", "B", in_s=5), client.book("B", "C", in_s=18)
            drive(0, 0, 0, 0, 0, 0, 30, 60, 90, 120, 150)
            deadline = time.monotonic() + 90
            while tasks.hget("scheduler:tasks:3", "status") in (None, b"QUEUED"):
                assert time.monotonic() < deadline, legs()
                drive(150)
            assert tasks.hmget("scheduler:tasks:3", "type", "priority", "itinerary_id") == [
                b"REROUTE",
                b"HIGH",
                second.encode(),
            ]
            reroute = client.call("getTaskStatus", task_id=3).task_metadata
            assert reroute.status == COMPLETE, reroute
        assert [(leg["itinerary_id"], leg["vehicle"], leg["status"]) for leg in legs()] == [
            (first, "late van", "IN_FLIGHT"),
            (reroute.result, "spare van", "READY"),
        ]

        drive(180, 210, 240, 270, 300)
        while (leg := legs()[0])["status"] != "FINISHED":
            assert time.monotonic() < deadline + 60, leg
            drive(300)
        assert leg["departure"] < leg["actual_departure"] < leg["arrival"] < leg["actual_arrival"]
        up.interrupt()
        assert "gRPC" not in up.output()  # its own log lines mean nothing to a user
