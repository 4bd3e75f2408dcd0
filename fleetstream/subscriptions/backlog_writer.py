"""A subtask's end of the backlog: it adds the rows that someone wants, and counts those that it could not."""

import logging
import time
from collections.abc import Mapping

import pyarrow as pa

from fleetstream.live.outputs import EVENTS
from fleetstream.live.rows import last_of_each_key
from fleetstream.subscriptions.backlog import Backlog
from fleetstream.subscriptions.interest import Interest
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.resources import CLASS_OF
from fleetstream.subscriptions.trouble import Trouble

_PAUSE_PER_READ = 20  # of the resources: while they change faster, rows go unfiltered
_log = logging.getLogger(__name__)


class BacklogWriter:
    def __init__(self, keyspace: Keyspace, interest: Interest) -> None:
        self._backlog, self._interest, self._trouble = Backlog(keyspace), interest, Trouble(_log)
        self._uncounted, self._read_after = 0, 0.0

    @property
    def is_behind(self) -> bool:
        return bool(self._uncounted)

    def write(self, tables: Mapping[str, pa.Table]) -> None:
        """Events come with each key once. Other tables are filtered first, which leaves less to sort."""
        if not tables:
            return
        if self._interest.matchers_are_stale and (began := time.monotonic()) >= self._read_after:
            self._interest.read_resources()
            self._read_after = began + _PAUSE_PER_READ * (time.monotonic() - began)
        wanted = {
            name: kept if name in EVENTS else last_of_each_key(name, kept)
            for name, rows in tables.items()
            if len(kept := self._wanted(name, rows))
        }
        if wanted and not self._backlog.append(wanted):
            self._trouble.tell("subscribers miss rows, since the fan-out job is behind or not running")

    def drop(self, rows_by_table: Mapping[str, int], why: str) -> None:
        if count := sum(rows for name, rows in rows_by_table.items() if name in self._interest.tables):
            self._uncounted += count
            self._trouble.tell(f"subscribers miss rows, {why}")

    def count_dropped(self) -> None:
        if self._uncounted:
            self._backlog.count_dropped("not_passed_on", self._uncounted)
            self._uncounted = 0

    def _wanted(self, name: str, rows: pa.Table) -> pa.Table:
        """Looking up labels is left to the fan-out job."""
        matcher = self._interest.matchers[CLASS_OF[name]]
        if self._interest.matchers_are_stale or (name != "fixes" and matcher.needs_labels):
            return rows
        return matcher.wanted(rows)
