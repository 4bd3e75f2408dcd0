"""The geometry of many fences, asked about many points at once."""

from collections.abc import Sequence

import numpy as np
import shapely

from fleetstream.rules.arrays import Column, Ints, Mask, Reals, Records, grown
from fleetstream.rules.fence import Fence
from fleetstream.rules.geo import METRES_PER_DEGREE, haversine_m, nearest_turn

_FIELDS = ("west", "south", "east", "north", "lat", "lon", "radius_m")
_OUTLINE = np.dtype([(name, "f8") for name in _FIELDS])


class Shapes:
    """Circles and polygons in numbered slots. Each question pairs one slot with one point or line."""

    def __init__(self) -> None:
        self.outline: Records = np.zeros(0, _OUTLINE)
        self._polygons: Column = np.empty(0, object)
        self._edges: Column = np.empty(0, object)

    def store(self, slots: Ints, fences: Sequence[Fence]) -> None:
        size = int(slots.max()) + 1
        self.outline = outline = grown(self.outline, size)
        self._polygons, self._edges = grown(self._polygons, size), grown(self._edges, size)
        shapes = np.fromiter((fence.shape for fence in fences), object)
        radius_m = np.array([fence.radius_m for fence in fences], np.float64)
        is_polygon = np.isnan(radius_m)
        shapely.prepare(shapes[is_polygon])
        self._polygons[slots] = self._edges[slots] = None
        self._polygons[slots[is_polygon]] = shapes[is_polygon]

        west, south, east, north = box = shapely.bounds(shapes).T
        lat, lon = (south + north) / 2, (west + east) / 2
        up, sideways = _reach(np.nan_to_num(radius_m), np.abs(lat))
        circle_box = lon - sideways, np.maximum(lat - up, -90), lon + sideways, np.minimum(lat + up, 90)
        for name, values in zip(
            _FIELDS, (*np.where(is_polygon, box, circle_box), lat, lon, radius_m), strict=True
        ):
            outline[name][slots] = values

    def clear(self, slot: int) -> None:
        self._polygons[slot] = self._edges[slot] = None

    def hold(self, slot: Ints, lat: Reals, lon: Reals) -> Mask:
        """Inside or on the edge."""
        outline = self.outline.take(slot)
        lon = nearest_turn(lon, outline["lon"])
        inside: Mask = (lat >= outline["south"]) & (lat <= outline["north"])
        inside &= (lon >= outline["west"]) & (lon <= outline["east"])
        circles, polygons = self._by_kind(slot, inside)
        if len(circles):
            inside[circles] = self._beyond_circle_m(slot[circles], lat[circles], lon[circles]) <= 0
        if len(polygons):
            inside[polygons] = shapely.intersects_xy(
                self._polygons[slot[polygons]], lon[polygons], lat[polygons]
            )
        return inside

    def hold_surely(self, slot: Ints, lat: Reals, lon: Reals, blur_m: Reals) -> Mask:
        """Inside by at least the blur, so wherever within it the vehicle was."""
        inside = self.hold(slot, lat, lon)
        if (blurred := inside & (blur_m > 0)).any():
            lon = nearest_turn(lon, self.outline["lon"][slot])
            circles, polygons = self._by_kind(slot, blurred)
            depth_m = np.zeros(len(slot))
            depth_m[circles] = -self._beyond_circle_m(slot[circles], lat[circles], lon[circles])
            depth_m[polygons] = self._from_edge_m(slot[polygons], lat[polygons], lon[polygons])
            inside &= depth_m >= blur_m
        return inside

    def farther_than(self, margin_m: Reals, slot: Ints, lat: Reals, lon: Reals) -> Mask:
        """Outside, and by more than the margin."""
        outline = self.outline.take(slot)
        lon = nearest_turn(lon, outline["lon"])
        up, sideways = _reach(margin_m, np.abs(lat))
        near = (margin_m > 0) & (lat + up >= outline["south"]) & (lat - up <= outline["north"])
        near &= (lon + sideways >= outline["west"]) & (lon - sideways <= outline["east"])
        circles, polygons = self._by_kind(slot, near)
        metres = np.full(len(slot), np.inf)
        metres[circles] = self._beyond_circle_m(slot[circles], lat[circles], lon[circles])
        metres[polygons] = self._from_edge_m(slot[polygons], lat[polygons], lon[polygons])
        beyond: Mask = metres > margin_m
        beyond[beyond] = ~self.hold(slot[beyond], lat[beyond], lon[beyond])  # a blurred fix may be inside
        return beyond

    def crossed_by(self, slot: Ints, lines: Reals) -> Mask:
        """`lines` holds two (longitude, latitude) ends for each slot, the short way round."""
        outline, lines = self.outline.take(slot), lines.copy()
        middle = lines[:, :, 0].mean(axis=1)
        lines[:, :, 0] += (nearest_turn(middle, outline["lon"]) - middle)[:, None]
        crossed = np.ones(len(slot), dtype=bool)
        circles, polygons = self._by_kind(slot, crossed)
        crossed[polygons] = shapely.intersects(
            self._polygons[slot[polygons]], shapely.linestrings(lines[polygons])
        )
        circle = outline[circles]
        around = lines[circles] - np.column_stack([circle["lon"], circle["lat"]])[:, None]
        around[:, :, 0] *= np.cos(np.radians(circle["lat"]))[:, None]
        closest = shapely.distance(shapely.linestrings(around), shapely.Point(0, 0))
        crossed[circles] = closest * METRES_PER_DEGREE <= circle["radius_m"]
        return crossed

    def _by_kind(self, slot: Ints, chosen: Mask) -> tuple[Ints, Ints]:
        pairs = np.flatnonzero(chosen)
        is_polygon = np.isnan(self.outline["radius_m"][slot[pairs]])
        return pairs[~is_polygon], pairs[is_polygon]

    def _beyond_circle_m(self, slot: Ints, lat: Reals, lon: Reals) -> Reals:
        circle = self.outline.take(slot)
        return np.subtract(haversine_m(circle["lat"], circle["lon"], lat, lon), circle["radius_m"])

    def _from_edge_m(self, slot: Ints, lat: Reals, lon: Reals) -> Reals:
        """Finds the nearest point on a plane where both axes have one scale, and measures on the sphere."""
        if not len(slot):
            return np.empty(0)
        squeeze = np.cos(np.radians(self.outline["lat"][slot]))
        distinct, pair = np.unique(slot, return_index=True)
        new = shapely.is_missing(self._edges[distinct])
        self._edges[distinct[new]] = _flat_edges(self._polygons[distinct[new]], squeeze[pair[new]])
        lines = shapely.shortest_line(self._edges[slot], shapely.points(lon * squeeze, lat))
        nearest = shapely.get_coordinates(lines)[::2]
        return haversine_m(nearest[:, 1], nearest[:, 0] / squeeze, lat, lon)


def _flat_edges(polygons: Column, squeeze: Reals) -> Column:
    points, polygon = shapely.get_coordinates(polygons, return_index=True)
    points[:, 0] *= squeeze[polygon]
    flat: Column = shapely.boundary(shapely.set_coordinates(polygons.copy(), points))
    shapely.prepare(flat)
    return flat


def _reach(metres: Reals, abs_lat: Reals) -> tuple[Reals, Reals]:
    """Degrees of latitude and of longitude that surely cover a distance."""
    up = np.multiply(metres, 1.000001 / METRES_PER_DEGREE)
    narrowest = np.cos(np.radians(np.minimum(abs_lat + up, 90)))
    return up, np.minimum(up / narrowest, 180)
