"""What lasts from one event to another: visits to fences, and overspeed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.queries.archive import Archive
from fleetstream.queries.reports.period import LOOK_BACK_MS, Period, fleet_table
from fleetstream.rules.arrays import Ints, millis_of, reals_of, time_array
from fleetstream.rules.fence_events import ENTER, EXIT
from fleetstream.stores.history.writer import DAY_MS
from fleetstream.stores.redis.scheduler import FENCE_PREFIX


def time_in_fences(archive: Archive, period: Period, vehicle_ids: pa.Array | None, now_ms: int) -> pa.Table:
    """By fence and vehicle, with each visit cut to the period. The scheduler's own fences are left out."""
    columns, range_ms = (
        ["visit_id", "fence_id", "type", "duration_s"],
        (period.start_ms - LOOK_BACK_MS, period.end_ms),
    )
    events = fleet_table(archive, "fence_events", columns, range_ms, vehicle_ids)
    events = events.filter(pc.invert(pc.starts_with(events["fence_id"], FENCE_PREFIX)))
    exits, enters = _of_type(events, EXIT), _of_type(events, ENTER)
    inside = enters.filter(pc.invert(pc.is_in(enters["visit_id"], exits["visit_id"].combine_chunks())))
    starts = np.append(_began_ms(exits), millis_of(inside["time"]))
    ends = np.append(millis_of(exits["time"]), np.maximum(millis_of(inside["time"]), now_ms))
    lasted_ms = np.minimum(ends, period.end_ms) - np.maximum(starts, period.start_ms)
    visits = (
        pa.concat_tables([exits, inside]).select(["fence_id", "vehicle_id"]).append_column("ms", [lasted_ms])
    )
    sums = (
        visits.filter((lasted_ms > 0) | (starts >= period.start_ms))
        .group_by(["fence_id", "vehicle_id"], use_threads=False)
        .aggregate([("ms", "count"), ("ms", "sum"), ("ms", "max")])
    )
    seconds = {"duration_s": pc.divide(sums["ms_sum"], 1e3), "longest_s": pc.divide(sums["ms_max"], 1e3)}
    return pa.table(
        {name: sums[name] for name in ("fence_id", "vehicle_id")} | {"visits": sums["ms_count"]} | seconds
    )


def overspeed(archive: Archive, period: Period, vehicle_ids: pa.Array | None) -> pa.Table:
    """One that has not ended has no duration and no peak."""
    columns = ["type", "lat", "lon", "duration_s", "max_speed_kmh", "speed_limit_kmh"]
    events = fleet_table(
        archive, "vehicle_events", columns, (period.start_ms, period.end_ms + DAY_MS), vehicle_ids
    )
    began, ended = _of_type(events, "OVERSPEED_START"), _of_type(events, "OVERSPEED_END")
    ends = ended.select(["vehicle_id", "duration_s", "max_speed_kmh"])
    ends = ends.append_column("end_time", ended["time"]).append_column(
        "start_time", time_array(_began_ms(ended))
    )
    starts = began.select(["vehicle_id", "speed_limit_kmh", "lat", "lon"]).append_column(
        "start_time", began["time"]
    )
    return period.begun_in(starts.join(ends, ["vehicle_id", "start_time"], use_threads=False))


def _of_type(events: pa.Table, kind: str) -> pa.Table:
    return events.filter(pc.equal(events["type"], kind))


def _began_ms(ends: pa.Table) -> Ints:
    lasted_ms: Ints = np.rint(reals_of(ends["duration_s"]) * 1000).astype(np.int64)
    return millis_of(ends["time"]) - lasted_ms
