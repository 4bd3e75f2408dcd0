"""Where the network's vehicles are, from the live job's view in Redis."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec

from fleetstream.live.erased import Erased
from fleetstream.locations.in_redis import InRedis
from fleetstream.scheduler.planning.plans import Plan
from fleetstream.scheduler.planning.schedule import Position, Schedule
from fleetstream.scheduler.planning.whereabouts import current_position, is_at
from fleetstream.scheduler.storage.positions import forget_positions
from fleetstream.scheduler.storage.store import Store, Transaction
from fleetstream.scheduler.telemetry.actual_times import FROM_POSITIONS, keep_sightings, update_progress
from fleetstream.settings.scheduler import seconds
from fleetstream.stores.ledger.ledger import Ledger

_LOOKS = 8  # a position is stored at most this often in `late_after`


class _Raw(msgspec.Struct):
    timestamp: int
    latitude: float
    longitude: float


def record_positions(store: Store, fleet: InRedis) -> None:
    vehicles = {vehicle.name.encode(): vehicle.id for vehicle in store.network().vehicles.values()}
    seen = {}
    for name, raw in (fleet.raws(list(vehicles)) if vehicles else {}).items():
        with suppress(msgspec.DecodeError):  # another client's record
            fix = msgspec.json.decode(raw, type=_Raw)
            seen[vehicles[name]] = Position(fix.timestamp, fix.latitude, fix.longitude)
    note_positions(store, seen)


def forget_erased(store: Store, ledger: Ledger) -> None:
    """The last position of a vehicle at a vertiport would else be kept for good."""

    def those_erased(schedule: Schedule) -> list[str]:
        vehicles = schedule.network.vehicles
        return [
            vehicle_id
            for vehicle_id, position in schedule.positions.items()
            if vehicle_id in vehicles and erased.holds(vehicles[vehicle_id].name, position.time_ms)
        ]

    erased = Erased(ledger.orders())
    with store.reading() as schedule:
        if not those_erased(schedule):
            return
    with store.writing() as transaction:
        _forget(transaction, those_erased(transaction.schedule))


def note_positions(store: Store, seen: dict[str, Position]) -> None:
    with store.reading() as schedule:
        if not _news(schedule, seen, store.now()) and not _outdated(schedule, store.now()):
            return
    with store.writing() as transaction:
        schedule = transaction.schedule
        _forget(transaction, _outdated(schedule, transaction.now))
        _move(transaction, _news(schedule, seen, transaction.now))


def _forget(transaction: Transaction, vehicle_ids: list[str]) -> None:
    forget_positions(transaction.connection, vehicle_ids)
    for vehicle_id in vehicle_ids:
        del transaction.schedule.positions[vehicle_id]


def _news(schedule: Schedule, seen: dict[str, Position], now: int) -> dict[str, Position]:
    """One may be older than the one before, if that proved to be a spike."""
    settings, known = schedule.settings, schedule.positions
    pause_ms, oldest_ms = (
        seconds(settings.late_after) * 1000 // _LOOKS,
        (now - seconds(settings.watch_after)) * 1000,
    )
    return {
        vehicle_id: position
        for vehicle_id, position in seen.items()
        if position.time_ms >= oldest_ms
        and position != (before := known.get(vehicle_id))
        and (not before or max(now * 1000, position.time_ms) - before.time_ms >= pause_ms)
    }


def _outdated(schedule: Schedule, now: int) -> list[str]:
    """A vehicle that fell silent at a vertiport is remembered, since its tracker may wake down the road."""
    network = schedule.network
    return [
        vehicle_id
        for vehicle_id, position in schedule.positions.items()
        if not current_position(schedule, vehicle_id, now)
        and not (
            vehicle_id in network.vehicles and any(is_at(position, v) for v in network.vertiports.values())
        )
    ]


def _move(transaction: Transaction, news: dict[str, Position]) -> None:
    schedule = transaction.schedule
    watched = {
        vehicle_id: _watched(schedule, vehicle_id, at.time_ms // 1000) for vehicle_id, at in news.items()
    }
    rows = [
        row
        for vehicle_id, plans in watched.items()
        for row in _crossings(schedule, plans, schedule.positions.get(vehicle_id), news[vehicle_id])
    ]
    if rows:
        keep_sightings(transaction, rows)
    transaction.move(news)
    for vehicle_id, plans in watched.items():
        if plans:
            update_progress(transaction, vehicle_id)


def _watched(schedule: Schedule, vehicle_id: str, time_s: int) -> list[Plan]:
    """Those whose fences hold then, and that have not arrived."""
    before_s, after_s = seconds(schedule.settings.watch_before), seconds(schedule.settings.watch_after)
    return [
        plan
        for plan in schedule.of_vehicle[vehicle_id]
        if plan.start_s - before_s <= time_s < plan.end_s + after_s
        and plan.arrived_ms is None
        and plan.origin_id in schedule.network.vertiports
    ]


def _crossings(
    schedule: Schedule, plans: list[Plan], before: Position | None, after: Position
) -> Iterator[dict[str, Any]]:
    """A fence gives no event for a tracker that sleeps at the origin and wakes outside it."""
    for plan in plans:
        origin = schedule.network.vertiports[plan.origin_id]
        if before and is_at(before, origin) != (entered := is_at(after, origin)):
            time_ms = max(after.time_ms, before.time_ms + 1)
            yield {
                "event_id": f"{FROM_POSITIONS}{plan.id}/{time_ms}",
                "plan_id": plan.id,
                "time_ms": time_ms,
                "entered": entered,
                "revision": 0,
            } | dict.fromkeys(("at_target", "initial", "retracted"), False)
