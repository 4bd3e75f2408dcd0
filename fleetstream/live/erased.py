"""Which rows tell of a time that is erased."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live import outputs
from fleetstream.live.mentions import mentions
from fleetstream.live.orders import Erasure, Order, Range
from fleetstream.rules import ids, schema
from fleetstream.rules.arrays import NEVER, Ints, Mask, millis_of, reals_of, time_array
from fleetstream.rules.engine import Tables
from fleetstream.rules.owners import Timeline

_MINUTE_MS = 60_000


def extent(table: str, rows: pa.Table) -> tuple[Ints, Ints]:
    """The first and the last time that each row tells of."""
    if table == "rejected":
        time, arrival = millis_of(rows["time"]), millis_of(rows["arrival"])
        return (np.where(time == NEVER, arrival, time),) * 2
    time = millis_of(rows[outputs.ROWS[table].time])
    if table == "minutes":
        return time, time + _MINUTE_MS - 1
    if "end_time" in rows.schema.names:
        return time, np.maximum(time, millis_of(rows["end_time"]))
    if table in ("idling_events", "vehicle_events"):
        return time - np.rint(1000 * np.nan_to_num(reals_of(rows["duration_s"]))).astype(np.int64), time
    return time, time


class Erased:
    def __init__(self, orders: Iterable[Order] = ()) -> None:
        self.ranges: dict[str, list[tuple[Range, int]]] = defaultdict(list)  # each with when it was ordered
        for order in orders:
            if isinstance(order, Erasure):
                self.ranges[order.vehicle_id] += [(erased, order.made_ms) for erased in order.ranges]
        self._vehicle_ids = pa.array(self.ranges, pa.string())

    def __bool__(self) -> bool:
        return bool(self.ranges)

    def holds(self, vehicle_id: str, time_ms: int) -> bool:
        return any(r.start_ms <= time_ms < r.end_ms for r, _ in self.ranges.get(vehicle_id, ()))

    def owners_around(self, vehicle_id: str) -> Timeline:
        ranges = [erased for erased, _ in self.ranges.get(vehicle_id, ())]
        before = [(r.start_ms - 1, r.owner_before or None) for r in ranges if r.owner_before is not None]
        within = [(r.start_ms, r.owner) for r in ranges if r.owner]
        return [*before, *within, *((r.end_ms, r.owner_after) for r in ranges if r.owner_after)]

    def touches(self, table: str, rows: pa.Table) -> Mask:
        """`table` is a key of `ROWS`. Positions and statuses go as `fixes`."""
        touched = np.zeros(len(rows), bool)
        if not (self.ranges and len(rows)) or table == "erasures":
            return touched
        row, named = mentions(rows) if table == "rejected" else (np.arange(len(rows)), rows["vehicle_id"])
        vehicle = pc.index_in(named, self._vehicle_ids).fill_null(-1).to_numpy()
        for number in np.unique(vehicle[vehicle >= 0]).tolist():
            at = row[vehicle == number]
            touched[at] |= self._within(self._vehicle_ids[number].as_py(), table, rows.take(at))
        return touched

    def without(self, table: str, rows: pa.Table) -> pa.Table:
        touched = self.touches(table, rows)
        return rows.filter(~touched) if touched.any() else rows

    def without_whole(self, table: str, rows: pa.Table) -> pa.Table:
        """For readers. The row of a minute at a range's edge stays, since it is written anew."""
        if table != "minutes" or not self:
            return self.without(table, rows)
        first, last = (
            rows.select(["vehicle_id"]).append_column("time", time_array(t)) for t in extent(table, rows)
        )
        return rows.filter(~(self.touches("fixes", first) & self.touches("fixes", last)))

    def without_in(self, tables: Tables) -> Tables:
        return {name: self.without(name, rows) for name, rows in tables.items()}

    def of_vehicles(self, vehicle_ids: Iterable[str]) -> pa.Table:
        """For the stores of the present."""
        rows = [(name, r.start_ms, r.end_ms) for name in vehicle_ids for r, _ in self.ranges.get(name, ())]
        return schema.table_of(rows, outputs.ERASED)

    def _within(self, vehicle_id: str, table: str, rows: pa.Table) -> Mask:
        first, last = extent(table, rows)
        within = np.zeros(len(rows), bool)
        for erased, made_ms in self.ranges[vehicle_id]:
            is_before_end = first < erased.end_ms
            if "arrival" in rows.schema.names:
                # Up to now means all that has come, whatever a clock said. A refused row has no time.
                may_be_older = erased.end_ms >= made_ms or _is_refused(table, rows)
                is_before_end |= may_be_older & (millis_of(rows["arrival"]) < made_ms)
            within |= is_before_end & (last >= erased.start_ms)
        return within


def _is_refused(table: str, rows: pa.Table) -> Mask | bool:
    return table == "rejected" and pc.equal(rows["reason"], outputs.REFUSED).to_numpy()


def erasure_events(erasures: Iterable[Erasure]) -> pa.Table:
    rows = [
        (
            ids.event_id("erasure", order.vehicle_id, erased.end_ms, order.id),
            *(order.vehicle_id, order.made_ms, outputs.VEHICLE_ERASED, order.id),
            *(None if erased.start_ms == NEVER else erased.start_ms, erased.end_ms, erased.owner),
        )
        for order in erasures
        for erased in order.ranges
    ]
    return schema.table_of(rows, outputs.ERASURES)


def erasures_in(events: pa.Table) -> list[Erasure]:
    """The reverse of `erasure_events`."""
    times = (millis_of(events[name]).tolist() for name in ("time", "erased_from", "erased_to"))
    columns = events["erasure_id"].to_pylist(), events["vehicle_id"].to_pylist(), *times
    return [
        Erasure(order_id, made_ms, vehicle_id, (Range(start_ms, end_ms),))
        for order_id, vehicle_id, made_ms, start_ms, end_ms in zip(*columns, strict=True)
    ]
