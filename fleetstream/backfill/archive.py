"""The history as a backfill's input: the rows that it may replace, and the fixes to compute from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.backfill.windows import Windows
from fleetstream.live.inputs import RECEIVED, sort_out
from fleetstream.live.outputs import ROWS
from fleetstream.live.repair import BACKFILLED
from fleetstream.rules.arrays import millis_of
from fleetstream.rules.engine import Tables
from fleetstream.rules.schema import REPORTED
from fleetstream.settings.load import Settings
from fleetstream.sources.formats.messages import decode
from fleetstream.stores.history.folder import HistoryFile, HistoryFolder, uncovered
from fleetstream.stores.history.reader import Selection, dates_within, file_parts, rows_of_date
from fleetstream.stores.history.writer import DAY_MS

STORED = "stored:"
_EXPANSION = 3  # of Parquet, to the size of the same rows as CSV


@dataclass(frozen=True)
class ArchiveSplit:
    table: str
    file: HistoryFile

    @property
    def weight(self) -> int:
        return self.file.size * _EXPANSION

    def read(self, folder: HistoryFolder, windows: Windows) -> Iterator[Tables]:
        """Every revision: only a vehicle's bucket sees them all, and can tell which stands."""
        try:
            parts = list(file_parts(folder, self.file))
        except FileNotFoundError:  # merged into another since it was listed
            files = uncovered(folder.files(self.table, self.file.date))
            merged = [
                f for f in files if f.writer == self.file.writer and f.first <= self.file.first <= f.last
            ]
            parts = [part for file in merged for part in file_parts(folder, file)]
        for rows in parts:
            yield {STORED + self.table: _within(self.table, rows, windows)}


def plan_archive(folder: HistoryFolder, windows: Windows) -> list[ArchiveSplit]:
    return [
        ArchiveSplit(table, file)
        for table in BACKFILLED
        for date in dates_within(folder, table, _reach(windows))
        for file in uncovered(folder.files(table, date))
    ]


def rows_of_vehicles(
    folder: HistoryFolder, table: str, windows: Windows, vehicle_ids: Sequence[str]
) -> Iterator[pa.Table]:
    """The current rows within the windows, a date at a time."""
    for date in dates_within(folder, table, _reach(windows)):
        if (rows := rows_of_date(folder, table, date, Selection(among=vehicle_ids))) is not None:
            yield _within(table, rows, windows)


def _reach(windows: Windows) -> Selection:
    # A day more, since a fix may arrive a little before its own time.
    return Selection(int(windows.read_from_ms.min(initial=windows.start_ms)) - DAY_MS)


def _within(table: str, rows: pa.Table, windows: Windows) -> pa.Table:
    if table in ("rejected", "owners"):
        return rows
    return rows.filter(millis_of(rows[ROWS[table].time]) >= windows.read_from(rows) - 60_000)


def as_received(fixes: pa.Table) -> pa.Table:
    """Tagged fixes as they were before the rules. Their text is not kept."""
    columns = dict(zip(fixes.schema.names, fixes.columns, strict=True))
    columns["speed_kmh"] = pc.if_else(
        fixes["speed_reported"], fixes["speed_kmh"], fixes["overruled_speed_kmh"]
    )
    columns["raw"] = pa.nulls(len(fixes), pa.string())
    return pa.table([columns[name] for name in RECEIVED.names], schema=RECEIVED)


def read_again(rejected: pa.Table, settings: Settings) -> pa.Table:
    """Rows that were set aside, as fixes again. Each one's text is one point."""
    readings = decode(rejected["raw"].combine_chunks().cast(pa.binary()), settings.input)
    numbered = rejected.select(["source", "arrival"]).append_column("position", [np.arange(len(rejected))])
    fixes = sort_out(readings, numbered, settings.rules)["fixes"]
    origins = rejected.take(fixes["position"])
    for name in ("position", "point"):
        fixes = fixes.set_column(fixes.schema.get_field_index(name), name, origins[name])
    return fixes


def with_text(rejected: pa.Table) -> pa.Table:
    """Gives a fix from the history, now set aside, the text that it would have in our own format."""
    texts = rejected["raw"].to_pylist()
    for nth in np.flatnonzero(rejected["raw"].is_null().to_numpy()).tolist():
        fix = rejected.select(REPORTED.names).slice(nth, 1).to_pylist()[0]
        others = msgspec.json.decode(fix.pop("attributes") or "{}")
        texts[nth] = msgspec.json.encode(others | {k: v for k, v in fix.items() if v is not None}).decode()
    return rejected.set_column(rejected.schema.get_field_index("raw"), "raw", pa.array(texts, pa.string()))
