"""Which of the stored fences a place lies in, and what fences are called."""

import math
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
import numpy as np
import shapely
import shapely.geometry

from fleetstream.locations.snapshot import Snapshot
from fleetstream.rules.fence_names import own_name, owner_in
from fleetstream.rules.geo import METRES_PER_DEGREE
from fleetstream.rules.regions import Circles, Polygon, Region
from fleetstream.stores.redis.fences import StoredFences
from fleetstream.stores.redis.scheduler import FENCE_PREFIX


class Place(NamedTuple):
    fence_id: str
    properties: dict[str, Any]
    region: Region
    area_m2: float

    @property
    def name(self) -> str | None:
        """The scheduler's ids say nothing to a person."""
        plain_id = own_name(self.fence_id, owner_in(self.fence_id))
        return self.properties.get("name", None if self.fence_id.startswith(FENCE_PREFIX) else plain_id)

    def is_for(self, vehicle_id: str, owner: str | None) -> bool:
        terms = self.properties
        return terms.get("vehicle_id") in (None, vehicle_id) and terms.get("owner_id") in (None, owner)

    def applies(self, vehicle_id: str, owner: str | None, start: datetime, end: datetime) -> bool:
        since, until = (self.properties.get(name) for name in ("valid_from", "valid_until"))
        return (
            self.is_for(vehicle_id, owner)
            and (since is None or datetime.fromisoformat(since) <= end)
            and (until is None or start < datetime.fromisoformat(until))
        )


class Places:
    def __init__(self, places: list[Place]) -> None:
        self.by_id = {place.fence_id: place for place in places}
        self._places = [place for place in places for _ in place.region.rectangles]
        bounds = [(r.west, r.south, r.east, r.north) for place in places for r in place.region.rectangles]
        self._tree = shapely.STRtree(shapely.box(*np.array(bounds).reshape(-1, 4).T))

    def around(self, lat: float, lon: float) -> list[Place]:
        """The smallest first."""
        near = (self._places[at] for at in self._tree.query(shapely.Point(lon, lat)))
        inside = [place for place in near if place.region.holds(np.array([lat]), np.array([lon]))[0]]
        return sorted(inside, key=lambda place: (place.area_m2, place.fence_id))


class StoredPlaces:
    """Only the fences that have changed are parsed again."""

    def __init__(self, fences: StoredFences) -> None:
        self._fences, self._places = fences, Places([])
        self._parsed: dict[bytes, Place] = {}
        self.now = Snapshot(self._read).get

    def _read(self) -> Places:
        if (features := self._fences.all()) != list(self._parsed):
            self._parsed = {feature: self._parsed.get(feature) or place_of(feature) for feature in features}
            self._places = Places(list(self._parsed.values()))
        return self._places


def place_of(feature: bytes) -> Place:
    members = msgspec.json.decode(feature)
    geometry, properties = members["geometry"], members["properties"]
    if geometry["type"] == "Point":
        (lon, lat), radius_m = geometry["coordinates"][:2], properties["radius"]
        return Place(
            members["id"], properties, Circles([(lat, lon)], radius_m), math.pi * radius_m * radius_m
        )
    shape = shapely.geometry.shape(geometry)
    area_m2 = shape.area * METRES_PER_DEGREE**2 * math.cos(math.radians(shape.centroid.y))
    return Place(members["id"], properties, Polygon(shape), area_m2)
