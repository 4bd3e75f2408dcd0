"""Reads the history as current rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.outputs import BACKFILL, ROWS, VERSION
from fleetstream.live.rows import absent, last_of_each_key
from fleetstream.rules.arrays import FOREVER, NEVER, millis_of
from fleetstream.stores.history.folder import HistoryFile, HistoryFolder, uncovered
from fleetstream.stores.history.held_events import held_rows
from fleetstream.stores.history.writer import DAY_MS

_T = TypeVar("_T")


@dataclass(frozen=True)
class Selection:
    """The range of time includes its start and not its end."""

    start_ms: int = NEVER
    end_ms: int = FOREVER
    vehicle_id: str | None = None
    columns: Sequence[str] | None = None  # at least these
    among: Sequence[str] | None = None  # vehicles


def current_rows(
    folder: HistoryFolder, table: str, schema: pa.Schema, selection: Selection | None = None
) -> pa.Table:
    """With their revisions, in no set order. `schema` gives the columns of an empty result."""
    selection = selection or Selection()
    parts = [rows_of_date(folder, table, date, selection) for date in dates_within(folder, table, selection)]
    empty = pa.schema([*schema, *VERSION]).empty_table()
    return pa.concat_tables([empty, *(rows for rows in parts if rows is not None)], promote_options="default")


def dates_within(folder: HistoryFolder, table: str, selection: Selection) -> list[str]:
    def overlaps(date: str) -> bool:
        begins = int(np.datetime64(date, "ms").astype(np.int64))
        return selection.start_ms < begins + DAY_MS and begins < selection.end_ms

    return [date for date in folder.dates(table) if overlaps(date) or not ROWS[table].is_by_date]


def rows_of_date(folder: HistoryFolder, table: str, date: str, selection: Selection) -> pa.Table | None:
    def selected(date: str) -> list[pa.Table]:
        return [
            part
            for file in uncovered(folder.files(table, date))
            for part in _selected(folder, table, file, selection)
        ]

    if not (parts := despite_compaction(selected, date)):
        return None
    rows = newest_revisions(table, parts)
    return rows.filter(pc.invert(rows["retracted"]))


def _selected(
    folder: HistoryFolder, table: str, file: HistoryFile, selection: Selection
) -> Iterator[pa.Table]:
    """Merged files are sorted by vehicle, so their statistics rule out most of them."""
    kind = ROWS[table]
    wanted = selection.among if selection.vehicle_id is None else [selection.vehicle_id]
    columns = selection.columns and list({*selection.columns, *kind.key, kind.time, *VERSION.names})
    names: Sequence[str | None] = [None] if wanted is None else wanted
    groups = [
        group
        for group, bounds in enumerate(folder.bounds(file, kind.time))
        if any(bounds.may_hold(selection.start_ms, selection.end_ms, name) for name in names)
    ]
    if not groups:
        return
    with folder.open(file) as opened:
        for group in groups:
            if wanted is not None:
                ids = opened.read_row_group(group, ["vehicle_id"], use_threads=False)[0]
                if not pc.any(its_own := pc.is_in(ids, pa.array(wanted, pa.string()))).as_py():
                    continue
            rows = opened.read_row_group(group, columns, use_threads=False)
            rows = rows if wanted is None else rows.filter(its_own)
            time = millis_of(rows[kind.time])
            yield rows.filter((time >= selection.start_ms) & (time < selection.end_ms))


def aborted_rows(
    folder: HistoryFolder, table: str, writer: int, aborted: Sequence[tuple[int, int]]
) -> pa.Table | None:
    """The rows, retracted ones too, whose newest revision is a writer's and inside one of the ranges."""

    def those_aborted(rows: pa.Table) -> pa.Table:
        revision = rows["revision"].to_numpy()
        return rows.filter(
            np.logical_or.reduce([(low < revision) & (revision < high) for low, high in aborted])
        )

    def of_date(date: str) -> list[pa.Table]:
        files = [file for file in uncovered(folder.files(table, date)) if file.writer in (writer, BACKFILL)]
        overlapping = [
            f
            for f in files
            if f.writer == writer and any(low < f.last and f.first < high for low, high in aborted)
        ]
        if not overlapping:
            return []
        rows = newest_revisions(
            table, [those_aborted(part) for file in overlapping for part in file_parts(folder, file)]
        )
        for file in files:
            for part in file_parts(folder, file) if len(rows) and file.last > aborted[0][0] else ():
                both = newest_revisions(
                    table, [rows, part.filter(part["revision"].to_numpy() > aborted[0][0])]
                )
                rows = absent(table, rows, absent(table, both, those_aborted(both)))
        return [rows]

    parts = [part for date in folder.dates(table) for part in despite_compaction(of_date, date)]
    return pa.concat_tables(parts, promote_options="default") if parts else None


def written_since(folder: HistoryFolder, table: str, revision: int) -> Iterator[pa.Table]:
    """The last revision of each row that has one from then on, retracted ones too, a date at a time."""

    def of_date(date: str) -> list[pa.Table]:
        files = [file for file in uncovered(folder.files(table, date)) if file.last >= revision]
        parts = (part for file in files for part in file_parts(folder, file))
        return [part.filter(part["revision"].to_numpy() >= revision) for part in parts]

    held = held_rows(folder.local_path, table) if folder.local_path else []  # first: a flush may come between
    held = [part for part in held if part["revision"][0].as_py() >= revision]
    for date in sorted(folder.dates(table)):
        if parts := [part for part in despite_compaction(of_date, date) if len(part)]:
            yield newest_revisions(table, parts)
    if held:
        yield newest_revisions(table, held)


def file_parts(folder: HistoryFolder, file: HistoryFile) -> Iterable[pa.Table]:
    with folder.open(file) as opened:
        for group in range(opened.num_row_groups):
            yield opened.read_row_group(group, use_threads=False)


def newest_revisions(table: str, parts: list[pa.Table]) -> pa.Table:
    rows = pa.concat_tables(parts, promote_options="default").combine_chunks()
    return last_of_each_key(table, rows.take(np.argsort(rows["revision"].to_numpy(), kind="stable")))


def despite_compaction(read: Callable[[str], _T], date: str) -> _T:
    """A file that has gone since it was listed is now part of another."""
    for _ in range(5):
        try:
            return read(date)
        except FileNotFoundError:
            continue
    return read(date)
