"""A small fleet's fortnight, with a change of the clocks in it, written as the live job writes it."""

import random
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from fleetstream.rules.settings import RuleSettings
from fleetstream.settings.load import Settings
from fleetstream.sinks.configured import live_stores
from fleetstream.stores.history.writer import write_rows
from testbed.redis import RedisServer
from tests.support.fleets import START, circle
from tests.support.journeys import Journey
from tests.support.live import LiveRun

ZONE = "Europe/Zagreb"  # whose clocks go forward on 30 March 2025
BEGINS_MS = round(datetime(2025, 3, 20, tzinfo=UTC).timestamp() * 1000)
RULES = RuleSettings(speed_limit_kmh=80)
DEPOT = "Depot <b>Žitnjak</b>"
FENCES = [
    circle("f-1", 0, 0, 300, name=DEPOT),
    circle("town", 0, 0, 15_000),
    circle("f-2", 0, 20_000, 300, name="=Mill"),
    circle("scheduler::1::target", 0, 20_000, 100, name="mill (drop-off)"),
]
ODD_NAME = '=HYPERLINK("x"),\n<img src=x>'


class Shifts(Journey):
    def at(self, day, hour):
        """Silent until then, counted from the beginning."""
        return self.silence((day * 86_400 + hour * 3600 - self.seconds) / 60)

    def errand(self, kmh=60):
        """To the mill, 20 km east, and back."""
        self.stand(5, ignition=True).drive(20, kmh, ignition=True).stand(30, ignition=False)
        for _ in range(round(20 / 60 * 3600 / self.every_s)):
            self.silence(self.every_s / 60, -self.every_s / 60).report(60, ignition=True)
        return self.stand(15, ignition=False)


def fixes():
    commuter, night, always_on, odd, gone = (Shifts(every_s=60) for _ in range(5))
    for day in (0, 1, 7, 8, 11, 12, 18):
        commuter.at(day, 7).errand(100 if day == 8 else 60)
    for day in (6, 7, 9, 10, 13):
        night.at(day, 22.7 if day < 10 else 21.7).errand()  # on the road at midnight
    for _ in range(3):
        always_on.stand(5 * 24 * 60, every_s=540, ignition=False).errand(120)
    odd.at(9, 10).errand()
    gone.at(7, 10).stand(15).drive(10, 100)
    fleet = {
        "commuter": (commuter, "north", ["day"]),
        "007": (night, "north", ["night", "cold"]),
        "always on": (always_on, "south", ["cold"]),
        ODD_NAME: (odd, "south", None),
        "gone": (gone, "south", ["cold"]),
    }
    return [
        row | {"vehicle_id": name, "time": row["time"] - START + BEGINS_MS, "owner_id": owner, "tags": tags}
        for name, (journey, owner, tags) in fleet.items()
        for row in journey.rows
    ]


def write_fortnight(path):
    """Some fixes come late, so that the history has corrections. Gives the run, and what it wrote."""
    run, rows = LiveRun(path, RULES, FENCES, BEGINS_MS + 20 * 86_400_000, correction_horizon="30d"), fixes()
    run.wait(20)
    late, batches = set(random.Random(1).sample(range(len(rows)), 40)), []
    for is_late in (False, True):
        run.send(*(row for nth, row in enumerate(rows) if (nth in late) == is_late))
        run.wait(250 if is_late else 40)
        batches.append(run.bucket.drain(run.now_ms))
        write_rows(run.folder, batches[-1])
    return run, batches


@pytest.fixture(scope="session")
def fortnight(tmp_path_factory):
    """`sections` are the settings that lead to its history and its Redis."""
    run, batches = write_fortnight(tmp_path_factory.mktemp("history"))
    with RedisServer() as server:
        sections = {"history": {"path": str(run.path)}, "redis": {"url": server.url}}
        (store,) = live_stores(Settings(**sections))
        store.prepare()
        for present in run.presents:
            store.write(present)
        yield SimpleNamespace(sections=sections, batches=batches)
