"""Trips and stops, from spans and segments alone, so their settings can change with no reprocessing."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.rules import schema
from fleetstream.rules.arrays import (
    Ints,
    Records,
    changes,
    expand,
    millis_of,
    order_by,
    ratio,
    real_array,
    time_array,
)
from fleetstream.rules.itinerary import NO_TRIP, STOP_ENDED, TRIP_ENDED, follow_trips
from fleetstream.rules.limits import Limits
from fleetstream.rules.rollup import Groups
from fleetstream.rules.segments import segments_of
from fleetstream.rules.settings import RuleSettings


def trips_and_stops(spans: pa.Table, segments: pa.Table, settings: RuleSettings) -> tuple[pa.Table, pa.Table]:
    """The rows may come in any order."""
    vehicle_ids = pc.unique(spans["vehicle_id"]).sort()
    spans, span_vehicle = _in_order(spans, vehicle_ids)
    segments, vehicle = _in_order(segments, vehicle_ids)
    # Only a break leaves time between two segments, and what follows it is another vehicle to the trips.
    steps, afresh = segments_of(segments), changes(vehicle)
    afresh[1:] |= steps["start"][1:] > steps["end"][:-1]
    stretches = Groups(np.cumsum(afresh) - 1, steps)
    marks = follow_trips(NO_TRIP.repeat(np.count_nonzero(afresh)), stretches, Limits.of(settings), True)
    marks = marks.take(np.argsort(marks["vehicle"], kind="stable"))
    marks["vehicle"] = vehicle[afresh][marks["vehicle"]]
    trips, stops = (marks.compress(marks["kind"] == kind) for kind in (TRIP_ENDED, STOP_ENDED))

    def span_at(marks: Records, time: str) -> Ints:
        return _last_begun(span_vehicle, millis_of(spans["start_time"]), marks["vehicle"], marks[time])

    span_ids, first = spans["span_id"].combine_chunks(), span_at(trips, "start")
    count = span_at(trips, "end") - first + 1
    of_trips = pa.ListArray.from_arrays(
        np.append(0, np.cumsum(count)), span_ids.take(expand(first, count)[1])
    )
    return _trip_rows(trips, vehicle_ids, of_trips), _stop_rows(
        stops, vehicle_ids, span_ids.take(span_at(stops, "start"))
    )


def _in_order(rows: pa.Table, vehicle_ids: pa.Array) -> tuple[pa.Table, Ints]:
    vehicle = pc.index_in(rows["vehicle_id"], vehicle_ids).fill_null(-1).to_numpy().astype(np.int64)
    order = order_by(vehicle + 1, millis_of(rows["start_time"]))
    order = order[vehicle[order] >= 0]  # live, a segment may be read before its span is written
    return rows.take(order), vehicle[order]


def _last_begun(span_vehicle: Ints, span_start: Ints, vehicle: Ints, time: Ints) -> Ints:
    """For each vehicle and time, its last span that began by then, or else its first."""
    order = np.lexsort((np.append(span_start, time), np.append(span_vehicle, vehicle)))
    is_span = order < len(span_start)
    found = np.empty(len(time), np.int64)
    found[order[~is_span] - len(span_start)] = np.cumsum(is_span)[~is_span] - 1
    return np.maximum(found, np.searchsorted(span_vehicle, vehicle))


def _common(marks: Records, vehicle_ids: pa.Array) -> dict[str, pa.Array]:
    return {
        "vehicle_id": vehicle_ids.take(marks["vehicle"]),
        "start_time": time_array(marks["start"]),
        "end_time": time_array(marks["end"]),
        "idling_s": pa.array(marks["idling_ms"] / 1000, mask=~marks["ignition_known"]),
    }


def _trip_rows(trips: Records, vehicle_ids: pa.Array, span_ids: pa.Array) -> pa.Table:
    columns = _common(trips, vehicle_ids) | {
        "span_ids": span_ids,
        "distance_m": trips["distance"] / 1e6,
        "avg_speed_kmh": real_array(ratio(trips["speed_sum"], trips["speed_fixes"]) / 1e6),
        "stationary_s": trips["still_ms"] / 1000,
        "max_speed_kmh": real_array(trips["max_speed"]),
        "unseen_m": trips["unseen"] / 1e6,
    }
    return pa.table(columns, schema.TRIPS)


def _stop_rows(stops: Records, vehicle_ids: pa.Array, span_id: pa.Array) -> pa.Table:
    columns = _common(stops, vehicle_ids) | {
        "lat": stops["lat"],
        "lon": stops["lon"],
        "duration_s": (stops["end"] - stops["start"]) / 1000,
        "span_id": span_id,
    }
    return pa.table(columns, schema.STOPS)
