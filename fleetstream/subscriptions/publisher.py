"""Passes the telemetry job's new rows to the fan-out job, on a thread that the job never waits for."""

import logging
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import pyarrow as pa
from redis import RedisError

from fleetstream.errors import UserError
from fleetstream.live.erased import Erased
from fleetstream.live.outputs import EVENTS, WRITERS
from fleetstream.live.rows import last_of_each_key, versioned
from fleetstream.rules import schema
from fleetstream.settings.stores import RedisSettings
from fleetstream.subscriptions.backlog import Backlog
from fleetstream.subscriptions.caches import Caches
from fleetstream.subscriptions.interest import Interest
from fleetstream.subscriptions.journal_erasure import erase_from_journal
from fleetstream.subscriptions.journal_writer import JournalWriter
from fleetstream.subscriptions.labels import OWNER
from fleetstream.subscriptions.resources import CLASS_OF
from fleetstream.subscriptions.trouble import Trouble

_Rows = tuple[str, pa.Table, bool]  # a table's name, rows, and whether they are retracted
OwnersOf = Callable[[str, pa.Table], pa.Array]
_Parts = list[tuple[pa.Table, bool]]
_PAUSE_S, _PAUSE_UNWANTED_S, _RETRY_S = 0.05, 0.2, 1.0
_MOST_WAITING_ROWS = 500_000
_PAUSE_PER_READ = 20  # of the resources: while they change faster, rows go unfiltered
_log = logging.getLogger(__name__)


class Publisher:
    """Rows are not in Flink's state: after a crash the job makes them again."""

    def __init__(
        self, settings: RedisSettings, subtask: int = 0, lacks_positions: Callable[[], bool] = lambda: False
    ) -> None:
        """While Redis `lacks_positions`, it cannot say whose an event is, and the journal waits."""
        self._lacks_positions = lacks_positions
        self._caches = Caches(settings)
        redis = self._caches.redis
        self._interest, self._trouble = Interest(redis), Trouble(_log)
        self._backlog, self._journal = Backlog(redis), JournalWriter(settings, redis, f"subtask {subtask}")
        self._seen: list[_Rows] = []
        self._turned_away: Counter[str] = Counter()  # rows by table, since the thread last looked
        self._unreleased: deque[tuple[Future[Any] | None, list[_Rows]]] = deque()
        self._waiting_rows = self._revision = self._uncounted = 0
        self._erasures: deque[tuple[Erased, Future[None]]] = deque()
        self._read_after, self._is_checked, self._is_refused = 0.0, False, False
        self._lock, self._has_work, self._closed = threading.Lock(), threading.Event(), threading.Event()
        self._has_work.set()  # to join the journal
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        self._thread.start()

    def wants(self, table: str) -> bool:
        return table in self._interest.tables or (table in EVENTS and self._interest.journal_is_open)

    def see(self, table: str, rows: pa.Table, retracted: bool) -> None:
        if table in CLASS_OF:
            self._seen.append((table, rows, retracted))

    def release(self, after: Future[Any] | None = None, owners_of: OwnersOf | None = None) -> None:
        """Passes on the rows seen so far, `after` Redis has the positions by which they are routed."""
        seen, self._seen = self._seen, []
        if not seen or not self._thread.is_alive():
            return
        if owners_of:
            seen = [
                (name, rows if name == "fixes" else rows.append_column(OWNER, owners_of(name, rows)), gone)
                for name, rows, gone in seen
            ]
        with self._lock:
            if self._waiting_rows > _MOST_WAITING_ROWS:
                for name, rows, _ in seen:
                    self._turned_away[name] += len(rows)
            else:
                self._unreleased.append((after, seen))
                self._waiting_rows += sum(len(rows) for _, rows, _ in seen)
        if after:
            after.add_done_callback(lambda _: self._has_work.set())
        else:
            self._has_work.set()

    def erase(self, erased: Erased) -> Future[None]:
        """From the journal, and from the rows on their way there."""
        done: Future[None] = Future()
        self._erasures.append((erased, done))
        self._has_work.set()
        if self._is_refused:
            self._erasures.popleft()[1].set_result(None)
        return done

    def close(self) -> None:
        self._closed.set()
        self._has_work.set()
        self._thread.join(1)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            self._has_work.wait(
                _RETRY_S if self._journal.is_behind or self._uncounted or self._erasures else None
            )
            self._has_work.clear()
            is_last = self._closed.is_set()
            if not self._take_turn():
                self._is_refused = True
                while self._erasures:
                    self._erasures.popleft()[1].set_result(None)
                return
            self._closed.wait(_PAUSE_S if self._interest.tables else _PAUSE_UNWANTED_S)
        if not self._unreleased:
            with suppress(RedisError):
                self._journal.leave()

    def _take_turn(self) -> bool:
        """False if this Redis can never serve subscriptions, which the gateways tell their clients."""
        erasures, parts = len(self._erasures), self._take_waiting()
        self._revision = max(self._revision + WRITERS, time.time_ns() // 1_000_000 * WRITERS)
        try:
            for name in parts.keys() & EVENTS:
                self._journal.hold(name, last_of_each_key(name, versioned(parts[name], self._revision)))
            if not self._is_checked:
                self._caches.refuse_cluster()
                self._is_checked = True
            # Read after the rows were made, so a subscription gets all that was sent after its answer.
            self._interest.read_tables()
            self._pass_on({name: rows for name, rows in parts.items() if name in self._interest.tables})
            parts = {}
            self._journal.write(self._interest.journal_is_open, not self._lacks_positions())
            for _ in range(erasures):
                self._journal.erase(erased := self._erasures[0][0])
                erase_from_journal(self._caches.redis, erased)
                self._erasures.popleft()[1].set_result(None)
            if self._uncounted:
                self._backlog.count_dropped("not_passed_on", self._uncounted)
                self._uncounted = 0
        except Exception as error:
            if isinstance(error, UserError) and not self._is_checked:
                return False
            lost = {name: sum(len(rows) for rows, _ in its_rows) for name, its_rows in parts.items()}
            self._drop(lost, f"which could not be passed on: {error!r}")
        self._journal.shed()
        return True

    def _take_waiting(self) -> dict[str, _Parts]:
        """In order, so that no retraction comes before its row."""
        waiting: list[_Rows] = []
        with self._lock:
            while self._unreleased and ((after := self._unreleased[0][0]) is None or after.done()):
                waiting += self._unreleased.popleft()[1]
            self._waiting_rows -= sum(len(rows) for _, rows, _ in waiting)
            turned_away, self._turned_away = self._turned_away, Counter()
        self._drop(turned_away, "which come faster than Redis takes them")
        if turned_away.keys() & EVENTS:
            self._journal.note_loss()
        parts = defaultdict(list)
        for name, rows, retracted in waiting:
            parts[name].append((rows, retracted))
        return parts

    def _drop(self, rows_by_table: Mapping[str, int], why: str) -> None:
        if count := sum(rows for name, rows in rows_by_table.items() if name in self._interest.tables):
            self._uncounted += count
            self._trouble.tell(f"subscribers miss rows, {why}")

    def _pass_on(self, parts: dict[str, _Parts]) -> None:
        if not parts:
            return
        if "fixes" in parts:
            parts["fixes"] = [(rows.select(schema.FIXES.names), gone) for rows, gone in parts["fixes"]]
        if self._interest.matchers_are_stale and (began := time.monotonic()) >= self._read_after:
            self._interest.read_resources()
            self._read_after = began + _PAUSE_PER_READ * (time.monotonic() - began)
        wanted = {name: self._wanted(name, versioned(rows, self._revision)) for name, rows in parts.items()}
        tables = {name: last_of_each_key(name, rows) for name, rows in wanted.items() if len(rows)}
        if tables and not self._backlog.append(tables):
            self._trouble.tell("subscribers miss rows, since the fan-out job is behind or not running")

    def _wanted(self, name: str, rows: pa.Table) -> pa.Table:
        """Looking up labels is left to the fan-out job."""
        matcher = self._interest.matchers[CLASS_OF[name]]
        if self._interest.matchers_are_stale or (name != "fixes" and matcher.needs_labels):
            return rows
        return matcher.wanted(rows)
