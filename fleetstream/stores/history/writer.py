"""Adds rows to the history."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from fleetstream.live.outputs import ROWS
from fleetstream.rules.arrays import Ints, millis_of
from fleetstream.stores.history.folder import HistoryFolder

DAY_MS = 86_400_000


def date_of(time_ms: int) -> str:
    return str(np.datetime64(time_ms // DAY_MS, "D"))


def days_of(table: str, rows: pa.Table) -> Ints:
    """Since 1970. A table that is not kept by date is all in the first."""
    return millis_of(rows[ROWS[table].time]) // DAY_MS * ROWS[table].is_by_date


def write_rows(folder: HistoryFolder, tables: Mapping[str, pa.Table]) -> list[tuple[str, str]]:
    """Rows come in the order of their revisions. Returns the table and date of each file written."""
    written = []
    for name, rows in tables.items():
        days = np.unique(day := days_of(name, rows)).tolist()
        for one in days:
            date, its_own = date_of(one * DAY_MS), rows if len(days) == 1 else rows.filter(day == one)
            folder.write(name, date, its_own["revision"][0].as_py(), its_own["revision"][-1].as_py(), its_own)
            written.append((name, date))
    return written
