"""Where everyone is: `/api/geotracking/driver-location/...`."""

from collections.abc import Iterable
from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, ConfigDict

from fleetstream.api import location_requests as asked
from fleetstream.api.access import Caller, Reader
from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.live_fleet import LiveFleet
from fleetstream.api.own_fences import OwnFences
from fleetstream.api.paths import id_in_path
from fleetstream.errors import UserError
from fleetstream.locations.fleet import Fleet
from fleetstream.locations.matches import Filter, Match
from fleetstream.rules.regions import Polygon, Region
from fleetstream.sources.fences.messages import read_fence_message
from fleetstream.stores.raw import read_members


class Position(BaseModel):
    """A vehicle's newest fix, with whatever else it carried."""

    model_config = ConfigDict(extra="allow")
    driverId: str
    status: str | None
    timestamp: int
    latitude: float
    longitude: float


class NearPosition(Position):
    distance: float
    distanceUnit: asked.Unit


def location_routes() -> APIRouter:
    router = APIRouter(
        prefix="/api/geotracking/driver-location", tags=["Where everyone is"], route_class=KeyFirstRoute
    )

    @router.get(f"/id/{id_in_path('driverId')}", response_model=Position)
    def by_id(driverId: str, caller: Reader, fleet: LiveFleet, includeExpired: bool = False) -> Response:
        """One vehicle. With `includeExpired`, its last known position, however old."""
        if raw := fleet.by_id(driverId, Filter(caller.owner), includeExpired):
            return Response(raw, media_type="application/json")
        raise HTTPException(404, f"no {'' if includeExpired else 'live '}vehicle has the id {driverId!r}")

    @router.get("/query", response_model=list[NearPosition])
    def around_point(
        query: Annotated[asked.AroundPoint, Query()], caller: Reader, fleet: LiveFleet
    ) -> Response:
        """The vehicles in a circle or a box, nearest first."""
        return _nearest(query.region(), query, caller, fleet)

    @router.post("/query", response_model=list[NearPosition])
    def around_points(query: asked.AroundPoints, caller: Reader, fleet: LiveFleet) -> Response:
        """The vehicles near any of several points, each once, nearest first."""
        return _nearest(query.region(), query, caller, fleet)

    @router.get("/nearest", response_model=list[NearPosition])
    def nearest(query: Annotated[asked.Nearest, Query()], caller: Reader, fleet: LiveFleet) -> Response:
        """The `count` nearest vehicles, however far unless `distance` is given."""
        return _nearest(query.region(), query, caller, fleet)

    @router.get("/rectangle", response_model=list[Position])
    def in_rectangle(
        query: Annotated[asked.InRectangle, Query()], caller: Reader, fleet: LiveFleet
    ) -> Response:
        """The vehicles in a rectangle, in no order. If `west` > `east`, it crosses the antimeridian."""
        found = fleet.any_of(query.region(), Filter(caller.owner, query.status), query.count)
        return _array(match.raw for match in found)

    @router.post("/polygon", response_model=list[Position])
    def in_polygon(query: asked.InPolygon, caller: Reader, fleet: LiveFleet) -> Response:
        """The vehicles in a polygon, in the order of their ids."""
        return _page(query.region(), query, caller, fleet)

    @router.get(f"/polygon/{id_in_path('id')}", response_model=list[Position])
    def in_fence(
        id: str, query: Annotated[asked.Page, Query()], caller: Reader, fleet: LiveFleet, own: OwnFences
    ) -> Response:
        """The vehicles in a stored polygon fence, in the order of their ids."""
        return _page(_stored_polygon(id, own), query, caller, fleet)

    return router


def _stored_polygon(fence_id: str, own: OwnFences) -> Region:
    if not (stored := own.get(fence_id)) or not (fence := read_fence_message(stored.feature)[1]):
        raise HTTPException(404, f"no fence has the id {fence_id!r}")
    if fence.radius_m is not None:
        raise UserError(f"the fence {fence_id!r} is a circle, not a polygon: use /query")
    return Polygon(fence.shape)


def _page(polygon: Region, query: asked.Page, caller: Caller, fleet: Fleet) -> Response:
    found = fleet.page(polygon, Filter(caller.owner, query.status), query.startFrom, query.count)
    return _array(match.raw for match in found)


def _nearest(region: Region, query: asked.Measured, caller: Caller, fleet: Fleet) -> Response:
    found = fleet.nearest(region, Filter(caller.owner, query.status), query.count)
    return _array(_with_distance(match, query.distanceUnit) for match in found)


def _with_distance(match: Match, unit: asked.Unit) -> bytes:
    added = {"distance": round(match.distance_m / asked.METRES[unit], 6), "distanceUnit": unit}
    return msgspec.json.encode(read_members(match.raw) | added)


def _array(objects: Iterable[bytes]) -> Response:
    return Response(b"[%b]" % b",".join(objects), media_type="application/json")
