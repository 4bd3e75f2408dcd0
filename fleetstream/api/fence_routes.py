"""Fences: changes go to the live job, and answers come from what it has written to Redis."""

import time
import uuid
from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from fleetstream.api.access import Admin, Reader
from fleetstream.api.feed import Feed
from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.live_fleet import LiveFleet
from fleetstream.api.own_fences import OwnFences
from fleetstream.api.pages import json_response
from fleetstream.api.paths import id_in_path
from fleetstream.encoding.geojson import conforming
from fleetstream.locations.fleet import Fleet
from fleetstream.rules.fence import Fence
from fleetstream.sources.brokers.batches import Channel
from fleetstream.sources.fences.files import fence_from_feature, fences_in_geojson
from fleetstream.sources.fences.messages import delete_message, put_message, read_fence_message
from fleetstream.sources.limits import ID_CHARACTERS

FenceId = Annotated[str, Path(min_length=1, max_length=ID_CHARACTERS)]
_FOLLOW_S, _MOST_IN_A_CALL = 2.0, 10_000
_GEOJSON_BODY = {
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"type": "object"},
                "example": {
                    "type": "Feature",
                    "id": "depot",
                    "geometry": {"type": "Point", "coordinates": [15.98, 45.81]},
                    "properties": {"radius": 150},
                },
            }
        },
    }
}


class Changed(BaseModel):
    ids: list[str]
    applied: bool = Field(description="False if the job had not taken it up within 2 s. It still will.")
    repairs: list[str]


class Circle(BaseModel):
    lat: float = Field(ge=-90, le=90)
    long: float = Field(ge=-180, le=180)
    radius: float = Field(gt=0, allow_inf_nan=False, description="In metres.")
    driverId: str | None = Field(default=None, min_length=1, max_length=ID_CHARACTERS)
    prefix: str = Field(default="fence", min_length=1, max_length=ID_CHARACTERS - 38)


def fence_routes(feed: Feed) -> APIRouter:
    router = APIRouter(prefix="/api", tags=["fences"], route_class=KeyFirstRoute)

    def put(own: OwnFences, fleet: Fleet, fences: list[Fence]) -> bool:
        if len(fences) > _MOST_IN_A_CALL:
            raise HTTPException(413, f"the body has over {_MOST_IN_A_CALL:,} fences; send it in parts")
        messages = [(fence.id, put_message(fence)) for fence in own.to_store(fences)]
        feed(Channel.FENCES, messages)
        as_the_job_reads_them = (read_fence_message(message) for _, message in messages)
        return _job_follows(fleet, {name: put_message(f) if f else None for name, f in as_the_job_reads_them})

    def put_geojson(
        own: OwnFences, fleet: Fleet, body: bytes, id_property: str | None, only: str | None
    ) -> Changed:
        fences, repairs = fences_in_geojson(body, id_property, only)
        return Changed(ids=[f.id for f in fences], applied=put(own, fleet, fences), repairs=repairs)

    def delete(own: OwnFences, fleet: Fleet, fence_id: str) -> bool:
        fence_id = own.to_delete(fence_id)
        feed(Channel.FENCES, [(fence_id, delete_message(fence_id))])
        return _job_follows(fleet, {fence_id: None})

    @router.post("/fences", openapi_extra=_GEOJSON_BODY)
    async def add_fences(
        request: Request,
        _: Admin,
        own: OwnFences,
        fleet: LiveFleet,
        id_property: Annotated[str | None, Query(max_length=ID_CHARACTERS)] = None,
    ) -> Changed:
        """A GeoJSON FeatureCollection, Feature or geometry. An id in use is changed; one not given, made."""
        return await run_in_threadpool(put_geojson, own, fleet, await request.body(), id_property, None)

    @router.get("/fences")
    def list_fences(
        _: Reader,
        own: OwnFences,
        cursor: Annotated[str | None, Query(max_length=ID_CHARACTERS)] = None,
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    ) -> Response:
        """A GeoJSON FeatureCollection in the order of the ids, with the next page's cursor in `next`."""
        visible, following = own.page(cursor, limit)
        shown = [msgspec.Raw(conforming(stored.feature)) for stored in visible]
        return json_response({"type": "FeatureCollection", "features": shown, "next": following})

    @router.get(f"/fences/{id_in_path('fence_id')}")
    def read_fence(_: Reader, own: OwnFences, fence_id: FenceId) -> Response:
        """A GeoJSON Feature."""
        if not (stored := own.get(fence_id)):
            raise HTTPException(404, f"there is no fence {fence_id!r}")
        return json_response(msgspec.Raw(conforming(stored.feature)))

    @router.put(f"/fences/{id_in_path('fence_id')}", openapi_extra=_GEOJSON_BODY)
    async def put_fence(
        request: Request, _: Admin, own: OwnFences, fleet: LiveFleet, fence_id: FenceId
    ) -> Changed:
        """Adds or changes one fence. A visit goes on through a change of shape."""
        return await run_in_threadpool(put_geojson, own, fleet, await request.body(), None, fence_id)

    @router.delete(f"/fences/{id_in_path('fence_id')}")
    def delete_fence(_: Admin, own: OwnFences, fleet: LiveFleet, fence_id: FenceId) -> Changed:
        """A vehicle that is inside gets an exit. Deleting twice is no error."""
        return Changed(ids=[fence_id], applied=delete(own, fleet, fence_id), repairs=[])

    @router.post("/geotracking/geofencing")
    def add_circle(_: Admin, own: OwnFences, fleet: LiveFleet, circle: Circle) -> dict[str, str]:
        """A circle, for one vehicle or for all."""
        geometry = {"type": "Point", "coordinates": [circle.long, circle.lat]}
        feature = {
            "geometry": geometry,
            "properties": {"radius": circle.radius, "vehicle_id": circle.driverId},
        }
        fence = fence_from_feature(feature, f"{circle.prefix}::{uuid.uuid4()}")[0]
        put(own, fleet, [fence])
        return {"id": fence.id}

    @router.delete(f"/geotracking/geofencing/{id_in_path('fence_id')}")
    def delete_circle(_: Admin, own: OwnFences, fleet: LiveFleet, fence_id: FenceId) -> dict[str, bool]:
        delete(own, fleet, fence_id)
        return {"success": True}

    return router


def _job_follows(fleet: Fleet, features: dict[str, bytes | None]) -> bool:
    deadline = time.monotonic() + _FOLLOW_S
    while fleet.fences.each(list(features)) != list(features.values()):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True
