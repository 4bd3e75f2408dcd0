"""Takes rows out of the history for good, with every revision: those that are erased, or have expired."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.erased import Erased, extent
from fleetstream.live.outputs import ROWS
from fleetstream.live.rows import find
from fleetstream.rules.arrays import FOREVER, NEVER, Mask, millis_of
from fleetstream.stores.history.compaction import REWRITING
from fleetstream.stores.history.folder import HistoryFile, HistoryFolder
from fleetstream.stores.history.reader import Selection, dates_within, file_parts, rows_of_date
from fleetstream.stores.history.writer import DAY_MS, date_of

_LASTING = ("spans", "segments", "transitions")
_NEAR_THEIR_TIME = ("fixes", "minutes")


def erase_rows(folder: HistoryFolder, erased: Erased, up_to_revision: int) -> None:
    """Later revisions were made with the erasure in force."""

    def is_erased(table: str, rows: pa.Table) -> Mask:
        is_older: Mask = rows["revision"].to_numpy() <= up_to_revision
        return erased.touches(table, rows) & is_older

    ranges = [gone for ranges in erased.ranges.values() for gone, _ in ranges]
    nearby = Selection(min(r.start_ms for r in ranges) - DAY_MS, max(r.end_ms for r in ranges) + DAY_MS)
    for table in ROWS:
        for date in dates_within(folder, table, nearby if table in _NEAR_THEIR_TIME else Selection()):
            may_hold = partial(_may_hold, folder, table, list(erased.ranges))
            # Until there is none: another process may have merged a file while it still had them.
            while _remove(folder, table, date, partial(is_erased, table), may_hold):
                pass


def forget_former_drivers(folder: HistoryFolder, vehicle_id: str, since_ms: int) -> None:
    """The first change of driver after an erased range named the driver within it, until it was corrected."""
    table, selection = "vehicle_events", Selection(since_ms, vehicle_id=vehicle_id)

    def is_replaced(standing: pa.Table, rows: pa.Table) -> Mask:
        is_its_own = pc.equal(rows["vehicle_id"], vehicle_id).to_numpy()
        is_change: Mask = is_its_own & pc.equal(rows["type"], "DRIVER_CHANGE").to_numpy()
        revision = np.append(standing["revision"].to_numpy(), FOREVER)[find(table, rows, standing)]
        is_older: Mask = rows["revision"].to_numpy() < revision
        return is_change & is_older & (millis_of(rows["time"]) >= since_ms)

    for date in dates_within(folder, table, selection):
        files = folder.files(table, date)  # one that comes later may have a row that stands
        if (standing := rows_of_date(folder, table, date, selection)) is not None:
            _remove(folder, table, date, partial(is_replaced, standing), files.__contains__)


def expire_rows(folder: HistoryFolder, before_ms: int) -> None:
    """A span, segment or transition stays until its end has expired. Owners stay for good."""
    for table in (table for table, kind in ROWS.items() if kind.is_by_date):
        for date in dates_within(folder, table, Selection(end_ms=before_ms)):
            files = folder.files(table, date)  # one that comes later may carry a span on
            if table in _LASTING or date == date_of(before_ms):
                lasting = _reaching(folder, table, date, before_ms)
                _remove(
                    folder, table, date, partial(_has_expired, table, lasting, before_ms), files.__contains__
                )
            else:
                with REWRITING:
                    for file in files:
                        folder.delete(file)
            folder.tidy(table, date)


def _reaching(folder: HistoryFolder, table: str, date: str, time_ms: int) -> pa.Table | None:
    rows = rows_of_date(folder, table, date, Selection(end_ms=time_ms)) if table in _LASTING else None
    return None if rows is None else rows.filter(extent(table, rows)[1] >= time_ms)


def _has_expired(table: str, lasting: pa.Table | None, before_ms: int, rows: pa.Table) -> Mask:
    is_old: Mask = millis_of(rows[ROWS[table].time]) < before_ms
    return is_old if lasting is None else is_old & (find(table, rows, lasting) < 0)


def _may_hold(folder: HistoryFolder, table: str, vehicle_ids: list[str], file: HistoryFile) -> bool:
    groups = folder.bounds(file, ROWS[table].time)
    return table == "rejected" or any(
        bounds.may_hold(NEVER, FOREVER, name) for bounds in groups for name in vehicle_ids
    )


def _remove(
    folder: HistoryFolder,
    table: str,
    date: str,
    is_unwanted: Callable[[pa.Table], Mask],
    may_hold: Callable[[HistoryFile], bool] = lambda _: True,
) -> bool:
    """Returns whether it found any. Oldest first, so that no old revision stands for a moment."""
    found = False
    with REWRITING:
        folder.delete_unfinished(table, date)
        for file in folder.files(table, date):
            with suppress(FileNotFoundError):
                if not may_hold(file):
                    continue
                parts = list(file_parts(folder, file))
                unwanted = np.concatenate([np.zeros(0, bool), *map(is_unwanted, parts)])
                if unwanted.all():
                    folder.delete(file)
                elif unwanted.any():
                    folder.write(
                        table, date, file.first, file.last, pa.concat_tables(parts).filter(~unwanted)
                    )
                found |= bool(unwanted.any())
    return found
