"""The names of fences, for many rows at once."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely
import shapely.geometry

from fleetstream.clients.retry import Unavailable
from fleetstream.rules.arrays import FOREVER, NEVER, changes, millis_of, order_by, reals_of
from fleetstream.rules.geo import METRES_PER_DEGREE
from fleetstream.rules.regions import Circles, Polygon, Region
from fleetstream.stores.redis.fences import StoredFences
from fleetstream.stores.redis.scheduler import FENCE_PREFIX

_PAGE = 5000


class _Feature(msgspec.Struct):
    id: str
    geometry: dict[str, Any]
    properties: dict[str, Any]


class _Place(NamedTuple):
    area_m2: float
    name: str
    region: Region
    terms: dict[str, Any]


class FenceNames:
    """Those that a caller may see. While Redis is down no row has a place, and fences go by their ids."""

    def __init__(self, fences: StoredFences, may_see: Callable[[str | None], bool]) -> None:
        self._features: list[_Feature] = []
        with suppress(Unavailable):
            self._features = [
                feature
                for feature in _features(fences)
                if not feature.id.startswith(FENCE_PREFIX)
                and ((owner := feature.properties.get("owner_id")) is None or may_see(owner))
            ]

    def of_ids(self, fence_ids: pa.ChunkedArray) -> pa.Array:
        names = {feature.id: feature.properties.get("name", feature.id) for feature in self._features}
        return pa.array([names.get(fence_id, fence_id) for fence_id in fence_ids.to_pylist()], pa.string())

    def of_rows(self, rows: pa.Table) -> pa.Array:
        """For each row, the smallest fence that holds its position, and applied to its vehicle then."""
        lat, lon = reals_of(rows["lat"]), reals_of(rows["lon"])
        starts = millis_of(rows["start_time"])
        ends = np.maximum(millis_of(rows["end_time"]), starts)
        places = sorted(map(_place, self._features if len(rows) else ()), key=lambda place: place[:2])
        found, by_lat = np.full(len(rows), -1), np.argsort(lat)
        ordered, vehicle_ids = lat[by_lat], rows["vehicle_id"].to_numpy()
        for number, (_, _, region, terms) in enumerate(places):
            band = min(r.south for r in region.rectangles), max(r.north for r in region.rectangles)
            near = by_lat[np.searchsorted(ordered, band[0]) : np.searchsorted(ordered, band[1], "right")]
            since, until = _millis(terms.get("valid_from"), NEVER), _millis(terms.get("valid_until"), FOREVER)
            near = near[(found[near] < 0) & (since <= ends[near]) & (starts[near] < until)]
            if "vehicle_id" in terms:
                near = near[vehicle_ids[near] == terms["vehicle_id"]]
            if len(near):
                found[near[region.holds(lat[near], lon[near])]] = number
        return pa.array([place.name for place in places], pa.string()).take(pa.array(found, mask=found < 0))


def with_ends(trips: pa.Table, stops: pa.Table) -> pa.Table:
    """Each trip gets the `place` of the stops before and after it, as `from_place` and `to_place`."""
    both = pa.concat_tables([rows.select(["vehicle_id", "start_time"]) for rows in (trips, stops)])
    vehicle = pc.index_in(both["vehicle_id"], pc.unique(both["vehicle_id"])).to_numpy().astype(np.int64)
    order = order_by(vehicle, millis_of(both["start_time"]))
    stop, is_first = order - len(trips), changes(vehicle[order])  # negative for a trip
    before, after = (
        np.where(is_first, -1, np.roll(stop, 1)),
        np.where(np.roll(is_first, -1), -1, np.roll(stop, -1)),
    )
    at = np.argsort(order)[: len(trips)]
    for name, beside in (("from_place", before[at]), ("to_place", after[at])):
        trips = trips.append_column(name, stops["place"].take(pa.array(beside, mask=beside < 0)))
    return trips


def _features(fences: StoredFences) -> Iterator[_Feature]:
    after = None
    while True:
        page, after = fences.page(after, _PAGE)
        yield from (msgspec.json.decode(feature, type=_Feature) for feature in page)
        if after is None:
            return


def _place(feature: _Feature) -> _Place:
    terms, name = feature.properties, feature.properties.get("name", feature.id)
    shape = shapely.geometry.shape(feature.geometry)
    if "radius" in terms and isinstance(shape, shapely.Point):
        return _Place(
            math.pi * terms["radius"] ** 2, name, Circles([(shape.y, shape.x)], terms["radius"]), terms
        )
    area_m2 = shape.area * METRES_PER_DEGREE**2 * math.cos(math.radians(shape.centroid.y))
    return _Place(area_m2, name, Polygon(shape), terms)


def _millis(time: str | None, otherwise: int) -> int:
    return round(datetime.fromisoformat(time).timestamp() * 1000) if time else otherwise
