"""How far back a backfill must look, so that the spans and visits across its start come out whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.rules import schema
from fleetstream.rules.arrays import FOREVER, Ints, changes, millis_of
from fleetstream.rules.fence_events import ENTER, EXIT
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.reader import Selection, current_rows


@dataclass(frozen=True)
class Windows:
    """Rows are rewritten from `write_from` on. Earlier fixes only bring the rules into the right state."""

    start_ms: int
    vehicle_ids: pa.Array
    read_from_ms: Ints
    write_from_ms: Ints

    def read_from(self, rows: pa.Table) -> Ints:
        return self._of(self.read_from_ms, rows)

    def write_from(self, rows: pa.Table) -> Ints:
        return self._of(self.write_from_ms, rows)

    def _of(self, times: Ints, rows: pa.Table) -> Ints:
        place: Ints = pc.index_in(rows["vehicle_id"], self.vehicle_ids).fill_null(-1).to_numpy()
        return np.append(times, self.start_ms)[place]


def find_windows(folder: HistoryFolder, start_ms: int, among: Sequence[str] | None = None) -> Windows:
    """Writing begins with a vehicle's last span before the start.

    Reading begins a span before the earliest of that, a visit that is still open, the place where the vehicle
    stays, and its last trip but one: a whole trip shows how its tracker behaves.
    """
    spans = current_rows(folder, "spans", schema.SPANS, Selection(end_ms=start_ms, among=among))
    vehicle_ids = pc.unique(spans["vehicle_id"])
    vehicle = pc.index_in(spans["vehicle_id"], vehicle_ids).to_numpy()
    begins = millis_of(spans["start_time"])
    earliest = np.full(len(vehicle_ids), start_ms)
    np.minimum.at(earliest, vehicle, begins)

    def last_span_before(times: Ints) -> Ints:
        found, before = earliest.copy(), begins < times[vehicle]
        np.maximum.at(found, vehicle[before], begins[before])
        return found

    write_from = last_span_before(np.full(len(vehicle_ids), start_ms))
    windows = Windows(start_ms, vehicle_ids, write_from, write_from)

    def earlier(table: str, time: str, *columns: str) -> pa.Table:
        kept = pa.schema(map(schema.TABLES[table].field, ["vehicle_id", time, *columns]))
        rows = current_rows(folder, table, kept, Selection(end_ms=start_ms, columns=kept.names, among=among))
        rows = rows.filter(pc.is_in(rows["vehicle_id"], vehicle_ids))
        return rows.filter(millis_of(rows[time]) < windows.write_from(rows))

    events = earlier("fence_events", "time", "type", "visit_id")
    ended = events.filter(pc.field("type") == EXIT)["visit_id"].combine_chunks()
    enters = events.filter((pc.field("type") == ENTER) & ~pc.field("visit_id").isin(ended))
    trips = _last_of_each(
        earlier("vehicle_events", "time", "type").filter(pc.field("type") == "TRIP_START"), "time", 2
    )
    stays = _last_of_each(earlier("segments", "start_time", "place_since"), "start_time", 1)

    needed = write_from.copy()
    for rows, time in ((enters, "time"), (trips, "time"), (stays, "place_since")):
        np.minimum.at(
            needed, pc.index_in(rows["vehicle_id"], vehicle_ids).to_numpy(), millis_of(rows[time], FOREVER)
        )
    return Windows(start_ms, vehicle_ids, last_span_before(last_span_before(needed + 1)), write_from)


def _last_of_each(rows: pa.Table, time: str, count: int) -> pa.Table:
    rows = rows.sort_by([("vehicle_id", "ascending"), (time, "descending")])
    first, nth = changes(rows["vehicle_id"].to_numpy()), np.arange(len(rows))
    return rows.filter(nth - np.maximum.accumulate(nth * first) < count)
