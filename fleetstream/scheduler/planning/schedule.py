"""The plans that stand, arranged by vehicle, by pad and in the air."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, takewhile
from operator import attrgetter, itemgetter
from typing import NamedTuple

from fleetstream.scheduler.planning.network import Network
from fleetstream.scheduler.planning.plans import Plan, PlanStatus
from fleetstream.scheduler.planning.traffic import Traffic
from fleetstream.settings.scheduler import SchedulerSettings

Hold = tuple[int, int, str]  # from, until, and the vehicle


class Position(NamedTuple):
    """Where a vehicle was last seen."""

    time_ms: int
    lat: float
    lon: float


class Schedule:
    def __init__(self, network: Network, settings: SchedulerSettings) -> None:
        self.network, self.settings = network, settings
        self.plans: dict[str, Plan] = {}
        self.of_vehicle: defaultdict[str, list[Plan]] = defaultdict(list)  # in order of time
        self.positions: dict[str, Position] = {}  # by vehicle
        self.traffic = Traffic()
        self._holds: defaultdict[str, list[Hold]] = defaultdict(list)
        self._changes: list[tuple[Plan | None, Plan]] | None = None

    def put(self, plan: Plan) -> None:
        """Adds a plan or replaces the one with its id. A cancelled plan takes up no room."""
        before = self._remove(plan.id)
        if self._changes is not None:
            self._changes.append((before, plan))
        if plan.status is not PlanStatus.CANCELLED:
            self._add(plan)

    def holds(self, pad_id: str, since: int, until: int) -> Iterator[Hold]:
        holds = self._holds[pad_id]
        later = islice(holds, bisect_left(holds, since + 1, key=itemgetter(1)), None)
        return takewhile(lambda hold: hold[0] < until, later)

    @contextmanager
    def changing(self) -> Iterator[dict[str, Plan]]:
        """All or nothing: an exception puts every plan back. Afterwards it gives the plans that changed."""
        changed: dict[str, Plan] = {}
        changes = self._changes = []
        try:
            yield changed
        except BaseException:
            for before, plan in reversed(changes):
                self._remove(plan.id)
                if before:
                    self._add(before)
            raise
        finally:
            self._changes = None
        changed.update((plan.id, plan) for _, plan in changes)

    def _add(self, plan: Plan) -> None:
        self.plans[plan.id] = plan
        insort(self.of_vehicle[plan.vehicle_id], plan, key=attrgetter("start_s"))
        for pad_id, since, until in plan.holds():
            insort(self._holds[pad_id], (since, until, plan.vehicle_id))
        if (vehicle := self.network.vehicles.get(plan.vehicle_id)) and vehicle.airborne:
            self.traffic.add(plan)

    def _remove(self, plan_id: str) -> Plan | None:
        if plan := self.plans.pop(plan_id, None):
            self.of_vehicle[plan.vehicle_id].remove(plan)
            for pad_id, since, until in plan.holds():
                self._holds[pad_id].remove((since, until, plan.vehicle_id))
            self.traffic.remove(plan)
        return plan
