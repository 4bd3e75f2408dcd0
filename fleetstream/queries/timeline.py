"""One vehicle's trips, stops, silences and events as one list, and how long it has been parked."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.queries.archive import Archive
from fleetstream.queries.trips import trips_and_stops_around
from fleetstream.queries.vehicle import vehicle_page
from fleetstream.rules import schema
from fleetstream.rules.arrays import FOREVER, millis_of
from fleetstream.rules.durations import millis
from fleetstream.rules.settings import RuleSettings

Item = dict[str, Any]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ALL = 2**31
_FIX_COLUMNS = ["time", "driver_id", "owner_id", "attributes"]
_TOLD_BY_TRIPS = ("TRIP_START", "TRIP_END")


class Timeline(NamedTuple):
    items: list[Item]  # by their start
    drivers: list[str]
    attributes: dict[str, msgspec.Raw]  # of the last fix in the range that has any
    owner: str | None  # of its last fix


def timeline(
    archive: Archive, vehicle_id: str, span_ms: tuple[int, int], settings: RuleSettings, now_ms: int
) -> Timeline:
    """A trip, stop or silence is whole if any of it is in the range."""
    trips, stops = (
        _touching(rows, *span_ms) for rows in trips_and_stops_around(archive, vehicle_id, *span_ms, settings)
    )
    parts = (part.select(_FIX_COLUMNS) for part in archive.rows("fixes", vehicle_id, *span_ms))
    fixes = pa.concat_tables([schema.FIXES.empty_table().select(_FIX_COLUMNS), *parts]).sort_by("time")
    items = [
        *_items("stop", stops.drop_columns("span_id")),
        *_items("trip", trips.drop_columns("span_ids").append_column("drivers", _drivers_of(trips, fixes))),
        *_silences(archive, vehicle_id, span_ms, now_ms - millis(settings.span_gap)),
        *_events(archive, vehicle_id, span_ms, settings),
    ]
    return Timeline(
        sorted(items, key=lambda item: item["start_time"]),
        _distinct(fixes["driver_id"]),
        attributes_of(_last(fixes["attributes"].drop_null())),
        _last(fixes["owner_id"]),
    )


def last_fix(archive: Archive, vehicle_id: str, before_ms: int) -> Item | None:
    """With its time in milliseconds."""
    if not len(span := archive.span_before(vehicle_id, before_ms)):
        return None
    end_ms = int(millis_of(span["end_time"])[0])
    for fixes in archive.rows("fixes", vehicle_id, end_ms, end_ms + 1):
        for fix in fixes.drop_columns("time").to_pylist():
            return dict(fix, time=end_ms)
    return None


def standing_since(
    archive: Archive, vehicle_id: str, time_ms: int, settings: RuleSettings
) -> tuple[int, bool]:
    """For a vehicle that stands at its newest fix: when it arrived, and whether that is a stop yet."""
    trips, stops = trips_and_stops_around(archive, vehicle_id, time_ms, time_ms + 1, settings)
    arrivals = [(int(ms), False) for ms in millis_of(trips["end_time"])]
    arrivals += [(int(ms), True) for ms in millis_of(stops["start_time"])]
    return max((arrival for arrival in arrivals if arrival[0] <= time_ms), default=(time_ms, False))


def attributes_of(text: str | None) -> dict[str, msgspec.Raw]:
    return msgspec.json.decode(text or "{}", type=dict[str, msgspec.Raw])


def moment(time_ms: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=time_ms)


def _touching(rows: pa.Table, start_ms: int, end_ms: int) -> pa.Table:
    return rows.filter((millis_of(rows["end_time"]) >= start_ms) & (millis_of(rows["start_time"]) < end_ms))


def _items(kind: str, rows: pa.Table) -> list[Item]:
    return [{"kind": kind} | row for row in rows.drop_columns("vehicle_id").to_pylist()]


def _drivers_of(trips: pa.Table, fixes: pa.Table) -> pa.Array:
    times = millis_of(fixes["time"])
    firsts = np.searchsorted(times, millis_of(trips["start_time"]), "right").tolist()
    ends = np.searchsorted(times, millis_of(trips["end_time"]), "right").tolist()
    drivers = [_distinct(fixes["driver_id"][first:end]) for first, end in zip(firsts, ends, strict=True)]
    return pa.array(drivers, pa.list_(pa.string()))


def _silences(archive: Archive, vehicle_id: str, span_ms: tuple[int, int], heard_ms: int) -> Iterable[Item]:
    """What lies between spans. One that goes on, since before `heard_ms`, has no end."""
    start_ms, end_ms = span_ms
    later = islice(filter(len, archive.rows("spans", vehicle_id, end_ms, FOREVER)), 1)
    parts = [archive.span_before(vehicle_id, start_ms), *archive.rows("spans", vehicle_id, *span_ms), *later]
    spans = pa.concat_tables(parts).sort_by("start_time")
    starts, ends = (millis_of(spans[name]).tolist() for name in ("start_time", "end_time"))
    for since, until in zip_longest(ends, starts[1:]):
        is_in_range = max(since, start_ms) < (heard_ms if until is None else until) and since < end_ms
        if is_in_range:
            yield {
                "kind": "silence",
                "start_time": moment(since),
                "end_time": None if until is None else moment(until),
            }


def _events(
    archive: Archive, vehicle_id: str, span_ms: tuple[int, int], settings: RuleSettings
) -> Iterable[Item]:
    for table in ("vehicle_events", "fence_events"):
        rows = vehicle_page(archive, table, vehicle_id, span_ms, settings, _ALL).rows
        for event in [] if rows is None else _items("event", rows):
            if event["type"] not in _TOLD_BY_TRIPS:
                time = event.pop("time")
                yield event | {"start_time": time, "end_time": time}


def _distinct(column: pa.ChunkedArray) -> list[str]:
    return list(pc.unique(column.drop_null()).to_pylist())


def _last(column: pa.ChunkedArray) -> str | None:
    return column[-1].as_py() if len(column) else None
