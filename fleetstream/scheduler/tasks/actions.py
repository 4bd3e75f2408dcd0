"""What each kind of task does to the schedule. One that raises has changed nothing."""

import uuid

from msgspec.structs import replace

from fleetstream.scheduler.errors import Conflict, Invalid, NotFound, TooLate
from fleetstream.scheduler.planning.changes import book, give_up
from fleetstream.scheduler.planning.lateness import is_seen_waiting, missed_legs
from fleetstream.scheduler.planning.plans import Load, Plan, iso, loaded_leg
from fleetstream.scheduler.planning.schedule import Schedule
from fleetstream.scheduler.planning.search import Journey, check_window, offers
from fleetstream.scheduler.storage.itineraries import (
    Itinerary,
    ItineraryStatus,
    add_itinerary,
    end_itinerary,
    find_itinerary,
)
from fleetstream.scheduler.storage.store import Transaction
from fleetstream.scheduler.tasks.task import Cancel, Create, Request, Reroute
from fleetstream.settings.scheduler import seconds


def perform(transaction: Transaction, request: Request) -> str:
    """Returns the id of the itinerary that it made or cancelled."""
    match request.change:
        case Create() as create:
            return _create(transaction, request, create)
        case Cancel() as cancel:
            return _cancel(transaction, request, cancel)
        case Reroute() as reroute:
            return _reroute(transaction, request, reroute)


def can_change(schedule: Schedule, leg: Plan, now: int) -> bool:
    """A leg is taken to leave on time, unless the telemetry shows otherwise."""
    return not leg.has_left and (leg.departure_s >= now or is_seen_waiting(schedule, leg, now))


def changeable_leg(itinerary: Itinerary, schedule: Schedule | None, now: int) -> Plan:
    """Its loaded leg. With no `schedule`, it is too late only once it was seen to leave."""
    leg = loaded_leg(itinerary.plans)
    if itinerary.status is not ItineraryStatus.ACTIVE:
        raise TooLate(f"itinerary {itinerary.id} is already cancelled")
    if leg.has_left or (schedule and not can_change(schedule, leg, now)):
        raise TooLate(f"itinerary {itinerary.id}, due out at {iso(leg.departure_s)}, has already left")
    return leg


def _create(transaction: Transaction, request: Request, create: Create) -> str:
    new_id = str(uuid.uuid4())
    with transaction.changing():
        book(
            transaction.schedule,
            create.plans,
            create.load or Load(),
            new_id,
            request.priority,
            transaction.now,
        )
    add_itinerary(transaction.connection, new_id, request.user_id, create.load)
    return new_id


def _cancel(transaction: Transaction, request: Request, cancel: Cancel) -> str:
    itinerary = find_itinerary(transaction.connection, cancel.itinerary_id, request.user_id)
    leg, healing_id = changeable_leg(itinerary, transaction.schedule, transaction.now), str(uuid.uuid4())
    with transaction.changing() as changed:
        give_up(transaction.schedule, transaction.schedule.plans[leg.id], healing_id, transaction.now)
    _add_healing(transaction, healing_id, changed)
    end_itinerary(transaction.connection, itinerary.id)
    return itinerary.id


def _reroute(transaction: Transaction, request: Request, reroute: Reroute) -> str:
    schedule, now = transaction.schedule, transaction.now
    old = find_itinerary(transaction.connection, reroute.itinerary_id, request.user_id)
    leg = changeable_leg(old, None if reroute.for_lateness else schedule, now)
    if reroute.for_lateness and leg not in missed_legs(schedule, leg.vehicle_id, now):
        raise TooLate("the vehicle is no longer late")
    journey = _journey(transaction, reroute, old, leg)
    new_id, healing_id = str(uuid.uuid4()), str(uuid.uuid4())
    with transaction.changing() as changed:
        give_up(schedule, schedule.plans[leg.id], healing_id, now)
        try:
            found = offers(schedule, journey, now, most=1 + reroute.for_lateness)
        except NotFound as cause:
            raise Conflict(f"the itinerary stays as it was: {cause}") from None
        # A late vehicle may get later still, so any other comes first.
        best = min(found, key=lambda offer: offer[0].vehicle_id == leg.vehicle_id)
        plans = [plan if plan.deadhead else replace(plan, remarks=leg.remarks) for plan in best]
        book(schedule, plans, journey.load, new_id, request.priority, now)
    _add_healing(transaction, healing_id, changed)
    add_itinerary(transaction.connection, new_id, old.user_id, journey.load)
    end_itinerary(transaction.connection, old.id, replaced_by=new_id)
    return new_id


def _journey(transaction: Transaction, reroute: Reroute, old: Itinerary, leg: Plan) -> Journey:
    network, settings = transaction.schedule.network, transaction.schedule.settings
    origin = network.vertiport(reroute.origin or leg.origin_id)
    target = network.vertiport(reroute.target or leg.target_id)
    if origin == target:
        raise Invalid("the origin and the target are the same vertiport")
    since = max(
        leg.start_s if reroute.since is None else reroute.since, transaction.now + seconds(settings.notice)
    )
    until = since + seconds(settings.max_window) if reroute.until is None else reroute.until
    check_window(since, until, transaction.now, settings)
    # A load that nobody stated is at most what its vehicle could carry.
    vehicle = network.vehicle(leg.vehicle_id)
    load = old.load or Load(vehicle.seats, vehicle.payload_g)
    return Journey(origin.id, target.id, since, until, load, kind=reroute.kind or vehicle.kind)


def _add_healing(transaction: Transaction, healing_id: str, changed: dict[str, Plan]) -> None:
    if any(plan.itinerary_id == healing_id for plan in changed.values()):
        add_itinerary(transaction.connection, healing_id, None, None)
