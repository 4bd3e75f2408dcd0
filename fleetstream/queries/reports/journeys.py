"""The fleet's trips and stops, from all vehicles' segments at once. None depends on the period."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.queries.archive import Archive
from fleetstream.queries.reports.period import (
    LOOK_BACK_MS,
    Period,
    fleet_table,
    of_vehicles,
    without_vehicles,
)
from fleetstream.queries.trips import trips_and_stops_around
from fleetstream.rules.arrays import FOREVER, NEVER, Ints, Mask, changes, millis_of, order_by
from fleetstream.rules.schema import SEGMENTS
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.trips import trips_and_stops
from fleetstream.stores.history.writer import DAY_MS

_GROWTH = 6  # of the time that is read past the period, in each round


class Journeys(NamedTuple):
    """Only those that begin in the period, and the trips that reach into it, are sure to be whole."""

    trips: pa.Table
    stops: pa.Table


class _Vehicles:
    """Those that have segments, and what these cover."""

    def __init__(self, segments: pa.Table) -> None:
        self.ids = pc.unique(segments["vehicle_id"])
        self._vehicle = self.numbers(segments)
        self._starts, self._ends = millis_of(segments["start_time"]), millis_of(segments["end_time"])
        self.first_ms, self.last_ms = np.full(len(self.ids), FOREVER), np.full(len(self.ids), NEVER)
        np.minimum.at(self.first_ms, self._vehicle, self._starts)
        np.maximum.at(self.last_ms, self._vehicle, self._ends)

    def numbers(self, rows: pa.Table) -> Ints:
        """-1 for a vehicle that is not one of them."""
        found: Ints = pc.index_in(rows["vehicle_id"], self.ids).fill_null(-1).to_numpy().astype(np.int64)
        return found

    def those(self, wanted: Mask) -> pa.Array:
        return self.ids.take(np.flatnonzero(wanted))

    def having(self, rows: pa.Table, wanted: Mask) -> Mask:
        return np.bincount(self.numbers(rows)[wanted], minlength=len(self.ids)) > 0

    def with_holes(self, spans: pa.Table) -> pa.Array:
        """Those whose segments do not tile their time, as in history from before there were any."""
        order = order_by(self._vehicle, self._starts)
        is_torn = ~changes(self._vehicle[order])[1:] & (self._starts[order][1:] != self._ends[order][:-1])
        starts, first_ms = millis_of(spans["start_time"]), np.append(self.first_ms, FOREVER)
        is_bare = (starts < first_ms[self.numbers(spans)]) & (starts < millis_of(spans["end_time"]))
        torn = self.ids.take(self._vehicle[order][1:][is_torn])
        return pc.unique(pa.chunked_array([torn, *spans["vehicle_id"].filter(pa.array(is_bare)).chunks]))


def fleet_journeys(
    archive: Archive, period: Period, settings: RuleSettings, vehicle_ids: pa.Array | None
) -> Journeys:
    reach_ms = DAY_MS
    read_ms = period.start_ms - reach_ms, period.end_ms + reach_ms
    spans = fleet_table(archive, "spans", ["end_time"], read_ms, vehicle_ids)
    segments = fleet_table(archive, "segments", SEGMENTS.names, read_ms, vehicle_ids)
    one_by_one = _Vehicles(segments).with_holes(spans)
    found = [
        trips_and_stops_around(archive, vehicle_id, period.start_ms, period.end_ms, settings)
        for vehicle_id in one_by_one.to_pylist()
    ]
    segments = without_vehicles(segments, one_by_one)
    while True:
        vehicles = _Vehicles(segments)
        trips, stops = trips_and_stops(_one_span_each(vehicles), segments, settings)
        early, late = _cut_short(vehicles, Journeys(trips, stops), period)
        early &= period.start_ms - read_ms[0] < LOOK_BACK_MS
        late &= vehicles.last_ms >= read_ms[1]  # or else the next segment would have been read
        unsettled = vehicles.those(early | late)
        found.append((without_vehicles(trips, unsettled), without_vehicles(stops, unsettled)))
        if not len(unsettled):
            return Journeys(*map(pa.concat_tables, zip(*found, strict=True)))
        reach_ms *= _GROWTH
        before, after = (
            (period.start_ms - min(reach_ms, LOOK_BACK_MS), read_ms[0]),
            (read_ms[1], period.end_ms + reach_ms),
        )
        more = (
            fleet_table(archive, "segments", SEGMENTS.names, range_ms, vehicles.those(which))
            for range_ms, which in ((before, early), (after, late))
        )
        segments, read_ms = pa.concat_tables([of_vehicles(segments, unsettled), *more]), (before[0], after[1])


def _one_span_each(vehicles: _Vehicles) -> pa.Table:
    """Spans only give a trip its `span_ids`, which no report shows."""
    return pa.table({"vehicle_id": vehicles.ids, "span_id": vehicles.ids, "start_time": vehicles.first_ms})


def _cut_short(vehicles: _Vehicles, journeys: Journeys, period: Period) -> tuple[Mask, Mask]:
    """Whose trips and stops may depend on earlier segments, and whose on later ones.

    What follows the end of a trip, or the beginning of a stop, owes nothing to what went before.
    """
    trips, stops = journeys
    stop_starts = millis_of(stops["start_time"])
    seen_to_begin = stop_starts > vehicles.first_ms[vehicles.numbers(stops)]
    cut_before = vehicles.having(trips, millis_of(trips["end_time"]) < period.start_ms)
    cut_before |= vehicles.having(stops, seen_to_begin & (stop_starts < period.start_ms))
    cut_after = vehicles.having(trips, millis_of(trips["start_time"]) >= period.end_ms)
    cut_after |= vehicles.having(stops, stop_starts >= period.end_ms)
    return ~cut_before, ~cut_after
