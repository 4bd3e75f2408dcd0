"""Passes the telemetry job's new rows to the fan-out job, on a thread that the job never waits for."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import Any

import pyarrow as pa
from redis import RedisError

from fleetstream.live.erased import Erased
from fleetstream.live.outputs import EVENTS, WRITERS
from fleetstream.live.rows import last_of_each_key, versioned
from fleetstream.rules import schema
from fleetstream.settings.stores import RedisSettings
from fleetstream.subscriptions.backlog_writer import BacklogWriter
from fleetstream.subscriptions.interest import Interest
from fleetstream.subscriptions.journal_erasure import erase_from_journal
from fleetstream.subscriptions.journal_writer import JournalWriter
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.labels import OWNER
from fleetstream.subscriptions.resources import CLASS_OF
from fleetstream.subscriptions.waiting_rows import Parts, Rows, WaitingRows

OwnersOf = Callable[[str, pa.Table], pa.Array]
_PAUSE_S, _PAUSE_UNWANTED_S, _RETRY_S = 0.03, 0.2, 1.0


class Publisher:
    """Rows are not in Flink's state: after a crash the job makes them again."""

    def __init__(
        self, settings: RedisSettings, subtask: int = 0, lacks_positions: Callable[[], bool] = lambda: False
    ) -> None:
        """While Redis `lacks_positions`, it cannot say whose an event is, and the journal waits."""
        self._lacks_positions = lacks_positions
        self._keyspace = keyspace = Keyspace(settings)
        self._interest = Interest(keyspace)
        self._backlog = BacklogWriter(keyspace, self._interest)
        self._journal = JournalWriter(settings, keyspace, f"subtask {subtask}")
        self._seen: list[Rows] = []
        self._waiting, self._revision = WaitingRows(), 0
        self._erasures: deque[tuple[Erased, Future[None]]] = deque()
        self._has_work, self._closed = threading.Event(), threading.Event()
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
        self._waiting.put(seen, after)
        if after:
            after.add_done_callback(lambda _: self._has_work.set())
        else:
            self._has_work.set()

    def erase(self, erased: Erased) -> Future[None]:
        """From the journal, and from the rows on their way there."""
        done: Future[None] = Future()
        self._erasures.append((erased, done))
        self._has_work.set()
        return done

    def close(self) -> None:
        self._closed.set()
        self._has_work.set()
        self._thread.join(1)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            is_behind = self._journal.is_behind or self._backlog.is_behind or self._erasures
            self._has_work.wait(_RETRY_S if is_behind else None)
            self._has_work.clear()
            is_last = self._closed.is_set()
            self._take_turn()
            self._closed.wait(_PAUSE_S if self._interest.tables else _PAUSE_UNWANTED_S)
        if not self._waiting:
            with suppress(RedisError):
                self._journal.leave()

    def _take_turn(self) -> None:
        erasures, (parts, turned_away) = len(self._erasures), self._waiting.take()
        self._backlog.drop(turned_away, "which come faster than Redis takes them")
        if turned_away.keys() & EVENTS:
            self._journal.note_loss()
        try:
            self._pass_on(parts)
            parts = {}
            self._journal.write(self._interest.journal_is_open, not self._lacks_positions())
            for _ in range(erasures):
                self._journal.erase(erased := self._erasures[0][0])
                erase_from_journal(self._keyspace, erased)
                self._erasures.popleft()[1].set_result(None)
            self._backlog.count_dropped()
        except Exception as error:
            lost = {name: sum(len(rows) for rows, _ in its_rows) for name, its_rows in parts.items()}
            self._backlog.drop(lost, f"which could not be passed on: {error!r}")
        self._journal.shed()

    def _pass_on(self, parts: dict[str, Parts]) -> None:
        self._revision = max(self._revision + WRITERS, time.time_ns() // 1_000_000 * WRITERS)
        rows_of, may_be_open = cache(lambda name: self._versioned(name, parts[name])), True
        try:
            # Read after the rows were made, so a subscription gets all that was sent after its answer.
            self._interest.read_tables()
            may_be_open = self._interest.journal_is_open
        finally:
            for name in parts:
                if may_be_open and name in EVENTS:
                    self._journal.hold(name, rows_of(name))
        self._backlog.write({name: rows_of(name) for name in parts if name in self._interest.tables})

    def _versioned(self, name: str, parts: Parts) -> pa.Table:
        if name == "fixes":
            parts = [(rows.select(schema.FIXES.names), gone) for rows, gone in parts]
        rows = versioned(parts, self._revision)
        return last_of_each_key(name, rows) if name in EVENTS else rows
