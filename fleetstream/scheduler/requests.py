"""Where queries are answered and requests become tasks, whichever way they came."""

from contextlib import suppress

from fleetstream.scheduler.errors import Invalid, NotFound
from fleetstream.scheduler.planning.checks import resolved
from fleetstream.scheduler.planning.plans import Kind, Load, Plan, loaded_leg
from fleetstream.scheduler.planning.search import Journey, check_window, offers
from fleetstream.scheduler.storage.itineraries import find_itinerary
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.tasks.actions import changeable_leg
from fleetstream.scheduler.tasks.queue import TaskQueue
from fleetstream.scheduler.tasks.task import Create, Request, Reroute, Task
from fleetstream.settings.scheduler import seconds

_GRACE_S = 3600  # for a task that has no deadline of its own
_OVERDUE_S = 60  # for one whose leg is due out, and may still be there


def window(store: Store, since: int | None, until: int | None) -> tuple[int, int]:
    """By default as soon and as long as may be, with a minute or so to book in."""
    if since is None:
        since = (store.now() + seconds(store.settings.notice) + 70) // 60 * 60
    return since, since + seconds(store.settings.max_window) if until is None else until


def query(
    store: Store,
    origin: str,
    target: str,
    since: int,
    until: int,
    load: Load,
    vehicle_id: str | None = None,
    kind: Kind | None = None,
) -> list[list[Plan]]:
    now = store.now()
    check_window(since, until, now, store.settings)
    with store.reading() as schedule:
        origin_id, target_id = (schedule.network.vertiport(end).id for end in (origin, target))
        if origin_id == target_id:
            raise Invalid("the origin and the target are the same vertiport")
        journey = Journey(origin_id, target_id, since, until, load, vehicle_id, kind)
        return offers(schedule, journey, now, store.settings.max_offers)


class TaskSubmitter:
    def __init__(self, store: Store, queue: TaskQueue) -> None:
        self.store, self.queue = store, queue

    def submit(self, request: Request) -> Task:
        """Refuses at once what the worker would be sure to reject."""
        if not self.queue.knows(request):  # a repeat is answered as the first was, whatever that changed
            self._screen(request)
        return self.enqueue(request)

    def enqueue(self, request: Request) -> Task:
        return self.queue.add(request, self._deadline(request))

    def _screen(self, request: Request) -> None:
        change = request.change
        if isinstance(change, Create):
            resolved(self.store.network(), change.plans)
            return
        with self.store.connection() as connection:
            itinerary = find_itinerary(connection, change.itinerary_id, request.user_id)
        now = self.store.now()
        if changeable_leg(itinerary, None, now).departure_s < now:  # only then is the schedule worth a wait
            with self.store.reading() as schedule:
                changeable_leg(itinerary, schedule, now)
        for vertiport in filter(None, (change.origin, change.target) if isinstance(change, Reroute) else ()):
            self.store.network().vertiport(vertiport)

    def _deadline(self, request: Request) -> int:
        change = request.change
        if isinstance(change, Create):
            start_s = min(plan.start_s for plan in change.plans)
            return start_s if change.expiry_s is None else min(change.expiry_s, start_s)
        with self.store.connection() as connection, suppress(NotFound):
            leg = loaded_leg(find_itinerary(connection, change.itinerary_id, request.user_id).plans)
            return max(leg.departure_s, self.store.now() + _OVERDUE_S)
        return self.store.now() + _GRACE_S
