"""The columns that go into the rules and the tables that come out."""

from collections.abc import Sequence

import pyarrow as pa

TIME = pa.timestamp("ms", tz="UTC")
_TEXT, _REAL, _COUNT = pa.string(), pa.float64(), pa.int64()

# What a device says. The order is also the order in which duplicates are compared.
REPORTED = pa.schema(
    {
        "vehicle_id": _TEXT,
        "time": TIME,
        "lat": _REAL,
        "lon": _REAL,
        "speed_kmh": _REAL,
        "ignition": pa.bool_(),
        "heading": _REAL,
        "accuracy_m": _REAL,
        "status": _TEXT,
        "driver_id": _TEXT,
        "owner_id": _TEXT,
        "tags": pa.list_(_TEXT),
        "attributes": _TEXT,  # every other field, as a JSON object with sorted keys
    }
)

# Where a row came from, so that it can be set aside at any later step.
ORIGIN = pa.schema({"source": _TEXT, "position": _COUNT, "raw": _TEXT})

FIX = pa.schema([*REPORTED, *ORIGIN])

# One input row as a source read it, before any rule. A value that is absent or makes no sense is null.
READING = pa.schema(
    [
        *FIX,
        ("fault", _TEXT),  # why the row could not be read at all
        ("status_change", pa.bool_()),  # a message that brings a status and no position
    ]
)

_TOTALS = {"distance_m": _REAL, "avg_speed_kmh": _REAL, "stationary_s": _REAL, "idling_s": _REAL}

FIXES = pa.schema(
    [
        *REPORTED,
        *(("state", _TEXT), ("span_id", _TEXT), ("distance_m", _REAL), ("speed_reported", pa.bool_())),
        ("overruled_speed_kmh", _REAL),  # what the device said, where its movement says otherwise
    ]
)
# From a broker, a fix keeps its origin. `point` counts the rows of one record.
RECEIPT = pa.schema({"point": _COUNT, "arrival": TIME})
RECEIVED_FIXES = pa.schema([*FIXES, ORIGIN.field("source"), ORIGIN.field("position"), *RECEIPT])
LATEST = FIXES
SPANS = pa.schema(
    {"span_id": _TEXT, "vehicle_id": _TEXT, "start_time": TIME, "end_time": TIME, "fixes": _COUNT}
    | _TOTALS
    | {"max_speed_kmh": _REAL, "speed_fixes": _COUNT, "ignition_from": TIME, "unseen_m": _REAL}
)
# The minute metrics add the other columns.
MINUTE_KEY = pa.schema({"span_id": _TEXT, "vehicle_id": _TEXT, "minute": TIME})
TRANSITIONS = pa.schema(
    {
        "span_id": _TEXT,
        "vehicle_id": _TEXT,
        "time": TIME,
        "state": _TEXT,
        "lat": _REAL,
        "lon": _REAL,
        # The rest sums up the fixes until the next transition.
        "last_time": TIME,
        "end_time": TIME,
        "fixes": _COUNT,
        "distance_m": _REAL,
        "first_step_m": _REAL,
        "speed_sum_kmh": _REAL,
        "first_speed_kmh": _REAL,
        "last_speed_kmh": _REAL,
        "max_speed_kmh": _REAL,
    }
)
# All that trips and stops need. A vehicle's segments follow each other with no time between them.
SEGMENTS = pa.schema(
    {"vehicle_id": _TEXT, "start_time": TIME, "end_time": TIME, "kind": _TEXT, "silent": pa.bool_()}
    | {"place_since": TIME, "lat": _REAL, "lon": _REAL, "end_lat": _REAL, "end_lon": _REAL}
    | {"distance_m": _REAL, "unseen_m": _REAL, "stationary_s": _REAL, "idling_s": _REAL, "off_s": _REAL}
    | {"speed_fixes": _COUNT, "speed_sum_kmh": _REAL, "first_speed_kmh": _REAL, "max_speed_kmh": _REAL}
)
TRIPS = pa.schema(
    {"vehicle_id": _TEXT, "start_time": TIME, "end_time": TIME, "span_ids": pa.list_(_TEXT)}
    | _TOTALS
    | {"max_speed_kmh": _REAL, "unseen_m": _REAL}
)
STOPS = pa.schema(
    {
        "vehicle_id": _TEXT,
        "start_time": TIME,
        "end_time": TIME,
        "lat": _REAL,
        "lon": _REAL,
        "idling_s": _REAL,
        "duration_s": _REAL,
        "span_id": _TEXT,
    }
)
FENCE_EVENTS = pa.schema(
    {
        "event_id": _TEXT,
        "visit_id": _TEXT,
        "fence_id": _TEXT,
        "vehicle_id": _TEXT,
        "time": TIME,
        "type": _TEXT,
        "lat": _REAL,
        "lon": _REAL,
        "initial": pa.bool_(),
        "reason": _TEXT,
        "duration_s": _REAL,
        "radius_m": _REAL,
    }
)
IDLING_EVENTS = pa.schema(
    {
        "event_id": _TEXT,
        "vehicle_id": _TEXT,
        "time": TIME,
        "type": _TEXT,
        "lat": _REAL,
        "lon": _REAL,
        "duration_s": _REAL,
    }
)
VEHICLE_EVENTS = pa.schema(
    {"event_id": _TEXT, "vehicle_id": _TEXT, "time": TIME, "type": _TEXT, "lat": _REAL, "lon": _REAL}
    | {"duration_s": _REAL, "distance_m": _REAL, "max_speed_kmh": _REAL, "speed_limit_kmh": _REAL}
    | {"driver_id": _TEXT, "previous_driver_id": _TEXT, "alarm": _TEXT}
)
# A vehicle's first row, and the first after each break, with its owner. A replay does not write it.
OWNERS = pa.schema({"vehicle_id": _TEXT, "time": TIME, "owner_id": _TEXT})
REJECTED = pa.schema(
    {
        "source": _TEXT,
        "position": _COUNT,
        "reason": _TEXT,
        "raw": _TEXT,
        "detail": _TEXT,
        "vehicle_id": _TEXT,
        "time": TIME,
    }
)

TABLES = {
    "fixes": FIXES,
    "latest": LATEST,
    "spans": SPANS,
    "minutes": MINUTE_KEY,
    "transitions": TRANSITIONS,
    "segments": SEGMENTS,
    "trips": TRIPS,
    "stops": STOPS,
    "fence_events": FENCE_EVENTS,
    "idling_events": IDLING_EVENTS,
    "vehicle_events": VEHICLE_EVENTS,
    "rejected": REJECTED,
}


def table_of(rows: Sequence[Sequence[object]], schema: pa.Schema) -> pa.Table:
    """For the few rows that are made one by one. Times are in epoch milliseconds."""
    if not rows:
        return pa.Table.from_batches([], schema)
    return pa.table(list(map(pa.array, zip(*rows, strict=True), schema.types)), schema=schema)
