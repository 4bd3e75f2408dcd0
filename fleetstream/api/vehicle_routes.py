"""The vehicles as a dispatcher asks for them: `/api/vehicles`, and one's `latest` and `timeline`."""

import time
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Response

from fleetstream.api.access import Reader
from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.pages import From, Items, Limit, To, VehicleId, json_response, time_range
from fleetstream.api.paths import id_in_path
from fleetstream.api.place_names import PlaceNames
from fleetstream.api.view import View
from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.locations.listing import Search, Sort, listed
from fleetstream.locations.matches import Filter
from fleetstream.locations.roster import Entry, Roster
from fleetstream.queries.archive import Archive
from fleetstream.queries.timeline import attributes_of, last_fix, moment, standing_since, timeline
from fleetstream.settings.load import Settings
from fleetstream.sources.limits import ID_CHARACTERS

State = Literal["moving", "idling", "stationary", "unknown", "offline"]
Text = Annotated[str | None, Query(max_length=ID_CHARACTERS)]
_DAY_MS, _MOST_DAYS = 86_400_000, 8
_OF_A_FIX = (
    *("state", "speed_kmh", "heading", "ignition", "accuracy_m"),
    *("status", "driver_id", "owner_id", "tags"),
)


class Vehicles(Items):
    counts: dict[State, int]
    time: str


def vehicle_routes(archive: Archive | None, settings: Settings) -> APIRouter:
    """These go before the history's routes, which take any last word of a path for a table."""
    router = APIRouter(prefix="/api/vehicles", tags=["vehicles"], route_class=KeyFirstRoute)
    roster, places = Roster(settings), PlaceNames(settings)

    @router.get("", response_model=Vehicles)
    def vehicles(
        caller: Reader,
        q: Annotated[str, Query(max_length=ID_CHARACTERS, description="Part of an id, driver or tag.")] = "",
        state: Annotated[list[State] | None, Query()] = None,
        tag: Text = None,
        driver: Text = None,
        sort: Sort = "id",
        cursor: Annotated[str | None, Query(max_length=8192)] = None,
        limit: Limit = 1000,
    ) -> Response:
        """Every vehicle at its last position, offline ones too."""
        roll, search = roster.everyone(), Search(q, frozenset(state or ()), tag, driver)
        page = listed(roll, Filter(caller.owner), search, sort, cursor, limit)
        items = [_described(entry, entry.vehicle_id not in roll.offline) for entry in page.entries]
        return json_response(
            {"items": items, "next": page.cursor, "counts": page.counts, "time": _iso(moment(roll.time_ms))}
        )

    @router.get(f"/{id_in_path('vehicle_id')}/latest")
    def latest(caller: Reader, view: View, vehicle_id: VehicleId) -> Response:
        """One vehicle, with its attributes and since when it is parked. 404 if it is not known."""
        roll, attributes = roster.one(vehicle_id)
        if roll.entries and Filter(caller.owner).passes(entry := roll.entries[0]):
            is_online = not roll.offline
        else:  # removed for its silence, or only backfilled
            fix = _last_fix(view, vehicle_id)
            entry, attributes, is_online = _as_entry(fix), attributes_of(fix["attributes"]), False
        parked_ms = _parked_since(view, entry, is_online)
        more = {
            "parked_since": None if parked_ms is None else _iso(moment(parked_ms)),
            "attributes": attributes,
        }
        return json_response(_described(entry, is_online) | more)

    @router.get(f"/{id_in_path('vehicle_id')}/timeline")
    def vehicle_timeline(
        caller: Reader, view: View, vehicle_id: VehicleId, start: From = None, to: To = None
    ) -> Response:
        """Its trips, stops, silences and events in time order, with the stops named."""
        view.check(vehicle_id)
        span_ms = time_range(start, to)
        if span_ms[1] - span_ms[0] > _MOST_DAYS * _DAY_MS:
            raise UserError(f"a timeline covers at most {_MOST_DAYS} days; ask for a shorter time")
        found = timeline(view.history(archive), vehicle_id, span_ms, settings.rules, _now_ms())
        if not found.items and not _is_live(caller.owner, vehicle_id):
            _last_fix(view, vehicle_id)
        naming = places.name(found.items, vehicle_id, caller.owner or found.owner, caller.owner)
        for item in found.items:
            item |= {name: item[name] and _iso(item[name]) for name in ("start_time", "end_time")}
        return json_response(
            {"items": found.items, "drivers": found.drivers, "attributes": found.attributes} | naming
        )

    def _is_live(owner: str | None, vehicle_id: str) -> bool:
        entries = roster.one(vehicle_id)[0].entries if settings.redis.url else []
        return any(map(Filter(owner).passes, entries))

    def _last_fix(view: View, vehicle_id: str) -> dict[str, Any]:
        view.check(vehicle_id)
        if archive and (fix := last_fix(view.history(archive), vehicle_id, _now_ms() + _DAY_MS)):
            return fix
        raise HTTPException(404, f"there is no vehicle {vehicle_id!r}")

    def _parked_since(view: View, entry: Entry, is_online: bool) -> int | None:
        """With no history to ask, the last fix is the earliest that is known."""
        if entry.state in ("moving", "idling"):
            return None
        since_ms, is_stop = entry.timestamp, False
        with suppress(Unavailable):
            history = view.history(archive)
            since_ms, is_stop = standing_since(history, entry.vehicle_id, entry.timestamp, settings.rules)
        fell_asleep = not is_online and (entry.state == "stationary" or entry.ignition is False)
        return since_ms if is_stop or fell_asleep else None

    return router


def _described(entry: Entry, is_online: bool) -> dict[str, Any]:
    place = {"time": _iso(moment(entry.timestamp)), "lat": entry.latitude, "lon": entry.longitude}
    more = {name: getattr(entry, name) for name in _OF_A_FIX}
    return {"vehicle_id": entry.vehicle_id, "online": is_online, **place, **more}


def _as_entry(fix: dict[str, Any]) -> Entry:
    more = {name: fix[name] for name in _OF_A_FIX if fix[name] is not None}
    return Entry(fix["lat"], fix["lon"], vehicle_id=fix["vehicle_id"], timestamp=fix["time"], **more)


def _iso(when: datetime) -> str:
    """As the history's routes write it."""
    return when.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
