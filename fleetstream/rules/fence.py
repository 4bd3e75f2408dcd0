"""What a fence is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely.geometry


@dataclass(frozen=True)
class Fence:
    """A valid (multi)polygon in longitude and latitude, or a point with a radius.

    A shape across the antimeridian is kept in one piece, so its longitudes run past ±180.
    """

    id: str
    shape: shapely.Geometry
    radius_m: float | None = None
    vehicle_id: str | None = None
    valid_from_ms: int | None = None
    valid_until_ms: int | None = None
    # None takes the value from the settings.
    exit_margin_m: float | None = None
    dwell_s: float | None = None
    speed_limit_kmh: float | None = None
    owner_id: str | None = None  # it applies to a vehicle only while that has this owner
    name: str | None = None  # for people; no rule looks at it

    def as_feature(self) -> dict[str, Any]:
        """In GeoJSON, as a fence file would have it."""
        terms: dict[str, object] = {"radius": self.radius_m, "vehicle_id": self.vehicle_id}
        terms |= {"exit_margin_m": self.exit_margin_m, "dwell_s": self.dwell_s}
        terms |= {"speed_limit_kmh": self.speed_limit_kmh, "owner_id": self.owner_id, "name": self.name}
        for name, time_ms in (("valid_from", self.valid_from_ms), ("valid_until", self.valid_until_ms)):
            terms[name] = None if time_ms is None else f"{np.datetime64(time_ms, 'ms')}Z"
        properties = {name: value for name, value in terms.items() if value is not None}
        geometry = shapely.geometry.mapping(self.shape)
        return {"type": "Feature", "id": self.id, "geometry": geometry, "properties": properties}
