"""Queries and bookings with no gRPC client, straight on the scheduler's database and Redis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from fleetstream.errors import UserError
from fleetstream.rules.durations import parse_duration
from fleetstream.scheduler import requests
from fleetstream.scheduler.errors import Unavailable
from fleetstream.scheduler.planning.network import FOREVER, Network
from fleetstream.scheduler.planning.plans import Load, Plan, Priority
from fleetstream.scheduler.requests import TaskSubmitter
from fleetstream.scheduler.rpc.wire import checked_itinerary_id, checked_kind, checked_text
from fleetstream.scheduler.storage.database import FILE_NAME, open_configured_database
from fleetstream.scheduler.storage.itineraries import find_itinerary
from fleetstream.scheduler.storage.plans import read_plans_between
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.tasks.queue import TaskQueue, connect
from fleetstream.scheduler.tasks.task import Cancel, Create, Request, Reroute, TaskStatus
from fleetstream.settings.load import Settings, load_settings

_WAIT_S = 30


class Wish(NamedTuple):
    """A journey as the user typed it."""

    origin: str
    target: str
    since: str | None
    until: str | None
    persons: int
    kilograms: float
    vehicle: str | None = None
    kind: str | None = None


class Outcome(NamedTuple):
    itinerary_id: str
    network: Network
    plans: Sequence[Plan]


class Bookings:
    def __init__(self, config: Path | None, directory: Path | None) -> None:
        self._settings, self._directory = _settings(config, directory), directory

    def offers(self, wish: Wish) -> tuple[Network, list[list[Plan]]]:
        with opened_store(self._settings, self._directory) as store:
            return store.network(), _offers(store, wish)

    def book(self, wish: Wish, user: str, priority: str) -> Outcome:
        load = _load(wish)
        with opened_store(self._settings, self._directory) as store:
            return _carry_out(self._settings, store, Create(_offers(store, wish)[0], load), user, priority)

    def cancel(self, itinerary: str, user: str, priority: str) -> Outcome:
        with opened_store(self._settings, self._directory) as store:
            return _carry_out(self._settings, store, Cancel(checked_itinerary_id(itinerary)), user, priority)

    def reroute(
        self,
        itinerary: str,
        ends: tuple[str | None, str | None],
        window: tuple[str | None, str | None],
        kind: str | None,
        user: str,
        priority: str,
    ) -> Outcome:
        with opened_store(self._settings, self._directory) as store:
            since, until = (_time(written, store.now()) for written in window)
            change = Reroute(checked_itinerary_id(itinerary), *ends, since, until, kind=checked_kind(kind))
            return _carry_out(self._settings, store, change, user, priority)

    def plans(
        self, since: str | None, until: str | None, vehicle: str | None, vertiport: str | None
    ) -> tuple[Network, list[Plan]]:
        with opened_store(self._settings, self._directory) as store, store.connection() as connection:
            network, now = store.network(), store.now()
            plans = read_plans_between(
                connection, _time_or(now - 3600, since, now), _time_or(FOREVER, until, now)
            )
        if vehicle:
            vehicle_id = network.vehicle(vehicle).id
            plans = [plan for plan in plans if plan.vehicle_id == vehicle_id]
        if vertiport:
            vertiport_id = network.vertiport(vertiport).id
            plans = [plan for plan in plans if vertiport_id in (plan.origin_id, plan.target_id)]
        return network, plans


@contextmanager
def opened_store(settings: Settings, directory: Path | None, create: bool = False) -> Iterator[Store]:
    if directory and not (create or settings.scheduler.database_url or (directory / FILE_NAME).exists()):
        raise UserError(f"{directory} has no schedule; start with `fleetstream scheduler load`")
    engine = open_configured_database(settings.scheduler, directory)
    try:
        yield Store(engine, settings.scheduler)
    finally:
        engine.dispose()


def _settings(config: Path | None, directory: Path | None) -> Settings:
    settings = load_settings(config)
    if directory and not settings.redis.url and (embedded := directory / "redis" / "url").exists():
        return load_settings(config, {"redis.url": embedded.read_text()})
    return settings


def _load(wish: Wish) -> Load:
    if not wish.kilograms >= 0:
        raise UserError(f"--kg must be a number, not {wish.kilograms}")
    return Load(wish.persons, round(wish.kilograms * 1000))


def _time(written: str | None, now: int) -> int | None:
    if written is None:
        return None
    try:
        if written[-1:] in "smhdn":
            return now + round(parse_duration(written.removeprefix("+")).total_seconds())
        if (given := datetime.fromisoformat(written)).tzinfo:
            return int(given.timestamp())
    except ValueError:
        pass
    raise UserError(f"{written!r} is not a time such as 2025-01-06T08:00Z or 2025-01-06T09:00+01:00, or 2h")


def _time_or(default: int, written: str | None, now: int) -> int:
    return default if (given := _time(written, now)) is None else given


def _offers(
    store: Store,
    wish: Wish,
) -> list[list[Plan]]:
    network, now = store.network(), store.now()
    first, last = requests.window(store, _time(wish.since, now), _time(wish.until, now))
    vehicle_id = network.vehicle(wish.vehicle).id if wish.vehicle else None
    return requests.query(
        store, wish.origin, wish.target, first, last, _load(wish), vehicle_id, checked_kind(wish.kind)
    )


def _carry_out(
    settings: Settings,
    store: Store,
    change: Create | Cancel | Reroute,
    user: str,
    priority: str,
) -> Outcome:
    if priority.upper() not in Priority.__members__:
        raise UserError(f"--priority is low, medium, high or emergency, not {priority!r}")
    if not settings.redis.url:
        raise UserError(
            "no scheduler is running here: start `fleetstream scheduler` or `up`, or set redis.url"
        )
    try:
        queue = TaskQueue(connect(settings.redis), settings.scheduler)
        queue.check_format()
    except Unavailable as error:
        raise UserError(f"{error} Is the scheduler running?") from None
    task = TaskSubmitter(store, queue).submit(
        Request(change, checked_text(user, "--user"), Priority(priority.upper()))
    )
    if (task := queue.finished_within(task, _WAIT_S)).status is TaskStatus.QUEUED:
        raise UserError(
            f"task {task.id} is still queued after {_WAIT_S} s; a scheduler will do it when it can"
        )
    rationale, itinerary_id, detail = task.outcome
    if rationale or not itinerary_id:
        raise UserError(f"task {task.id} was rejected, {rationale}: {detail or 'by another client'}")
    with store.connection() as connection:
        return Outcome(itinerary_id, store.network(), find_itinerary(connection, itinerary_id, user).plans)
