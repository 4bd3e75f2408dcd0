"""The Parquet history as the live job's sink. A write waits for as long as it takes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

import pyarrow as pa

from fleetstream.clients.retry import until_done
from fleetstream.live.outputs import EVENTS, WRITERS
from fleetstream.live.repair import REPAIRED
from fleetstream.live.rows import revision_of
from fleetstream.rules.engine import Tables
from fleetstream.stores.history.compaction import Compactor
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.held_events import HeldEvents
from fleetstream.stores.history.reader import aborted_rows
from fleetstream.stores.history.writer import write_rows

_T = TypeVar("_T")


class HistorySink:
    """One for each worker."""

    def __init__(self, folder: HistoryFolder) -> None:
        self._folder = folder
        self._compactor: Compactor | None = None
        self._held: dict[int, HeldEvents] = {}

    def add(self, bucket: int, buckets: int) -> None:
        if not (path := self._folder.local_path):
            return
        held = self._held[bucket] = HeldEvents(path)

        def write_what_a_crash_left() -> None:
            for _ in held.take_over(lambda writer: writer % buckets == bucket):
                self._write_held(held)

        _patiently(write_what_a_crash_left)

    def write(self, bucket: int, rows: Tables, may_hold_events: bool) -> None:
        """Events that are held are safe, but no reader sees them until a call that holds none."""
        held = self._held.get(bucket)
        if held is not None and may_hold_events:
            _patiently(partial(self._write_files, {n: rows[n] for n in rows if n not in EVENTS}))
            if events := {name: rows[name] for name in rows if name in EVENTS}:
                _patiently(partial(held.add, events))
        elif held:
            _patiently(partial(self._write_files, held.before(rows)))
            _patiently(held.clear)
        else:
            _patiently(partial(self._write_files, rows))

    def note_job_is_behind(self) -> None:
        if self._compactor:
            self._compactor.note_job_is_behind()

    def aborted_rows(self, bucket: int, aborted: list[tuple[int, int]]) -> Mapping[str, pa.Table]:
        read = partial(aborted_rows, self._folder, writer=bucket, aborted=aborted)
        found = {table: _patiently(partial(read, table)) for table in REPAIRED}
        return {table: rows for table, rows in found.items() if rows is not None}

    def close(self) -> None:
        with suppress(OSError):  # the next start has their logs
            for held in filter(None, self._held.values()):
                self._write_held(held)
        if self._compactor:
            self._compactor.close()

    def _write_held(self, held: HeldEvents) -> None:
        self._write_files(held.before({}))
        held.clear()

    def _write_files(self, rows: Tables) -> None:
        for table, date in write_rows(self._folder, rows):
            self._compactor = self._compactor or Compactor(self._folder)
            self._compactor.watch(table, date, revision_of(rows) % WRITERS)


def _patiently(work: Callable[[], _T]) -> _T:
    return until_done("the history", work, OSError)
