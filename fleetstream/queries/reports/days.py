"""Distance, driving and idling, by vehicle and local date."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.queries.archive import Archive
from fleetstream.queries.reports.period import Period, of_vehicles
from fleetstream.rules.arrays import expand, millis_of, reals_of, to_millionths

_OF_MINUTES = ("distance_m", "unseen_m", "idling_s")
_PARTS = pa.schema(
    {"vehicle_id": pa.string(), "day": pa.int64(), "trips": pa.int64()}
    | dict.fromkeys((*_OF_MINUTES, "driving_s", "max_speed_kmh"), pa.float64())
)


def vehicle_days(
    archive: Archive, period: Period, vehicle_ids: pa.Array | None, read_trips: Callable[[], pa.Table]
) -> pa.Table:
    with ThreadPoolExecutor(1) as pool:  # each takes a while, and mostly not in Python
        trips = pool.submit(read_trips)
        minutes = archive.fleet_rows(
            "minutes", ["vehicle_id", "minute", *_OF_MINUTES], period.start_ms, period.end_ms
        )
        parts = [of_vehicles(_of_minutes(part, period), vehicle_ids) for part in minutes if len(part)]
        parts += [_PARTS.empty_table(), _of_trips(trips.result(), period)]
    sums = [(name, "sum") for name in (*_OF_MINUTES, "driving_s", "trips")]
    days = (
        pa.concat_tables(parts, promote_options="default")
        .group_by(["vehicle_id", "day"], use_threads=False)
        .aggregate([*sums, ("max_speed_kmh", "max")])
    )
    distance, unseen, idling = (pc.divide(days[f"{name}_sum"], 1e6) for name in _OF_MINUTES)
    return pa.table(
        {
            "vehicle_id": days["vehicle_id"],
            "date": period.dates(days["day"].to_numpy()),
            "distance_m": distance.fill_null(0),
            "driving_s": pc.divide(days["driving_s_sum"], 1e3).fill_null(0),
            "idling_s": idling,
            "trips": days["trips_sum"].fill_null(0),
            "max_speed_kmh": days["max_speed_kmh_max"],
            "unseen_m": unseen.fill_null(0),
        }
    )


def _of_minutes(minutes: pa.Table, period: Period) -> pa.Table:
    """In millionths, so that each archive gives the same. Numbers are grouped far more quickly than text."""
    vehicles = minutes["vehicle_id"].combine_chunks().dictionary_encode()
    day = period.day_of(millis_of(minutes["minute"]))
    first, width = day.min(), day.max() - day.min() + 1
    cell = vehicles.indices.to_numpy() * width + (day - first)
    used = np.flatnonzero(np.bincount(cell))
    columns = {"vehicle_id": vehicles.dictionary.take(used // width), "day": used % width + first}
    for name in _OF_MINUTES:
        values = minutes[name]
        sums = np.bincount(cell, to_millionths(reals_of(values.fill_null(0))))[used]
        unknown = np.bincount(cell, values.is_valid().to_numpy())[used] == 0 if values.null_count else None
        columns[name] = pa.array(sums, mask=unknown)
    return pa.table(columns)


def _of_trips(trips: pa.Table, period: Period) -> pa.Table:
    """A trip's time is split at midnight. The trip itself, and its top speed, go to the day it began."""
    starts, ends = millis_of(trips["start_time"]), millis_of(trips["end_time"])
    began = period.day_of(starts)
    first = np.maximum(began, 0)
    last = np.minimum(period.day_of(np.maximum(ends - 1, starts)), period.days - 1)
    trip, day = expand(first, np.maximum(last - first + 1, 0))
    driving_ms = np.minimum(ends[trip], period.edges_ms[day + 1]) - np.maximum(
        starts[trip], period.edges_ms[day]
    )
    return pa.table(
        {
            "vehicle_id": trips["vehicle_id"].take(trip),
            "day": day,
            "driving_s": driving_ms.astype(float),
            "trips": (day == began[trip]).astype(np.int64),
            "max_speed_kmh": pc.if_else(day == began[trip], trips["max_speed_kmh"].take(trip), None),
        }
    )
