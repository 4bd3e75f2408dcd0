"""The schedule in the database, with a copy in memory that catches up before each use."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from sqlalchemy import Connection, Engine, select

from fleetstream.scheduler.planning.network import Network
from fleetstream.scheduler.planning.plans import Plan
from fleetstream.scheduler.planning.schedule import Position, Schedule
from fleetstream.scheduler.storage.database import reachable
from fleetstream.scheduler.storage.networks import read_network, write_network
from fleetstream.scheduler.storage.plans import read_current_plans, read_plans, write_plans
from fleetstream.scheduler.storage.positions import read_positions, write_positions
from fleetstream.scheduler.storage.tables import plans, revisions
from fleetstream.settings.scheduler import SchedulerSettings, seconds

Clock = Callable[[], float]

_DAY_S = 86_400
_COUNT_UP = revisions.update().values(latest=revisions.c.latest + 1).returning(*revisions.c)
_REVISIONS = select(revisions)


@dataclass(frozen=True)
class Transaction:
    connection: Connection
    schedule: Schedule
    revision: int
    now: int

    @contextmanager
    def changing(self) -> Iterator[dict[str, Plan]]:
        """Stores what is done to the schedule inside it, unless that raises."""
        with self.schedule.changing() as changed:
            yield changed
        write_plans(self.connection, changed.values(), self.revision)

    def move(self, positions: Mapping[str, Position]) -> None:
        write_positions(self.connection, positions, self.revision)
        self.schedule.positions.update(positions)

    def replace_network(self, network: Network) -> None:
        write_network(self.connection, network)
        self.connection.execute(revisions.update().values(network=self.revision))


class Store:
    """Threads take turns at one store. Any number of stores, in any processes, may share a database."""

    def __init__(self, engine: Engine, settings: SchedulerSettings, clock: Clock = time.time) -> None:
        self.settings, self._engine, self._clock = settings, engine, clock
        self._lock = threading.Lock()
        self._schedule: Schedule | None = None
        self._revision = self._network_revision = self._read_at = 0

    def now(self) -> int:
        return int(self._clock())

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        with reachable(), self._engine.connect() as connection:
            yield connection

    def network(self) -> Network:
        """It waits for no query, unless the network is new."""
        with self.connection() as connection:
            is_current = connection.execute(_REVISIONS).one().network == self._network_revision
        if is_current and (schedule := self._schedule):
            return schedule.network
        with self.reading() as schedule:
            return schedule.network

    @contextmanager
    def reading(self) -> Iterator[Schedule]:
        with self._lock:
            with self.connection() as connection:
                schedule = self._caught_up(connection, *connection.execute(_REVISIONS).one())
            yield schedule

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """No other change runs meanwhile, so what is checked inside still holds at the commit."""
        with self._lock, self.connection() as connection:
            revision, network_revision = connection.execute(_COUNT_UP).one()
            schedule = self._caught_up(connection, revision - 1, network_revision)
            self._schedule = None  # unless the commit is known to have happened, the copy may be wrong
            yield Transaction(connection, schedule, revision, self.now())
            connection.commit()
            self._schedule, self._revision = schedule, revision

    def _caught_up(self, connection: Connection, revision: int, network_revision: int) -> Schedule:
        schedule, now = self._schedule, self.now()
        if schedule is None or network_revision != self._network_revision or now > self._read_at + _DAY_S:
            schedule = Schedule(_whole_network(connection), self.settings)
            news = read_current_plans(connection, now - _DAY_S - seconds(self.settings.watch_after))
            schedule.positions, self._read_at = read_positions(connection, 0), now
        elif revision > self._revision:
            news = read_plans(connection, plans.c.revision > self._revision)
            schedule.positions |= read_positions(connection, self._revision)
        else:
            news = []
        for plan in news:
            schedule.put(plan)
        self._schedule, self._revision, self._network_revision = schedule, revision, network_revision
        return schedule


def _whole_network(connection: Connection) -> Network:
    """Its tables are read one by one, so read again if a new network came in between."""
    while True:
        before = connection.execute(_REVISIONS).one().network
        network = read_network(connection)
        if connection.execute(_REVISIONS).one().network == before:
            return network
