"""How far a vehicle has got with its plans. It follows from the set of fence events, in whatever order.

Only of a vehicle that left early does it ask where it is now.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from fleetstream.scheduler.planning.plans import Plan, PlanStatus
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.scheduler.planning.whereabouts import is_on_the_way
from fleetstream.settings.scheduler import seconds


class Sighting(NamedTuple):
    """The vehicle entered or left the fence at one end of a plan."""

    time_ms: int
    at_target: bool
    entered: bool
    initial: bool  # it was inside when it was first seen


def with_actual_times(
    schedule: Schedule, plans: Sequence[Plan], sightings: Mapping[str, Iterable[Sighting]]
) -> list[Plan]:
    """A vehicle's plans, in order, with their status and actual times.

    Plans close in time have fences at the same places. So each takes only what follows the plan before it.
    """
    result: list[Plan] = []
    after_ms = 0
    for plan in plans:
        plan = _timed(schedule, plan, sorted(sightings.get(plan.id, ())), after_ms)
        after_ms = plan.arrived_ms or plan.departed_ms or after_ms
        result.append(plan)
    newest = max((nth for nth, plan in enumerate(result) if plan.has_left), default=-1)
    is_busy = False
    for nth, plan in enumerate(result):
        if nth < newest and plan.status is not PlanStatus.READY:
            result[nth] = replace(plan, status=PlanStatus.FINISHED)  # its arrival was not seen
        elif is_busy:
            result[nth] = replace(plan, status=PlanStatus.READY)
        elif plan.status in (PlanStatus.BOARDING, PlanStatus.IN_FLIGHT):
            is_busy = True
    return result


def _timed(schedule: Schedule, plan: Plan, sightings: Iterable[Sighting], after_ms: int) -> Plan:
    status, departed, arrived = PlanStatus.READY, None, None
    for time_ms, at_target, entered, initial in sightings:
        if not at_target:
            if entered:  # also when it comes back, having only strayed
                status, departed = PlanStatus.BOARDING, None
            elif time_ms > after_ms:
                status, departed = PlanStatus.IN_FLIGHT, time_ms
            else:
                status = PlanStatus.READY
        elif entered and (departed or (not initial and time_ms > max(after_ms, plan.departure_s * 1000))):
            status, arrived = PlanStatus.FINISHED, time_ms
            break
    if departed and not arrived:
        is_early = departed < (plan.start_s - seconds(schedule.settings.late_after)) * 1000
        if is_early and not is_on_the_way(schedule, plan, departed):  # it is on some other errand
            status, departed = PlanStatus.READY, None
    return replace(plan, status=status, departed_ms=departed, arrived_ms=arrived)
