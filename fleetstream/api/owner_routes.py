"""Whose a vehicle is, and its erasure."""

import time
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from fleetstream.api.access import Admin, Caller, Forbidden
from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.live_fleet import LiveFleet, Owners
from fleetstream.api.pages import Time, VehicleId, in_ms
from fleetstream.api.paths import id_in_path
from fleetstream.live.orders import Erasure
from fleetstream.locations.fleet import Fleet
from fleetstream.queries.ownership import Ownership
from fleetstream.rules.arrays import NEVER
from fleetstream.rules.owners import changes_in, owner_at
from fleetstream.settings.load import Settings
from fleetstream.sources.limits import ID_CHARACTERS
from fleetstream.stores.ledger.ledger import Progress
from fleetstream.upkeep import ordering

_FOLLOW_S = 4.0


class NewOwner(BaseModel):
    model_config = ConfigDict(extra="forbid")
    owner_id: str | None = Field(min_length=1, max_length=ID_CHARACTERS, description="Null is nobody.")
    since: Time | None = Field(default=None, alias="from", description="Default: now.")


class ErasureStatus(BaseModel):
    id: str
    vehicle_id: str
    ranges: list[dict[str, str | None]]
    asked_at: str
    done: bool
    done_at: str | None
    waiting_for: list[str]


def owner_routes(settings: Settings) -> APIRouter:
    """These go before the history's routes, which take any last word of a path for a table."""
    router = APIRouter(prefix="/api", tags=["owners and erasure"], route_class=KeyFirstRoute)
    vehicle = f"/vehicles/{id_in_path('vehicle_id')}"

    @router.get(f"{vehicle}/owner")
    def owners(caller: Admin, ownership: Owners, vehicle_id: VehicleId) -> dict[str, Any]:
        """Its owner now, and each owner that it has had."""
        _require_whole_fleet(caller)
        return _owners_of(ownership, vehicle_id)

    @router.put(f"{vehicle}/owner")
    def assign(
        caller: Admin, ownership: Owners, fleet: LiveFleet, vehicle_id: VehicleId, new: NewOwner
    ) -> dict[str, Any]:
        """Assigns or moves a vehicle. From then on, the `owner_id` in its fixes no longer counts."""
        _require_whole_fleet(caller)
        if new.since:
            since_ms = in_ms(new.since)
        elif ownership.timelines([vehicle_id])[0]:
            since_ms = _after_last_fix(fleet if settings.redis.url else None, vehicle_id)
        else:
            since_ms = 0  # its first fixes may be a little old
        ordering.assign(ownership, vehicle_id, new.owner_id, since_ms)
        return _owners_of(ownership, vehicle_id)

    @router.delete(vehicle, status_code=202)
    def erase(
        caller: Admin,
        ownership: Owners,
        response: Response,
        vehicle_id: VehicleId,
        start: Annotated[Time | None, Query(alias="from", description="Default: its first fix.")] = None,
        to: Annotated[Time | None, Query(description="The first time that is kept. Default: now.")] = None,
    ) -> ErasureStatus:
        """Erases a vehicle, or a range of its time, for good. An owner erases only what is its own."""
        start_ms, end_ms = (None if moment is None else in_ms(moment) for moment in (start, to))
        if not (order := ordering.erase(ownership, vehicle_id, start_ms, end_ms, asked_by=caller.owner)):
            raise HTTPException(404, f"there is no vehicle {vehicle_id!r} in that time")
        response.headers["Location"] = f"/api/erasures/{order.id}"
        return _status(order, ordering.progress_once_begun(ownership, order.id, _FOLLOW_S))

    @router.get("/erasures/{erasure_id}")
    def erasure(caller: Admin, ownership: Owners, erasure_id: str) -> ErasureStatus:
        """Whether it is done, and if not, what it waits for."""
        ledger = ordering.ledger_of(ownership)
        if not ((order := ledger.erasure(erasure_id)) and caller.may_see(order.asked_by)):
            raise HTTPException(404, f"there is no erasure {erasure_id!r}")
        return _status(order, ledger.progress(order.id) or ordering.NOT_BEGUN)

    return router


def _require_whole_fleet(caller: Caller) -> None:
    if caller.owner is not None:
        raise Forbidden("this needs a token for the whole fleet, not one that is limited to an owner")


def _after_last_fix(fleet: Fleet | None, vehicle_id: str) -> int:
    """Now, in the whole seconds that most trackers give. What has come already stays the old owner's."""
    last_ms = fleet.last_fix_ms(vehicle_id) if fleet else None
    return max(int(time.time()) * 1000, (last_ms or 0) + 1)


def _owners_of(ownership: Ownership, vehicle_id: str) -> dict[str, Any]:
    if not (timeline := ownership.timelines([vehicle_id])[0]):
        raise HTTPException(404, f"there is no vehicle {vehicle_id!r}")
    return {
        "vehicle_id": vehicle_id,
        "owner_id": owner_at(timeline, time.time_ns() // 1_000_000),
        "owners": [
            {"from": _iso(since_ms or NEVER), "owner_id": owner} for since_ms, owner in changes_in(timeline)
        ],
    }


def _status(order: Erasure, progress: Progress) -> ErasureStatus:
    return ErasureStatus(
        id=order.id,
        vehicle_id=order.vehicle_id,
        ranges=[{"from": _iso(each.start_ms), "to": _iso(each.end_ms)} for each in order.ranges],
        asked_at=_iso(order.made_ms) or "",
        done=progress.done_ms is not None,
        done_at=_iso(progress.done_ms or NEVER),
        waiting_for=list(progress.waiting_for),
    )


def _iso(time_ms: int) -> str | None:
    return None if time_ms == NEVER else f"{np.datetime64(time_ms, 'ms')}Z"
