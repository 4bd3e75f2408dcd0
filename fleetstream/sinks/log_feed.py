"""Gives a sink that takes rows, such as a webhook or a topic, those of one bucket, in order.

Rows that it does not take at once go into its backlog, which is part of the job's state.
"""

import logging
import time
from concurrent.futures import wait

from fleetstream.clients.retry import Unavailable
from fleetstream.live.backlogs import Backlog, Front
from fleetstream.live.outputs import EVENTS, WRITERS
from fleetstream.live.rows import revision_of
from fleetstream.rules.engine import Tables
from fleetstream.settings.stores import SinkSettings
from fleetstream.sinks.contract import Refusal, RowSink, write_of
from fleetstream.sinks.sink_thread import SinkThread, Written

_log = logging.getLogger(__name__)
QUICK_S = 0.1  # a sink that answers within this is waited for, which spares its rows the way through state
_EVENTS_AT_ONCE, _ROWS_AT_ONCE = 2000, 50_000


class LogFeed:
    def __init__(
        self, sink: RowSink, thread: SinkThread, backlog: Backlog, settings: SinkSettings, buckets: int
    ) -> None:
        self.sink, self.thread, self.backlog = sink, thread, backlog
        self._most_bytes, self._skips = (
            settings.max_backlog_mb * 1e6 / buckets,
            settings.when_backlog_is_full == "skip",
        )
        self._rows_at_once = _EVENTS_AT_ONCE if set(sink.tables) <= set(EVENTS) else _ROWS_AT_ONCE
        self.in_flight: Written | None = None
        self._unsaved: Tables | None = None  # the rows in flight, if the backlog does not have them
        self._front: Front | None = None  # or else where it does
        self.holding_up_since_s: float | None = None
        self.skipped_rows = self.last_offered = self._taken = 0

    def offer(self, rows: Tables) -> Written | None:
        """Returns a write that is worth waiting for. `advance` must follow before the bucket is saved."""
        if not (rows := self._its_own(rows)):
            return None
        self.last_offered = revision_of(rows)
        if self.in_flight is None and not len(self.backlog) and not self.backlog.extent.skipped_from:
            is_quick = not self.thread.delay_s() and self.thread.last_write_s < QUICK_S
            self.in_flight, self._unsaved = self._submit(rows), rows
            return self.in_flight if is_quick else None
        self._keep_rows_in_flight()
        if self._skips and (self.is_full() or self.backlog.extent.skipped_from):
            self._skip(rows)
            rows = {name: table for name, table in rows.items() if name == "erasures"}  # which must be heard
        if rows:
            self.backlog.append(rows)
        return None

    def advance(self) -> list[Refusal]:
        """Takes note of a write that is done, and begins the next. Returns what the sink refused."""
        self._give_up_stale_write()
        refusals = self._collect()
        self._send_from_backlog()
        while self.is_full() and not self._skips and self.in_flight:
            self.holding_up_since_s = self.holding_up_since_s or time.time()
            wait([self.in_flight])
            refusals += self._collect()
            self._send_from_backlog()
        self.holding_up_since_s = None
        if self.backlog.extent.skipped_from and not len(self.backlog):
            _log.warning(
                "%s has caught up; %s", self.sink.name, self.resend_advice(self.backlog.extent.skipped_from)
            )
            self.backlog.extent.skipped_from = 0
        return refusals

    def has_taken(self, revision: int) -> bool:
        """Of rows that it has been offered."""
        return self._taken >= revision or not (self.in_flight or len(self.backlog))

    def _give_up_stale_write(self) -> None:
        """It may have rows that have since been erased. The rest of it is still in the backlog."""
        if self.in_flight and self._front and self.backlog.has_stale_front:
            self.in_flight.abandoned.set()

    def is_full(self) -> bool:
        return self.backlog.extent.size_bytes >= self._most_bytes

    def resend_advice(self, revision: int) -> str:
        command = f"fleetstream resend --sink '{self.sink.name}' --since {time_of(revision)}"
        return f"for what it missed, run `{command}`"

    def _collect(self) -> list[Refusal]:
        if self.in_flight is None:
            return []
        if not self.in_flight.done():
            self._keep_rows_in_flight()
            return []
        refusals = []
        if not (self.in_flight.abandoned.is_set() and isinstance(self.in_flight.exception(), Unavailable)):
            refusals = self.in_flight.result()
            self._taken = self._front.last_revision if self._front else revision_of(self._unsaved or {})
            if self._front:
                self.backlog.remove(self._front)
        self.in_flight = self._unsaved = self._front = None
        return refusals

    def _keep_rows_in_flight(self) -> None:
        if self._unsaved:
            self._front, self._unsaved = self.backlog.append(self._unsaved), None

    def _send_from_backlog(self) -> None:
        while self.in_flight is None and len(self.backlog):
            rows, front = self.backlog.peek(self._rows_at_once)
            if rows := self._its_own(rows):  # its settings may have changed
                self.in_flight, self._front = self._submit(rows), front
            else:
                self.backlog.remove(front)

    def _submit(self, rows: Tables) -> Written:
        return self.thread.submit(write_of(self.sink, rows, sum(map(len, rows.values()))))

    def _skip(self, rows: Tables) -> None:
        """Until the backlog is empty, so that there is one gap to mend."""
        if not self.backlog.extent.skipped_from:
            self.backlog.extent.skipped_from = revision_of(rows)
            _log.warning(
                "the backlog of %s is full, and rows are left out; %s",
                self.sink.name,
                self.resend_advice(revision_of(rows)),
            )
        self.skipped_rows += sum(map(len, rows.values()))

    def _its_own(self, rows: Tables) -> Tables:
        return {name: table for name, table in rows.items() if name in self.sink.tables}


def time_of(revision: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(revision // WRITERS // 1000))
