"""The itineraries on offer for a journey: the earliest first, and then the least deadheading."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

from fleetstream.scheduler.errors import Invalid, NotFound
from fleetstream.scheduler.planning.gaps import REACH_S, Gap, Timeline
from fleetstream.scheduler.planning.legs import Between, Legs
from fleetstream.scheduler.planning.network import Network, Vehicle
from fleetstream.scheduler.planning.plans import Kind, Load, Plan, iso, loaded_leg
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.settings.scheduler import SchedulerSettings, seconds

HORIZON_S = 366 * 86_400

# The end of the loaded leg, the seconds of deadheading, and the itinerary once these two are certain.
_Estimate = tuple[int, int, list[Plan] | None]


@dataclass(frozen=True)
class Journey:
    origin_id: str
    target_id: str
    since: int  # loading starts no earlier
    until: int  # unloading ends no later
    load: Load
    vehicle_id: str | None = None  # only this one
    kind: Kind | None = None  # only vehicles of this kind


def check_window(since: int, until: int, now: int, settings: SchedulerSettings) -> None:
    if until <= since:
        raise Invalid(f"the latest arrival, {iso(until)}, is not after the earliest departure, {iso(since)}")
    if until - since > seconds(settings.max_window):
        raise Invalid(f"the window is longer than {seconds(settings.max_window) / 60:g} minutes")
    if since < now + seconds(settings.notice):
        raise Invalid(
            f"the earliest departure must be at least {seconds(settings.notice) / 60:g} minutes ahead"
        )
    if until > now + HORIZON_S:
        raise Invalid("the window is more than a year ahead")


def offers(schedule: Schedule, journey: Journey, now: int, most: int) -> list[list[Plan]]:
    """At most one for each vehicle. Raises NotFound, with the cause, if there is none.

    Each vehicle's estimates only get worse as it is looked at more closely. So it is enough to look at
    whichever is best so far, and most vehicles are never planned in full.
    """
    legs = Legs(schedule, journey.since - REACH_S, journey.until + REACH_S)
    able = _able(schedule.network, journey)
    heap: list[tuple[int, int, str, list[Plan] | None, Iterator[_Estimate]]] = [
        (0, 0, vehicle.name, None, _estimates(schedule, legs, vehicle, journey, now)) for vehicle in able
    ]
    heapq.heapify(heap)
    found: list[list[Plan]] = []
    while heap and len(found) < most:
        _, _, name, itinerary, estimates = heapq.heappop(heap)
        if itinerary:
            found.append(itinerary)
        elif estimate := next(estimates, None):
            heapq.heappush(heap, (estimate[0], estimate[1], name, estimate[2], estimates))
    if not found:
        raise NotFound(_why_none(legs, able, journey))
    return found


def deadheading_s(itinerary: list[Plan]) -> int:
    return sum(plan.travel_s for plan in itinerary if plan.deadhead)


def _able(network: Network, journey: Journey) -> list[Vehicle]:
    """Raises NotFound, with the cause, if none is."""
    load, what = journey.load, f"{journey.kind} vehicle" if journey.kind else "vehicle"
    asked = [
        one
        for one in network.vehicles.values()
        if journey.vehicle_id in (None, one.id) and journey.kind in (None, one.kind)
    ]
    if journey.kind and not asked:
        raise NotFound(f"there is no {'such ' if journey.vehicle_id else ''}{what}")
    if not (able := [one for one in asked if one.can_carry(load)]):
        raise NotFound(f"no {what} has {load.persons} seats and {load.weight_g / 1000:g} kg of payload")
    for end in (journey.origin_id, journey.target_id):
        kinds, lacking = {kind for kind in Kind if network.pads_for(kind, end)}, able[0].kind
        if not (able := [one for one in able if one.kind in kinds]):
            raise NotFound(f"{network.vertiports[end].name} has no pad for {lacking} vehicles")
    return able


def _estimates(
    schedule: Schedule, legs: Legs, vehicle: Vehicle, journey: Journey, now: int
) -> Iterator[_Estimate]:
    ends = journey.origin_id, journey.target_id
    timeline = Timeline(schedule, vehicle, now, now + seconds(schedule.settings.notice))
    for gap in timeline.gaps(journey.since, journey.until):
        to_origin = legs.least_travel_s(vehicle, gap.from_id, journey.origin_id)
        onward = legs.least_travel_s(vehicle, journey.target_id, gap.to_id)
        since, until = max(journey.since, gap.since + to_origin), min(journey.until, gap.until - onward)
        if (soonest := since + legs.least_travel_s(vehicle, *ends)) > until:
            continue
        yield soonest, 0, None
        landed = gap.between.landed if gap.from_id == journey.origin_id else None
        leaves = gap.between.leaves if gap.to_id == journey.target_id else None
        if leg := legs.earliest(vehicle, *ends, since, until, Between(landed, leaves), deadhead=False):
            yield leg.end_s, to_origin + onward, None
            if itinerary := _with_deadheads(legs, vehicle, gap, leg, until):
                yield loaded_leg(itinerary).end_s, deadheading_s(itinerary), itinerary
                return


def _with_deadheads(legs: Legs, vehicle: Vehicle, gap: Gap, leg: Plan, until: int) -> list[Plan] | None:
    itinerary, (landed, leaves) = [leg], gap.between
    if gap.from_id != leg.origin_id:
        way_in = vehicle, gap.from_id, leg.origin_id
        # As late as can be, so that the vehicle stays free for others.
        if not (
            before := legs.latest_deadhead(*way_in, gap.since, leg.start_s, Between(landed, leg.first_stand))
        ):
            if not (before := legs.earliest(*way_in, gap.since, until, Between(landed), deadhead=True)):
                return None
            ends = leg.origin_id, leg.target_id
            between = Between(before.last_stand, leaves if gap.to_id == leg.target_id else None)
            if not (later := legs.earliest(vehicle, *ends, before.end_s, until, between, deadhead=False)):
                return None
            leg = later
        itinerary = [before, leg]
    if gap.to_id == leg.target_id:
        return itinerary
    way_on = vehicle, leg.target_id, gap.to_id
    after = legs.earliest(*way_on, leg.end_s, gap.until, Between(leg.last_stand, leaves), deadhead=True)
    return [*itinerary, after] if after else None


def _why_none(legs: Legs, able: list[Vehicle], journey: Journey) -> str:
    ends = journey.origin_id, journey.target_id
    if not legs.routes(able[0], *ends):
        return "no route between the two vertiports keeps out of the zones"
    if min(legs.least_travel_s(vehicle, *ends) for vehicle in able) > journey.until - journey.since:
        return "the journey takes longer than the window"
    if not any(legs.earliest(one, *ends, journey.since, journey.until, deadhead=False) for one in able):
        return "at no time in the window are the pads at both ends and the way between them free"
    return "no vehicle can get to the origin, make the journey and reach its next obligation in the window"
