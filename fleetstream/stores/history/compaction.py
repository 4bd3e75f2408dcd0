"""Merges a writer's small files into larger ones, and drops the revisions that later ones replace."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing

import pyarrow as pa

from fleetstream.live.outputs import ROWS
from fleetstream.stores.history.folder import HistoryFile, HistoryFolder, uncovered
from fleetstream.stores.history.merging import Merger, merged

Merge = Callable[[str, list[bytes]], bytes]
_log = logging.getLogger(__name__)
_FAN_IN = 8
_SMALL_BYTES, _LARGEST_BYTES = 200_000, 24_000_000
_LARGEST_BYTES_WHILE_BEHIND, _BEHIND_FOR_S = 8_000_000, 10
_GRACE_S = 30  # a reader that listed the merged files has this long to open them
_IDLE_S = 300
_PASS_EVERY_S = 5
# Held while files are merged, or lose rows: a merge could bring back what was just removed.
REWRITING = threading.Lock()


def compact(
    folder: HistoryFolder,
    table: str,
    date: str,
    writer: int,
    now_s: float,
    merge: Merge = merged,
    is_behind: bool = False,
) -> bool:
    """One pass over a writer's files of one date. Returns whether there may be more to do later."""
    with REWRITING:
        files = [file for file in folder.files(table, date) if file.writer == writer]
        standing = list(uncovered(files))
        _delete_merged(folder, files, standing, now_s)
        idle = all(file.modified_s < now_s - _IDLE_S for file in standing)
        runs = _neighbours(standing) if idle else _alike_in_size(standing, is_behind)
        runs = [run for run in runs if len(run) >= (2 if idle else _FAN_IN)]
        for run in runs:
            parquet = merge(table, list(map(folder.bytes_of, run)))
            folder.put_file(table, date, run[0].first, run[-1].last, parquet)
    return bool(runs) or not idle


def _delete_merged(
    folder: HistoryFolder, files: list[HistoryFile], standing: list[HistoryFile], now_s: float
) -> None:
    for file in files:
        if any(
            c != file and c.first <= file.first <= c.last and c.modified_s < now_s - _GRACE_S
            for c in standing
        ):
            folder.delete(file)


def _alike_in_size(files: list[HistoryFile], is_behind: bool) -> list[list[HistoryFile]]:
    """Each run stops at a file much larger than its own, so that a row is rewritten only a few times."""
    most_bytes = _LARGEST_BYTES_WHILE_BEHIND if is_behind else _LARGEST_BYTES
    runs: list[list[HistoryFile]] = []
    largest = total = 0
    for file in reversed(files):
        if not runs or file.size > max(3 * largest, _SMALL_BYTES) or total + file.size > most_bytes:
            runs.append([])
            largest = total = 0
        runs[-1].append(file)
        largest, total = max(largest, file.size), total + file.size
    return [run[::-1] for run in runs]


def _neighbours(files: list[HistoryFile]) -> list[list[HistoryFile]]:
    runs: list[list[HistoryFile]] = []
    for file in files:
        if not runs or file.size + sum(other.size for other in runs[-1]) > _LARGEST_BYTES:
            runs.append([])
        runs[-1].append(file)
    return runs


class Compactor:
    """Works on a thread of its own, so that fixes do not wait. Its work may be cut off at any point."""

    def __init__(self, folder: HistoryFolder) -> None:
        self._folder = folder
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._writers: set[int] = set()
        self._new_writers: list[int] = []
        self._due: set[tuple[str, str, int]] = set()
        self._behind_until_s = 0.0
        threading.Thread(target=self._run, name="compactor", daemon=True).start()

    def watch(self, table: str, date: str, writer: int) -> None:
        with self._lock:
            self._due.add((table, date, writer))
            if writer not in self._writers:
                self._writers.add(writer)
                self._new_writers.append(writer)

    def note_job_is_behind(self) -> None:
        """Then only small files are merged."""
        self._behind_until_s = time.time() + _BEHIND_FOR_S

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        with closing(Merger()) as merger:
            self._make_passes(merger.merged)

    def _make_passes(self, merge: Merge) -> None:
        while not self._closed.wait(_PASS_EVERY_S):
            with self._lock:
                due, self._due, writers, self._new_writers = self._due, set(), self._new_writers, []
            is_behind = time.time() < self._behind_until_s
            try:
                for writer in writers:  # an earlier run may have left small files
                    due |= {(table, date, writer) for table in ROWS for date in self._folder.dates(table)}
                due = {
                    work
                    for work in due
                    if self._closed.is_set() or compact(self._folder, *work, time.time(), merge, is_behind)
                }
            except FileNotFoundError:  # it has expired
                pass
            except (OSError, pa.ArrowException) as error:
                _log.warning("compacting the history failed, and will be tried again: %s", error)
            with self._lock:
                self._due |= due
