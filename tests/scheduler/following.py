"""A schedule that follows a van. The live job's rules judge the fixes, with no Flink."""

from contextlib import contextmanager

from fleetstream.clients.redis import Nodes
from fleetstream.locations.in_redis import InRedis
from fleetstream.rules.geo import METRES_PER_DEGREE
from fleetstream.scheduler.tasks.queue import TaskQueue
from fleetstream.scheduler.tasks.worker import Worker
from fleetstream.scheduler.telemetry.actual_times import record_actual_times
from fleetstream.scheduler.telemetry.fences import send_fences
from fleetstream.scheduler.telemetry.late import raise_reroutes
from fleetstream.scheduler.telemetry.positions import record_positions
from fleetstream.settings.load import Settings
from fleetstream.sinks.destinations import prepare_sinks
from fleetstream.sources.fences.messages import read_fence_message
from tests.scheduler.world import at, clock_of
from tests.support.wired import WiredRun

VANS = [
    {"name": name, "hangar": hangar, "airborne": False} for name, hangar in (("van", "A"), ("spare", "D"))
]


class Following:
    """The van has a load from A to B, 2.8 km east, at 10:00."""

    def __init__(self, world, job, redis_client):
        self.world, self.job, self.redis = world, job, redis_client
        self.fleet = InRedis(Nodes(job.job_settings.redis.url), job.job_settings.redis)
        self.queue = TaskQueue(redis_client, world.settings, lambda: world.now)
        self.booked = world.book("A", "B", "10:00", "van")

    def report(self, clock, *metres_east, every_s=30):
        for nth, east_m in enumerate(metres_east):
            self.world.now = at(clock) + nth * every_s
            self.job.now_ms = max(self.job.now_ms, self.world.now * 1000)
            send_fences(self.world.store, self._change_fences)
            where = {"lat": 1e-5, "lon": east_m / METRES_PER_DEGREE}
            self.job.send({"vehicle_id": "van", "time": self.world.now * 1000, **where})
            self.job.until(self._is_in_redis)
            while record_actual_times(self.world.store, self.redis):
                pass
            record_positions(self.world.store, self.fleet)
            raise_reroutes(self.world.store, self.queue)
            while Worker(self.queue, self.world.new_store()).work():
                pass

    def leg(self):
        (leg,) = (plan for plan in self.world.plans() if not plan.deadhead)
        actual = (clock_of(time // 1000) for time in (leg.departed_ms, leg.arrived_ms) if time)
        return " ".join([self.world.vehicle_of([leg]), leg.status, *actual])

    def _change_fences(self, messages):
        for message in messages:
            self.job.change_fence(*read_fence_message(message))

    def _is_in_redis(self):
        assert str(self.world.now * 1000).encode() in self.fleet.raws([b"van"]).get(b"van", b"")
        assert not any(feed.in_flight for feed in self.job.destinations.log_feeds[0])


@contextmanager
def wired_job(redis_url, folder, **redis):
    settings = Settings(
        redis={"url": redis_url, **redis},
        history={"path": str(folder / "history")},
        scheduler={"follow_fleet": True},
    )
    prepare_sinks(settings, None)
    with WiredRun(settings) as job:
        yield job
