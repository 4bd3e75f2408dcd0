"""The whole API on loopback, with real Redis, a real history and the job's bucket, but no Flink."""

import json
import threading
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx

from fleetstream.api.app import create_app
from fleetstream.api.routes import all_routes
from fleetstream.api.server import http_address, listen, serving
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sinks.configured import live_stores
from fleetstream.sources.fences.messages import read_fence_message
from tests.support.fleets import START, circle
from tests.support.journeys import Journey
from tests.support.live import LiveRun
from tests.support.locations import now_ms
from tests.support.service import KEY, KEYS
from tests.support.sink_rows import present

TEXT = "<img src=x>"
MORNING = (datetime.now(UTC) - timedelta(days=2)).replace(hour=8, minute=0, second=0, microsecond=0)
DAY = {"from": f"{MORNING:%F}", "to": f"{MORNING + timedelta(days=1):%F}"}


class Dispatch(ExitStack):
    def __init__(self, redis_server, folder, **api):
        """Starts with nothing stored."""
        super().__init__()
        redis_server.call("FLUSHALL")
        self.settings = Settings(
            redis={"url": redis_server.url},
            history={"path": str(folder)},
            live={"ttl": "1h"},
            api={"keys": list(KEYS.values())} | api,
        )
        self.run, self._one_change = LiveRun(folder, now_ms=now_ms(), ttl="1h"), threading.Lock()
        (self.store,) = live_stores(self.settings)
        self.store.prepare()
        self.url = self.serve()
        self.client = self.enter_context(client_of(self.url))

    def serve(self, **api):
        """The address of one more service on the same stores."""
        settings = self.settings.model_copy(update={"api": self.settings.api.model_copy(update=api)})
        listener = self.enter_context(listen("127.0.0.1", 0))
        routes = all_routes(settings, Rulebook(), self._take_fences)
        self.enter_context(serving(create_app(settings, KEY, lambda: True, routes), listener))
        return http_address(listener)

    def send(self, *rows):
        self._change(self.run.send, *rows)

    def wait(self, seconds):
        """By the job's clock."""
        self._change(self.run.wait, seconds)

    def add_fences(self, *fences):
        for fence in fences:
            self._change(self.run.change_fence, fence.id, fence)

    def place(self, *vehicles):
        """In Redis alone, which is quicker for a large fleet."""
        assert self.store.write(present(1, positions=vehicles)) == []

    def get(self, path, **query):
        reply = self.client.get(path, params=query)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def _take_fences(self, _channel, messages):
        for _, message in messages:
            self._change(self.run.change_fence, *read_fence_message(message))

    def _change(self, change, *given):
        with self._one_change:
            self.run.now_ms = max(self.run.now_ms, now_ms())
            change(*given)
            self.run.flush()
            while self.run.presents:
                assert self.store.write(self.run.presents.pop(0)) == []


def client_of(url, key=KEY):
    return httpx.Client(base_url=f"{url}/api", headers={"X-API-Key": key}, trust_env=False, timeout=60)


def errands(dispatch, van, town, **labels):
    """Two days ago, in UTC, with the tracker heard every 10 s:

    08:00  stands at the depot             09:16  ann is relieved by bob, who drives 3 km at 90 km/h
    08:15  drives 6 km, with an alarm             through a zone where 50 is allowed
    08:21  stands in no fence, and from    09:18  parks in the yard, which lies in that zone
           08:36 is not heard for 30 min   09:38  is heard for the last time
    """
    dispatch.add_fences(
        circle(f"depot of {van}", 0, 0, 60, town),
        circle(f"zone of {van}", 0, 9000, 2000, town, speed_limit_kmh=50),
        circle(f"y-{van}", 0, 9000, 100, town, name=f"{TEXT} yard"),
    )
    day, ann, bob = Journey(town=town), {"driver_id": "ann"}, {"driver_id": "bob"}
    day.report(0, ignition=False, **ann).stand(15, ignition=False, **ann).drive(6, ignition=True, **ann)
    day.rows[-18]["attributes"] = json.dumps({"alarm": TEXT}, separators=(",", ":"))
    day.stand(15, ignition=False, **ann).silence(30).stand(10, ignition=False, **ann)
    day.drive(3, 90, ignition=True, **bob)
    day.stand(20, ignition=False, attributes=json.dumps({"fuel": 41.5, "odometer_m": 160_934.4}), **bob)
    shift_ms = round(MORNING.timestamp() * 1000) - START
    dispatch.send(*(row | labels | {"vehicle_id": van, "time": row["time"] + shift_ms} for row in day.rows))
