"""Booking and giving up a leg. Each leaves every vehicle's plans in one unbroken chain."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from msgspec.structs import replace

from fleetstream.rules.ids import event_id
from fleetstream.scheduler.errors import Conflict, Invalid
from fleetstream.scheduler.planning.checks import checked, resolved
from fleetstream.scheduler.planning.gaps import REACH_S, Gap, Timeline
from fleetstream.scheduler.planning.legs import Legs
from fleetstream.scheduler.planning.plans import Load, Plan, PlanStatus, Priority, has_time_to_cross, iso
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.scheduler.planning.search import HORIZON_S
from fleetstream.settings.scheduler import seconds


def book(
    schedule: Schedule, proposed: Sequence[Plan], load: Load, itinerary_id: str, priority: Priority, now: int
) -> None:
    plans = resolved(schedule.network, proposed)
    first, last = plans[0], plans[-1]
    if first.start_s < now:
        raise Conflict(f"the first plan was to start at {iso(first.start_s)}, which has passed")
    if last.end_s > now + HORIZON_S + REACH_S:
        raise Invalid("the itinerary is more than a year ahead")
    plans = [checked(schedule, plan, load) for plan in plans]
    vehicle = schedule.network.vehicles[first.vehicle_id]
    # As far as any query can have looked, since its offer may replace the deadheads that it saw.
    window_s = seconds(schedule.settings.max_window)
    # The slack keeps an offer good for a while, though its vehicle has not set out yet.
    timeline = Timeline(schedule, vehicle, now, now, slack_s=seconds(schedule.settings.late_after))
    gaps = timeline.gaps(first.start_s - window_s, last.end_s + window_s)
    gap = next((gap for gap in gaps if gap.since <= first.start_s and last.end_s <= gap.until), None)
    if gap is None:
        raise Conflict(f"{vehicle.name} is not free from {iso(first.start_s)} to {iso(last.end_s)}")

    # The spare deadheads stay only as far as they are needed to reach the new plans, and to go on from them.
    stops = [gap.from_id, *(plan.target_id for plan in gap.spare)]
    arrivals = [gap.since, *(plan.end_s for plan in gap.spare)]
    before = [n for n, stop in enumerate(stops) if stop == first.origin_id and arrivals[n] <= first.start_s]
    onward = [*((plan.origin_id, plan.start_s) for plan in gap.spare), (gap.to_id, gap.until)]
    after = [n for n, (stop, leaves) in enumerate(onward) if stop == last.target_id and leaves >= last.end_s]
    names = schedule.network.vertiports
    if not before:
        raise Conflict(f"{vehicle.name} will not be at {names[first.origin_id].name} by {iso(first.start_s)}")
    if not after:
        raise Conflict(
            f"{vehicle.name} must go on to {names[gap.to_id].name}, and the plans do not take it there"
        )
    _cancel(schedule, gap.spare[before[0] : after[-1]])
    _add(schedule, plans, itinerary_id, priority)
    _check_pad_changes(schedule, vehicle.id, itinerary_id)


def _check_pad_changes(schedule: Schedule, vehicle_id: str, itinerary_id: str) -> None:
    needed_s, network = seconds(schedule.settings.pad_change), schedule.network
    for before, after in pairwise(schedule.of_vehicle[vehicle_id]):
        is_new = itinerary_id in (before.itinerary_id, after.itinerary_id)
        if is_new and not has_time_to_cross(before.last_stand, after.first_stand, needed_s):
            raise Conflict(
                f"{network.vehicles[vehicle_id].name} needs {needed_s} s to get from pad "
                f"{network.pad_label(before.target_pad_id)} to {network.pad_label(after.origin_pad_id)}, "
                f"and has {after.start_s - before.end_s} at {iso(before.end_s)}"
            )


def give_up(schedule: Schedule, leg: Plan, healing_id: str, now: int) -> None:
    """Cancels a loaded leg and its deadheads, and closes the gap with an itinerary of one deadhead."""
    vehicle = schedule.network.vehicles[leg.vehicle_id]
    around = leg.start_s - REACH_S, leg.end_s + REACH_S
    openings = vehicle.calendar.openings(*around)
    opening = next((o for o in openings if o[0] <= leg.start_s and leg.end_s <= o[1]), around)
    timeline = Timeline(schedule, vehicle, now, now + seconds(schedule.settings.notice))
    gap = next(gap for gap in timeline.gaps_in(opening, without=leg) if leg in gap.spare)
    stays = gap.from_id == gap.to_id
    if stays and has_time_to_cross(*gap.between, seconds(schedule.settings.pad_change)):
        _cancel(schedule, gap.spare)
    elif not stays and (deadhead := _across(Legs(schedule, *around), schedule, gap)):
        _cancel(schedule, gap.spare)
        _add(schedule, [deadhead], healing_id, Priority.HIGH)
    else:
        # The leg's own pads and route are still ours, so the vehicle can always make it empty.
        _cancel(schedule, [leg])
        _add(schedule, [replace(leg, deadhead=True, remarks=None)], healing_id, Priority.HIGH)


def _across(legs: Legs, schedule: Schedule, gap: Gap) -> Plan | None:
    way = schedule.network.vehicles[gap.spare[0].vehicle_id], gap.from_id, gap.to_id
    since = max(gap.since, gap.spare[0].start_s)
    as_planned = legs.earliest(*way, since, gap.until, gap.between, deadhead=True)
    return as_planned or legs.latest_deadhead(*way, gap.since, gap.until, gap.between)


def _cancel(schedule: Schedule, plans: Iterable[Plan]) -> None:
    for plan in plans:
        schedule.put(replace(plan, status=PlanStatus.CANCELLED))


def _add(schedule: Schedule, plans: Iterable[Plan], itinerary_id: str, priority: Priority) -> None:
    for plan in plans:
        plan_id = event_id("plan", plan.vehicle_id, plan.start_s, itinerary_id)
        ready = PlanStatus.READY
        schedule.put(replace(plan, id=plan_id, itinerary_id=itinerary_id, priority=priority, status=ready))
