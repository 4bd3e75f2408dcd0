"""The schedule: `/api/schedule/...`. Changes are tasks, which a scheduler does, here or elsewhere."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Depends, Header, HTTPException, Path, Query, Response

from fleetstream.api.access import Admin, Forbidden, Reader
from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.pages import Items, Limit, Time, time_range
from fleetstream.api.schedule_requests import Booking, Name, Rerouting, Urgency, load_of, seconds_of
from fleetstream.clients import retry
from fleetstream.scheduler import descriptions, requests
from fleetstream.scheduler.connection import Connection
from fleetstream.scheduler.errors import Conflict, NotFound, TooLate, Unavailable
from fleetstream.scheduler.planning.plans import Kind, Priority
from fleetstream.scheduler.storage.itineraries import find_itinerary
from fleetstream.scheduler.storage.plans import read_plans_between
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.tasks.task import Cancel, Create, Rationale, Request, Reroute, Task, TaskStatus

Key = Annotated[
    Name | None, Header(alias="Idempotency-Key", description="A repeat with it makes no second task.")
]
Since = Annotated[Time | None, Query(alias="from")]
Answer = dict[str, Any]
_WAIT_S, _DAY_S = 5, 86_400


async def _whole_fleet(caller: Reader) -> None:
    if caller.owner is not None:
        raise Forbidden("the token is limited to one owner's vehicles, and the schedule is the whole fleet's")


@contextmanager
def _as_statuses() -> Iterator[None]:
    try:
        yield
    except NotFound as refusal:
        raise HTTPException(404, str(refusal)) from None
    except (Conflict, TooLate) as refusal:
        raise HTTPException(409, str(refusal)) from None
    except Unavailable as trouble:
        raise retry.Unavailable(str(trouble)) from None


def schedule_routes(scheduler: Connection) -> APIRouter:
    router = APIRouter(
        prefix="/api/schedule",
        tags=["schedule"],
        route_class=KeyFirstRoute,
        dependencies=[Depends(_whole_fleet)],
    )

    def carry_out(request: Request, response: Response) -> Answer:
        submitter = scheduler.submitter()
        task = submitter.queue.finished_within(submitter.submit(request), _WAIT_S)
        rationale, _, detail = task.outcome
        if task.status is TaskStatus.QUEUED:
            response.status_code = 202
        elif task.status is not TaskStatus.COMPLETE:
            status = {Rationale.ID_NOT_FOUND: 404, Rationale.INTERNAL: 500, None: 410}.get(rationale, 409)
            raise HTTPException(status, detail or f"task {task.id} is {rationale or 'long over'}")
        return _task(submitter.store, task)

    def change(what: Cancel | Reroute, priority: Priority, key: str | None, response: Response) -> Answer:
        """An admin acts for whoever booked."""
        with scheduler.store().connection() as connection:
            user_id = find_itinerary(connection, what.itinerary_id, None).user_id or ""
        return carry_out(Request(what, user_id, priority, key), response)

    @router.get("/network")
    @_as_statuses()
    def network() -> Answer:
        """The vertiports with their pads, and the vehicles with where each was last seen."""
        store = scheduler.store()
        with store.reading() as schedule:
            return descriptions.of_network(schedule, store.now())

    @router.get("/plans", response_model=Items)
    @_as_statuses()
    def plans(
        start: Since = None,
        to: Time | None = None,
        vehicle: Name | None = None,
        cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,12}$")] = None,
        limit: Limit = 1000,
    ) -> Answer:
        """Those that touch the range, by default the last hour and the next day, with what came of them."""
        store, first = scheduler.store(), int(cursor or 0)
        since, until = _range(store.now(), start, to)
        with store.connection() as connection:
            found = read_plans_between(connection, since, until - 1)
        if vehicle:
            vehicle_id = store.network().vehicle(vehicle).id
            found = [plan for plan in found if plan.vehicle_id == vehicle_id]
        found.sort(key=lambda plan: (plan.start_s, plan.id))
        following = str(first + limit) if first + limit < len(found) else None
        return {"items": descriptions.of_plans(store, found[first : first + limit]), "next": following}

    @router.get("/offers")
    @_as_statuses()
    def offers(
        origin: Name,
        target: Name,
        start: Since = None,
        to: Time | None = None,
        persons: Annotated[int, Query(ge=0, lt=2**32)] = 0,
        kg: Annotated[float, Query(ge=0, le=4e6)] = 0,
        kind: Kind | None = None,
        vehicle: Name | None = None,
    ) -> Answer:
        """The best first, and at most one for each vehicle. Each can be booked as it is; none is reserved."""
        store, load = scheduler.store(), load_of(persons, kg)
        window = requests.window(store, seconds_of(start), seconds_of(to))
        vehicle_id = store.network().vehicle(vehicle).id if vehicle else None
        found = requests.query(store, origin, target, *window, load, vehicle_id, kind)
        return {"items": [descriptions.of_offer(store.network(), offer, load) for offer in found]}

    @router.post("/itineraries", status_code=201)
    @_as_statuses()
    def book(caller: Admin, booking: Booking, response: Response, key: Key = None) -> Answer:
        """Books an offer. 202 if no scheduler has done the task within 5 s; it is still queued."""
        create = Create([leg.as_plan() for leg in booking.plans], load_of(booking.persons, booking.kg))
        user_id = booking.user_id or caller.subject or "dispatcher"
        return carry_out(Request(create, user_id, booking.priority, key), response)

    @router.get("/itineraries/{itinerary_id}")
    @_as_statuses()
    def itinerary(itinerary_id: UUID) -> Answer:
        """The id of one that was rerouted leads to the new one."""
        return descriptions.of_itinerary(scheduler.store(), str(itinerary_id))

    @router.delete("/itineraries/{itinerary_id}")
    @_as_statuses()
    def cancel(
        _: Admin, itinerary_id: UUID, response: Response, priority: Urgency = Priority.LOW, key: Key = None
    ) -> Answer:
        """Until its loaded leg has left."""
        return change(Cancel(str(itinerary_id)), priority, key, response)

    @router.post("/itineraries/{itinerary_id}/reroute")
    @_as_statuses()
    def reroute(
        _: Admin, itinerary_id: UUID, response: Response, wish: Rerouting | None = None, key: Key = None
    ) -> Answer:
        """Swaps it for the best on offer, or leaves it whole. What is left out stays as it was."""
        wish = wish or Rerouting()
        window = seconds_of(wish.since), seconds_of(wish.to)
        swap = Reroute(str(itinerary_id), wish.origin, wish.target, *window, kind=wish.kind)
        return change(swap, wish.priority, key, response)

    @router.get("/tasks/{task_id}")
    @_as_statuses()
    def task(task_id: Annotated[int, Path(ge=1, lt=2**63)]) -> Answer:
        """How a change that was answered with 202 has ended."""
        submitter = scheduler.submitter()
        return _task(submitter.store, submitter.queue.get(task_id))

    return router


def _range(now: int, start: datetime | None, end: datetime | None) -> tuple[int, int]:
    if start and end:
        time_range(start, end)  # which refuses one that runs backwards
    since, until = seconds_of(start), seconds_of(end)
    if since is None:
        since = now - 3600 if until is None else until - _DAY_S
    return since, since + _DAY_S + 3600 * (start is None) if until is None else until


def _task(store: Store, task: Task) -> Answer:
    rationale, result, detail = task.outcome
    made = descriptions.of_itinerary(store, result) if result and not rationale else None
    return {
        "task_id": task.id,
        "status": task.status,
        "rationale": rationale,
        "detail": detail,
        "itinerary": made,
    }
