"""Actual times and statuses, from fence events that may come again, late, or be taken back."""

import logging
from collections import defaultdict
from typing import Any

import msgspec
import redis
from sqlalchemy import select

from fleetstream.rules.fence_events import CROSS, ENTER
from fleetstream.scheduler.planning.progress import Sighting, with_actual_times
from fleetstream.scheduler.storage.database import insert
from fleetstream.scheduler.storage.store import Store, Transaction
from fleetstream.scheduler.storage.tables import sightings
from fleetstream.scheduler.tasks.queue import redis_reachable
from fleetstream.scheduler.telemetry.fences import TARGET
from fleetstream.stores.redis.scheduler import FENCE_EVENTS, FENCE_PREFIX, key_on

# Begins the id of a sighting that was made from two positions. It counts only where no fence saw the vehicle.
FROM_POSITIONS = "positions/"
_log = logging.getLogger(__name__)


class _Event(msgspec.Struct):
    event_id: str
    fence_id: str
    type: str
    time_ms: int
    initial: bool | None
    reason: str | None
    revision: int
    retracted: bool


def record_actual_times(store: Store, client: redis.Redis) -> bool:
    """Whether any events were waiting. They leave the stream only once they are in the database."""
    with redis_reachable():
        entries = client.xrange(key_on(client, FENCE_EVENTS), count=100)
    if not entries:
        return False
    rows = [_row(event) for _, fields in entries for event in _events(fields) if event.type != CROSS]
    with store.writing() as transaction:
        plans = transaction.schedule.plans
        if rows := [row for row in rows if row["plan_id"] in plans]:
            keep_sightings(transaction, rows)
        for vehicle_id in {plans[row["plan_id"]].vehicle_id for row in rows}:
            update_progress(transaction, vehicle_id)
    with redis_reachable():
        client.xdel(key_on(client, FENCE_EVENTS), *(entry_id for entry_id, _ in entries))
    return True


def _events(fields: dict[bytes, bytes]) -> list[_Event]:
    try:
        return msgspec.json.decode(fields.get(b"message", b""), type=list[_Event])
    except msgspec.DecodeError as error:
        _log.warning("an entry of %s is not from the live job: %s", FENCE_EVENTS, error)
        return []


def _row(event: _Event) -> dict[str, Any]:
    plan_id, _, end = event.fence_id.removeprefix(FENCE_PREFIX).partition("::")
    entered = event.type == ENTER
    return {
        "event_id": event.event_id,
        "plan_id": plan_id,
        "time_ms": event.time_ms,
        "at_target": end == TARGET,
        "entered": entered,
        "initial": bool(event.initial),
        # A fence that expires or is deleted gives an exit too, though the vehicle has not moved.
        "retracted": event.retracted or not (entered or event.reason == "left"),
        "revision": event.revision,
    }


def keep_sightings(transaction: Transaction, rows: list[dict[str, Any]]) -> None:
    newest = {row["event_id"]: row for row in sorted(rows, key=lambda row: row["revision"])}
    statement = insert(transaction.connection.dialect.name, sightings)
    upsert = statement.on_conflict_do_update(
        index_elements=["event_id"],
        set_={name: statement.excluded[name] for name in ("initial", "retracted", "revision")},
        where=statement.excluded.revision > sightings.c.revision,
    )
    transaction.connection.execute(upsert, list(newest.values()))


def update_progress(transaction: Transaction, vehicle_id: str) -> None:
    plans = list(transaction.schedule.of_vehicle[vehicle_id])
    columns = (sightings.c[name] for name in ("event_id", "plan_id", *Sighting._fields))
    query = select(*columns).where(
        sightings.c.plan_id.in_([plan.id for plan in plans]), ~sightings.c.retracted
    )
    seen: defaultdict[str, list[Sighting]] = defaultdict(list)
    inferred: defaultdict[str, list[Sighting]] = defaultdict(list)
    for event_id, plan_id, *sighting in transaction.connection.execute(query):
        (inferred if event_id.startswith(FROM_POSITIONS) else seen)[plan_id].append(Sighting(*sighting))
    for plan_id, at_origin in inferred.items():
        if all(sighting.at_target for sighting in seen[plan_id]):
            seen[plan_id] += at_origin
    with transaction.changing():
        for before, after in zip(plans, with_actual_times(transaction.schedule, plans, seen), strict=True):
            if before != after:
                transaction.schedule.put(after)
