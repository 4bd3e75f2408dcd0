"""A visit, and the events that tell of it."""

from operator import itemgetter
from typing import Any, NamedTuple

import pyarrow as pa

from fleetstream.rules import ids, schema
from fleetstream.rules.arrays import Column, fixed_text_array
from fleetstream.rules.fence_set import FenceSet

ENTER, EXIT, CROSS = "GEOFENCE_ENTER", "GEOFENCE_EXIT", "GEOFENCE_CROSS"
_NO_EVENTS = schema.FENCE_EVENTS.empty_table()


class Place(NamedTuple):
    time: int
    lat: float
    lon: float


class Visit(NamedTuple):
    lineage: int
    fence_id: str
    start_ms: int
    lat: float
    lon: float
    initial: bool
    # As the fence was when the visit began.
    dwell_ms: int
    radius_m: float | None
    announced: bool = False  # it has lasted for the fence's dwell time

    @classmethod
    def begun(cls, fences: FenceSet, slot: int, place: Place, initial: bool) -> "Visit":
        version, dwell_ms = fences.version(slot), int(fences.terms["dwell_ms"][slot])
        time, lat, lon = place
        return cls(
            version.lineage, version.fence.id, time, lat, lon, initial, dwell_ms, version.fence.radius_m
        )


class FenceEvents:
    def __init__(self, vehicle_ids: Column) -> None:
        self._vehicle_ids = vehicle_ids
        self._events: list[tuple[Any, ...]] = []

    def enter(self, vehicle: int, visit: Visit) -> None:
        self._add(
            vehicle, visit, ENTER, 2, Place(visit.start_ms, visit.lat, visit.lon), visit.initial, None, None
        )

    def cross(self, vehicle: int, visit: Visit) -> None:
        self._add(vehicle, visit, CROSS, 1, Place(visit.start_ms, visit.lat, visit.lon), None, None, None)

    def end(self, vehicle: int, visit: Visit, place: Place, reason: str) -> None:
        lasted_ms = place.time - visit.start_ms
        if not visit.announced:
            if lasted_ms < visit.dwell_ms:
                return
            self.enter(vehicle, visit)
        # At one fix exits come first, but never before their own enter.
        self._add(vehicle, visit, EXIT, 0 if lasted_ms else 3, place, None, reason, lasted_ms / 1000)

    def rows(self) -> pa.Table:
        if not self._events:
            return _NO_EVENTS
        self._events.sort(key=itemgetter(0, 1, 2, 3))
        vehicles, times, _, fence_ids, kinds, starts, *details = zip(*self._events, strict=True)
        names = self._vehicle_ids[list(vehicles)]
        event_ids = fixed_text_array(ids.event_ids(kinds, names, times, fence_ids))
        visit_ids = fixed_text_array(ids.visit_ids(names, fence_ids, starts))
        values = map(pa.array, (fence_ids, names, times, kinds, *details), schema.FENCE_EVENTS.types[2:])
        return pa.table([event_ids, visit_ids, *values], schema=schema.FENCE_EVENTS)

    def _add(self, vehicle: int, visit: Visit, kind: str, rank: int, place: Place, *details: object) -> None:
        order = vehicle, place.time, rank, visit.fence_id
        self._events.append((*order, kind, visit.start_ms, place.lat, place.lon, *details, visit.radius_m))
