"""What the live job hands to its sinks."""

from dataclasses import dataclass, field
from functools import cache

import pyarrow as pa

from fleetstream.rules import schema
from fleetstream.rules.schema import TIME

_TEXT, _REAL, _WHOLE = pa.string(), pa.float64(), pa.int64()
OFFLINE, ONLINE = "OFFLINE", "ONLINE"
STATUS_CHANGE, FENCE_START, FENCE_DELETE = "DRIVER_STATUS_CHANGE", "GEOFENCE_START", "GEOFENCE_DELETE"
VEHICLE_ERASED = "VEHICLE_ERASED"
REFUSED = "refused"  # the reason of a row that a sink would not take

# --- Rows: history, and what streams rule state. Each also has the columns of VERSION. ---

# Of the rows with one key, the highest revision stands, unless it is retracted.
# A revision is the time of writing in milliseconds, times WRITERS, plus the bucket that wrote it or BACKFILL.
WRITERS, BACKFILL = 1000, 999
VERSION = pa.schema({"revision": _WHOLE, "retracted": pa.bool_()})

STATUS_EVENTS = pa.schema(
    {
        "event_id": _TEXT,
        "vehicle_id": _TEXT,
        "time": TIME,
        "type": _TEXT,
        "status": _TEXT,
        "attributes": _TEXT,
    }
)
FENCE_CHANGES = pa.schema(
    {
        "event_id": _TEXT,
        "fence_id": _TEXT,
        "vehicle_id": _TEXT,
        "time": TIME,
        "type": _TEXT,
        "lat": _REAL,
        "lon": _REAL,
        "radius_m": _REAL,
        "owner_id": _TEXT,  # the fence's
    }
)
# `erased_from` is null if all up to `erased_to` is erased.
ERASURES = pa.schema(
    {"event_id": _TEXT, "vehicle_id": _TEXT, "time": TIME, "type": _TEXT, "erasure_id": _TEXT}
    | {"erased_from": TIME, "erased_to": TIME, "owner_id": _TEXT}
)
# `arrival` dates the row, since it may have no time of its own.
REJECTED = pa.schema([*schema.REJECTED, *schema.RECEIPT])


@dataclass(frozen=True)
class RowKind:
    key: tuple[str, ...]
    time: str  # the column that dates a row; it is the same in each of the row's revisions
    is_by_date: bool = True  # or else it is small, and always read whole


# They are written in this order. Owners come first, so that no row is read before it is known whose it is.
ROWS = {
    "owners": RowKind(("vehicle_id", "time"), "time", is_by_date=False),
    "fixes": RowKind(("vehicle_id", "time"), "time"),
    "spans": RowKind(("vehicle_id", "start_time"), "start_time"),
    "minutes": RowKind(("span_id", "minute"), "minute"),
    "transitions": RowKind(("vehicle_id", "time"), "time"),
    "segments": RowKind(("vehicle_id", "start_time"), "start_time"),
    "fence_events": RowKind(("event_id",), "time"),
    "idling_events": RowKind(("event_id",), "time"),
    "vehicle_events": RowKind(("event_id",), "time"),
    "status_events": RowKind(("event_id",), "time"),
    "fence_changes": RowKind(("event_id",), "time"),
    "erasures": RowKind(("event_id",), "time"),
    "rejected": RowKind(("source", "position", "point"), "arrival"),
}
EVENTS = ("fence_events", "idling_events", "vehicle_events", "status_events", "fence_changes", "erasures")
# A vehicle's last row in these is open: its next fix changes it. So it is made only when it is drained.
OPEN_TABLES = ("spans", "minutes", "transitions", "segments")


def row_schemas(minutes: pa.Schema) -> dict[str, pa.Schema]:
    """Without the columns of VERSION. The columns of `minutes` depend on the metrics."""
    own = {
        "fixes": schema.RECEIVED_FIXES,
        "minutes": minutes,
        "status_events": STATUS_EVENTS,
        "fence_changes": FENCE_CHANGES,
        "erasures": ERASURES,
        "owners": schema.OWNERS,
        "rejected": REJECTED,
    }
    return {name: (schema.TABLES | own)[name] for name in ROWS}


# --- The present: what Redis and OpenSearch hold. ---

# A store that has the vehicle's position or status from within such a range drops all that it has of it.
ERASED = pa.schema({"vehicle_id": _TEXT, "start_ms": _WHOLE, "end_ms": _WHOLE})
# A vehicle's newest fix. `status` is its newest status, from any message, and `status_time` says of when.
# `as_of` is the time of its newest row, believed or not: a position goes back if it proves to be a spike.
POSITIONS = pa.schema([*schema.LATEST, ("status_time", TIME), ("as_of", TIME)])
# A status that came with no newer position.
STATUSES = pa.schema({"vehicle_id": _TEXT, "status": _TEXT, "status_time": TIME, "attributes": _TEXT})
# A vehicle that fell silent at `since`. `time` is its position's `as_of`; either time may be null.
SILENT = pa.schema({"vehicle_id": _TEXT, "since": TIME, "time": TIME, "status_time": TIME})
# `state` is 0 before its vehicle enters, 1 inside, 2 after, and null once the fence is deleted.
# `feature` is the fence as GeoJSON, and null where only its state changed.
FENCE_STATES = pa.schema(
    {
        "fence_id": _TEXT,
        "vehicle_id": _TEXT,
        "lat": _REAL,
        "lon": _REAL,
        "radius_m": _REAL,
        "state": _WHOLE,
        "feature": _TEXT,
    }
)


@dataclass(frozen=True)
class Present:
    """`erased` is applied first, and the others in this order. They have a vehicle or fence at most once.

    After a restore the job gives old values again, with a higher revision. So a store compares
    (as_of, revision) for a position and (status_time, revision) for a status, and takes the greater.

    One that restates what was given before has further columns: `revision`, in place of the field, in
    positions and statuses; `owner_id` in silent; and `state_is_known` in fences.
    """

    revision: int
    positions: pa.Table = field(default_factory=cache(POSITIONS.empty_table))
    statuses: pa.Table = field(default_factory=cache(STATUSES.empty_table))
    silent: pa.Table = field(default_factory=cache(SILENT.empty_table))
    fences: pa.Table = field(default_factory=cache(FENCE_STATES.empty_table))
    erased: pa.Table = field(default_factory=cache(ERASED.empty_table))

    @property
    def row_count(self) -> int:
        return sum(map(len, (self.positions, self.statuses, self.silent, self.fences, self.erased)))
