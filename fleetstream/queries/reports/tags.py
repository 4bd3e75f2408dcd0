"""Which vehicles have a tag: it is among those of their last fix before a time."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.queries.archive import Archive
from fleetstream.queries.reports.period import LOOK_BACK_MS, fleet_table, of_vehicles
from fleetstream.rules.arrays import NEVER, millis_of
from fleetstream.stores.history.writer import DAY_MS

Tags = dict[str, list[str]]


def with_tag(
    archive: Archive, rows: pa.Table, tag: str, range_ms: tuple[int, int], span_gap_ms: int
) -> pa.Table:
    """Fixes are many. Most vehicles have one on the last date; spans say where to look for the rest."""
    vehicle_ids, end_ms = pc.unique(rows["vehicle_id"]), range_ms[1]
    tags = _last_tags(archive, vehicle_ids, ((end_ms - 1) // DAY_MS * DAY_MS, end_ms))
    rest = pa.array([one for one in vehicle_ids.to_pylist() if one not in tags], pa.string())
    by_date: defaultdict[int, dict[str, int]] = defaultdict(dict)
    for vehicle_id, time_ms in _last_heard(archive, rest, range_ms).items():
        by_date[time_ms // DAY_MS][vehicle_id] = time_ms
    for heard in by_date.values():
        around_ms = min(heard.values()) - span_gap_ms, max(heard.values()) + 1
        tags |= _last_tags(archive, pa.array(list(heard)), around_ms)
    return of_vehicles(rows, pa.array([one for one in tags if tag in tags[one]], pa.string()))


def _last_tags(archive: Archive, vehicle_ids: pa.Array, range_ms: tuple[int, int]) -> Tags:
    fixes = _last_of_each(fleet_table(archive, "fixes", ["tags"], range_ms, vehicle_ids), "time")
    return {row["vehicle_id"]: row["tags"] or [] for row in fixes.to_pylist()}


def _last_heard(archive: Archive, vehicle_ids: pa.Array, range_ms: tuple[int, int]) -> dict[str, int]:
    """For a span that outlasts the range, the range's last moment."""
    (start_ms, end_ms), heard = range_ms, dict[str, int]()

    def note(spans: pa.Table) -> pa.Array:
        times_ms = np.minimum(millis_of(spans["end_time"]), end_ms - 1)
        heard.update(zip(spans["vehicle_id"].to_pylist(), times_ms.tolist(), strict=True))
        return pa.array([one for one in vehicle_ids.to_pylist() if one not in heard], pa.string())

    rest = vehicle_ids
    for begun_ms in ((start_ms, end_ms), (start_ms - LOOK_BACK_MS, start_ms)):
        rest = note(_last_of_each(fleet_table(archive, "spans", ["end_time"], begun_ms, rest), "start_time"))
    for vehicle_id in rest.to_pylist():
        note(archive.span_before(vehicle_id, start_ms - LOOK_BACK_MS))
    return heard


def _last_of_each(rows: pa.Table, time: str) -> pa.Table:
    vehicles, times_ms = rows["vehicle_id"].combine_chunks().dictionary_encode(), millis_of(rows[time])
    vehicle, last_ms = vehicles.indices.to_numpy(), np.full(len(vehicles.dictionary), NEVER)
    np.maximum.at(last_ms, vehicle, times_ms)
    return rows.filter(times_ms == last_ms[vehicle])
