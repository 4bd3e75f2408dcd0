"""A range of local days, and the fleet's rows in a range of time."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.errors import UserError
from fleetstream.live.outputs import ROWS
from fleetstream.queries.archive import Archive
from fleetstream.rules import schema
from fleetstream.rules.arrays import Ints, millis_of
from fleetstream.stores.history.writer import DAY_MS

# How far before a period a report looks for the beginning of what was going on at its start.
LOOK_BACK_MS = 32 * DAY_MS
_MOST_DAYS = 366
_FEW_VEHICLES = 3  # their rows are quicker to get one by one


class Period:
    def __init__(self, first: date, until: date, zone: str) -> None:
        """`until` is the first day that is left out."""
        if (days := (until - first).days) <= 0:
            raise UserError("`to`, the first day that is left out, must be after `from`")
        if days > _MOST_DAYS:
            raise UserError(f"a report covers at most {_MOST_DAYS} days, and this has {days:,}")
        midnights = (datetime.combine(first + timedelta(n), time(), ZoneInfo(zone)) for n in range(days + 1))
        self.first, self.until, self.zone, self.days = first, until, zone, days
        self.edges_ms: Ints = np.array([round(midnight.timestamp() * 1000) for midnight in midnights])
        self.start_ms, self.end_ms = int(self.edges_ms[0]), int(self.edges_ms[-1])

    def day_of(self, times_ms: Ints) -> Ints:
        """Counted from the first; -1 is before it."""
        return np.searchsorted(self.edges_ms, times_ms, "right") - 1

    def dates(self, days: Ints) -> pa.Array:
        return pa.array([str(self.first + timedelta(n)) for n in range(self.days)]).take(days)

    def begun_in(self, rows: pa.Table) -> pa.Table:
        """The rows whose `start_time` is in the period, with its `date`."""
        day = self.day_of(millis_of(rows["start_time"]))
        inside = (day >= 0) & (day < self.days)
        return rows.filter(inside).append_column("date", self.dates(day[inside]))


def fleet_table(
    archive: Archive,
    table: str,
    columns: Sequence[str],
    range_ms: tuple[int, int],
    vehicle_ids: pa.Array | None = None,
) -> pa.Table:
    """Also with the vehicle and the table's time. With `vehicle_ids`, of those alone."""
    names = list(dict.fromkeys(["vehicle_id", ROWS[table].time, *columns]))
    if vehicle_ids is not None and len(vehicle_ids) <= _FEW_VEHICLES:
        parts = [
            p.select(names) for one in vehicle_ids.to_pylist() for p in archive.rows(table, one, *range_ms)
        ]
    else:
        parts = [of_vehicles(part, vehicle_ids) for part in archive.fleet_rows(table, names, *range_ms)]
    return pa.concat_tables([schema.TABLES[table].empty_table().select(names), *parts])


def of_vehicles(rows: pa.Table, vehicle_ids: pa.Array | None) -> pa.Table:
    return rows if vehicle_ids is None else rows.filter(pc.is_in(rows["vehicle_id"], vehicle_ids))


def without_vehicles(rows: pa.Table, vehicle_ids: pa.Array) -> pa.Table:
    return rows.filter(pc.invert(pc.is_in(rows["vehicle_id"], vehicle_ids))) if len(vehicle_ids) else rows
