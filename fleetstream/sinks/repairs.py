"""Writes a backfill's rows."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live.outputs import ROWS
from fleetstream.live.rows import conformed, versioned
from fleetstream.rules.engine import Tables
from fleetstream.settings.load import Settings
from fleetstream.sinks.configured import history_sinks
from fleetstream.sinks.refusals import rejected_rows
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.reader import file_parts
from fleetstream.stores.history.writer import DAY_MS, date_of, days_of


def write_repairs(settings: Settings, changes: Iterable[Tables], revision: int) -> Counter[str]:
    """Parquet comes last, so a run that is cut off leaves its work for the next to find.

    Counts the rows `written:` to and `retracted:` from each table, and those `refused`.
    """
    sinks, refusals, totals = history_sinks(settings), [], Counter[str]()
    with tempfile.TemporaryFile() as file:
        waiting = _ByDate(file)
        for rows in changes:
            for sink in sinks:
                if wanted := {name: table for name, table in rows.items() if name in sink.tables}:
                    refusals += sink.write(wanted)
            for name, table in rows.items():
                waiting.add(name, table)
                gone = pc.sum(table["retracted"]).as_py()
                totals.update({f"written:{name}": len(table) - gone, f"retracted:{name}": gone})
        if refusals:
            waiting.add("rejected", versioned([(rejected_rows(refusals, revision), False)], revision))
        waiting.write(HistoryFolder(settings.history.path or "", settings.aws), revision)
    return totals + Counter(refused=len(refusals))


class _ByDate:
    """A revision has one file for each table and date, so its rows wait on the disk until all are there."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._schemas: dict[str, pa.Schema] = {}
        self._blocks: dict[str, dict[int, list[tuple[int, int]]]] = {name: defaultdict(list) for name in ROWS}

    def add(self, table: str, rows: pa.Table) -> None:
        self._schemas[table], day = rows.schema, days_of(table, rows)
        for one in np.unique(day).tolist():
            offset = self._file.tell()
            self._blocks[table][one].append((offset, self._file.write(pack(rows.filter(day == one)))))

    def write(self, folder: HistoryFolder, revision: int) -> None:
        """`rejected` is the last: until it is written, it still has the fixes that were too late."""
        for table, days in self._blocks.items():
            for day in sorted(days):
                date = date_of(day * DAY_MS)
                parts = self._parts(folder, table, day, revision)
                folder.write_parts(table, date, revision, revision, self._schemas[table], parts)

    def _parts(self, folder: HistoryFolder, table: str, day: int, revision: int) -> Iterator[pa.Table]:
        schema = self._schemas[table]
        for file in folder.files(table, date_of(day * DAY_MS)):
            if file.first == revision:  # another backfill began in the same millisecond
                yield from (conformed(rows, schema) for rows in file_parts(folder, file))
        for offset, length in self._blocks[table][day]:
            self._file.seek(offset)
            yield unpack(self._file.read(length), schema)
