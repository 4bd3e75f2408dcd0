"""The names of fences, for many rows at once."""

from contextlib import suppress
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients.retry import Unavailable
from fleetstream.locations.places import Place, place_of
from fleetstream.rules.arrays import FOREVER, NEVER, changes, millis_of, order_by, reals_of
from fleetstream.rules.fence_names import own_name
from fleetstream.stores.redis.fences import StoredFences
from fleetstream.stores.redis.scheduler import FENCE_PREFIX


class FenceNames:
    """Those that a caller may see. While Redis is down no row has a place, and fences go by their ids."""

    def __init__(self, fences: StoredFences, owner: str | None) -> None:
        self._owner, self._places = owner, list[Place]()
        with suppress(Unavailable):
            self._places = [
                place
                for place in map(place_of, fences.all())
                if not place.fence_id.startswith(FENCE_PREFIX)
                and (owner is None or place.properties.get("owner_id") in (None, owner))
            ]

    def of_ids(self, fence_ids: pa.ChunkedArray) -> pa.Array:
        names = {own_name(place.fence_id, self._owner): place.name for place in self._places}
        return pa.array([names.get(fence_id, fence_id) for fence_id in fence_ids.to_pylist()], pa.string())

    def of_rows(self, rows: pa.Table) -> pa.Array:
        """For each row, the smallest fence that holds its position, and applied to its vehicle then."""
        lat, lon = reals_of(rows["lat"]), reals_of(rows["lon"])
        starts = millis_of(rows["start_time"])
        ends = np.maximum(millis_of(rows["end_time"]), starts)
        places = sorted(self._places if len(rows) else (), key=lambda place: (place.area_m2, place.fence_id))
        found, by_lat = np.full(len(rows), -1), np.argsort(lat)
        ordered, vehicle_ids = lat[by_lat], rows["vehicle_id"].to_numpy()
        for number, (_, terms, region, _) in enumerate(places):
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


def _millis(time: str | None, otherwise: int) -> int:
    return round(datetime.fromisoformat(time).timestamp() * 1000) if time else otherwise
