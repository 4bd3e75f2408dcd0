"""When a vehicle will really be done with each of its plans, by what the telemetry has shown."""

from bisect import bisect_left
from collections.abc import Iterator
from operator import attrgetter

from fleetstream.scheduler.planning.plans import Plan, PlanStatus
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.scheduler.planning.whereabouts import current_position, soonest_at
from fleetstream.settings.scheduler import seconds


def late_ends(schedule: Schedule, vehicle_id: str, now: int) -> dict[str, int]:
    """By plan, for those that will end late."""
    tolerance = seconds(schedule.settings.late_after)
    forecast = _forecast(schedule, vehicle_id, now)
    return {plan.id: end for plan, _, end in forecast if end > plan.end_s + tolerance}


def missed_legs(schedule: Schedule, vehicle_id: str, now: int) -> Iterator[Plan]:
    """The loaded legs that the vehicle is not at yet, and will not be at in time."""
    tolerance = seconds(schedule.settings.late_after)
    for plan, ready, _ in _forecast(schedule, vehicle_id, now):
        if not plan.deadhead and plan.status is PlanStatus.READY and ready > plan.start_s + tolerance:
            yield plan


def is_seen_waiting(schedule: Schedule, plan: Plan, now: int) -> bool:
    """Whether the telemetry shows that it has not left, whatever the clock says."""
    is_watched = plan.end_s >= now - seconds(schedule.settings.watch_after)
    is_seen = plan.status is PlanStatus.BOARDING or current_position(schedule, plan.vehicle_id, now)
    return bool(is_watched and is_seen and not plan.has_left)


def _forecast(schedule: Schedule, vehicle_id: str, now: int) -> Iterator[tuple[Plan, int, int]]:
    """A plan, when the vehicle is ready for it, and when it is done. With no telemetry all is on time."""
    plans, ready = schedule.of_vehicle[vehicle_id], 0
    watched = bisect_left(plans, now - seconds(schedule.settings.watch_after), key=attrgetter("end_s"))
    plans = plans[watched:]
    located = (
        dict(_from_position(schedule, plans, now)) if current_position(schedule, vehicle_id, now) else {}
    )
    seen_until = max([plan.end_s for plan in plans if plan.is_tracked or plan.id in located], default=0)
    for plan in plans:
        if max(ready, seen_until) <= plan.start_s:  # this one is on time, and so are the rest
            return
        ready, arrival = located.get(plan.id) or (ready, _arrival(plan, ready, now))
        end = arrival + plan.end_s - plan.arrival_s
        yield plan, ready, end
        ready = end


def _from_position(schedule: Schedule, plans: list[Plan], now: int) -> Iterator[tuple[str, tuple[int, int]]]:
    """When it is ready and when it arrives, for the plan under way, or else up to the next loaded leg."""

    def soonest(plan: Plan, vertiport_id: str) -> int:
        return soonest_at(schedule, plan.vehicle_id, vertiport_id, now) or 0

    newest = max((nth for nth, plan in enumerate(plans) if plan.has_left), default=-1)
    if newest >= 0 and (plan := plans[newest]).status is PlanStatus.IN_FLIGHT:
        if schedule.positions[plan.vehicle_id].time_ms >= (plan.departed_ms or 0):
            yield plan.id, (0, max(soonest(plan, plan.target_id), now))
        return
    for plan in plans[newest + 1 :]:
        if plan.deadhead:  # nothing makes it go by way of the origin
            yield plan.id, (0, max(plan.arrival_s, soonest(plan, plan.target_id)))
            continue
        ready = 0 if plan.status is PlanStatus.BOARDING else soonest(plan, plan.origin_id)
        yield plan.id, (ready, max(_arrival(plan, ready, now), now + plan.travel_s))
        return


def _arrival(plan: Plan, ready: int, now: int) -> int:
    if plan.arrived_ms is not None:
        return plan.arrived_ms // 1000
    if plan.status is PlanStatus.FINISHED:
        return plan.arrival_s
    if plan.departed_ms is not None:
        return max(plan.departed_ms // 1000 + plan.travel_s, now)
    departure = max(plan.departure_s, ready + plan.departure_s - plan.start_s)
    return (max(departure, now) if plan.status is PlanStatus.BOARDING else departure) + plan.travel_s
