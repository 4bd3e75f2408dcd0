"""Whose an itinerary is, what it carries, and what became of it."""

from collections.abc import Collection
from enum import StrEnum
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from fleetstream.scheduler.errors import NotFound
from fleetstream.scheduler.planning.plans import Load, Plan
from fleetstream.scheduler.storage import tables
from fleetstream.scheduler.storage.plans import read_plans
from fleetstream.scheduler.storage.tables import itineraries


class ItineraryStatus(StrEnum):
    ACTIVE = "ACTIVE"
    CANCELLED = "CANCELLED"
    REROUTED = "REROUTED"


class Itinerary(NamedTuple):
    id: str
    user_id: str | None  # None for one that heals a gap
    status: ItineraryStatus
    load: Load | None  # None if the client did not say
    plans: list[Plan]


def find_itinerary(connection: Connection, itinerary_id: str, user_id: str | None) -> Itinerary:
    """The one that it was last rerouted to. Another user's is not found, unless `user_id` is None."""
    wanted = itinerary_id
    while row := connection.execute(select(itineraries).where(itineraries.c.id == wanted)).first():
        if row.user_id is None or user_id not in (None, row.user_id):
            break
        if not row.replaced_by:
            plans = read_plans(connection, tables.plans.c.itinerary_id == row.id)
            return Itinerary(row.id, row.user_id, ItineraryStatus(row.status), _load(row), plans)
        wanted = row.replaced_by
    raise NotFound(f"{'there is' if user_id is None else 'this user has'} no itinerary {itinerary_id}")


def read_bookers(
    connection: Connection, itinerary_ids: Collection[str]
) -> dict[str, tuple[str, Load | None]]:
    """Who booked each, and its load."""
    rows = connection.execute(select(itineraries).where(itineraries.c.id.in_(itinerary_ids)))
    return {row.id: (row.user_id, _load(row)) for row in rows}


def _load(row: Any) -> Load | None:
    return None if row.persons is None else Load(row.persons, row.weight_g)


def add_itinerary(connection: Connection, itinerary_id: str, user_id: str | None, load: Load | None) -> None:
    carried = {"persons": load.persons, "weight_g": load.weight_g} if load else {}
    row = {"id": itinerary_id, "user_id": user_id, "status": ItineraryStatus.ACTIVE.value, **carried}
    connection.execute(itineraries.insert(), row)


def end_itinerary(connection: Connection, itinerary_id: str, replaced_by: str | None = None) -> None:
    status = ItineraryStatus.REROUTED if replaced_by else ItineraryStatus.CANCELLED
    ending = itineraries.update().where(itineraries.c.id == itinerary_id)
    connection.execute(ending.values(status=status.value, replaced_by=replaced_by))
