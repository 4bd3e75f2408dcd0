"""A reroute for each leg that its vehicle will miss."""

from fleetstream.scheduler.planning.lateness import missed_legs
from fleetstream.scheduler.planning.plans import Priority
from fleetstream.scheduler.storage.itineraries import find_itinerary
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.tasks.queue import TaskQueue
from fleetstream.scheduler.tasks.task import Request, Reroute

_RETRY_S = 60


def raise_reroutes(store: Store, queue: TaskQueue) -> None:
    """A vehicle's first such leg only: moving that may save the rest."""
    now = store.now()
    with store.reading() as schedule:
        tracked = {plan.vehicle_id for plan in schedule.plans.values() if plan.is_tracked}
        tracked |= schedule.positions.keys()
        legs = [next(missed_legs(schedule, vehicle_id, now), None) for vehicle_id in sorted(tracked)]
    for leg in filter(None, legs):
        with store.connection() as connection:
            owner = find_itinerary(connection, leg.itinerary_id, None).user_id or ""
        key = f"late/{leg.itinerary_id}/{now // _RETRY_S}"
        request = Request(Reroute(leg.itinerary_id, for_lateness=True), owner, Priority.HIGH, key)
        queue.add(request, max(leg.start_s, now + _RETRY_S))
