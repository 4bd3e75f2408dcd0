"""What happened: `/api/vehicles/{id}/...`, and the totals of spans and of the fleet."""

from typing import Annotated, Literal

import msgspec
import pyarrow as pa
from fastapi import APIRouter, Body, HTTPException, Query, Response
from pydantic import BaseModel, Field

from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.pages import From, Items, Limit, To, VehicleId, as_json, check_zone, items, time_range
from fleetstream.api.paths import id_in_path
from fleetstream.api.view import View
from fleetstream.errors import UserError
from fleetstream.queries.archive import Archive
from fleetstream.queries.totals import fleet_days, span_totals
from fleetstream.queries.tracks import as_geojson, as_gpx
from fleetstream.queries.vehicle import vehicle_page
from fleetstream.rules.durations import parse_duration
from fleetstream.rules.schema import FENCE_EVENTS, VEHICLE_EVENTS
from fleetstream.rules.settings import RuleSettings

Table = Literal["spans", "minutes", "transitions", "trips", "stops", "fixes", "fence-events", "events"]
_MOST_TRACK_FIXES = 200_000
_FENCE_EVENT_COLUMNS = [name for name in FENCE_EVENTS.names if name not in ("initial", "radius_m")]


class SpanIds(BaseModel):
    span_ids: list[Annotated[str, Field(pattern=r"^[0-9a-f-]{36}$")]] = Field(min_length=1, max_length=1000)


def history_routes(archive: Archive | None, rules: RuleSettings) -> APIRouter:
    router = APIRouter(prefix="/api", tags=["history"], route_class=KeyFirstRoute)

    @router.get(f"/vehicles/{id_in_path('vehicle_id')}/track")
    def track(
        view: View,
        vehicle_id: VehicleId,
        start: From = None,
        to: To = None,
        format: Literal["geojson", "gpx"] = "geojson",
    ) -> Response:
        """The vehicle's fixes, with a line for each span."""
        view.check(vehicle_id)
        page = vehicle_page(
            view.history(archive), "fixes", vehicle_id, time_range(start, to), rules, _MOST_TRACK_FIXES
        )
        if page.next_ms is not None:
            raise UserError(f"the track has over {_MOST_TRACK_FIXES:,} fixes; ask for a shorter time")
        columns = ["time", "lat", "lon", "speed_kmh", "state", "span_id"]
        fixes = (
            [] if page.rows is None else list(map(msgspec.json.decode, as_json(page.rows.select(columns))))
        )
        if format == "gpx":
            return Response(as_gpx(vehicle_id, fixes), media_type="application/gpx+xml")
        return Response(msgspec.json.encode(as_geojson(vehicle_id, fixes)), media_type="application/geo+json")

    @router.get(f"/vehicles/{id_in_path('vehicle_id')}/{{table}}", response_model=Items)
    def rows(
        view: View,
        vehicle_id: VehicleId,
        table: Table,
        start: From = None,
        to: To = None,
        cursor: Annotated[str | None, Query(pattern=r"^-?[0-9]{1,15}$")] = None,
        limit: Limit = 1000,
        trip_gap: str | None = None,
        parked_after: str | None = None,
        parked_after_off: str | None = None,
    ) -> Response:
        """In time order. A span, trip or stop is given whole if any of it is in the range."""
        view.check(vehicle_id)
        asked = {"trip_gap": trip_gap, "parked_after": parked_after, "parked_after_off": parked_after_off}
        settings = rules.model_copy(
            update={n: _duration(n, text) for n, text in asked.items() if text is not None}
        )
        name = "vehicle_events" if table == "events" else table.replace("-", "_")
        from_row_ms = None if cursor is None else int(cursor)
        page = vehicle_page(
            view.history(archive), name, vehicle_id, time_range(start, to), settings, limit, from_row_ms
        )
        return items(page.rows, page.next_ms)

    @router.post("/spans/totals")
    def totals(view: View, body: Annotated[SpanIds, Body()]) -> dict[str, float | int | None]:
        """Average speed, idling time, stationary time and distance of some spans together."""
        spans = view.history(archive).spans_named(body.span_ids)
        if missing := set(body.span_ids) - set(spans["span_id"].to_pylist()):
            raise HTTPException(
                404, f"there is no span {min(missing)}; a late fix may have joined it to another"
            )
        return span_totals(spans)

    @router.get("/fleet/days", response_model=Items)
    def days(
        view: View,
        start: From = None,
        to: To = None,
        timezone: Annotated[str, Query(max_length=64)] = "UTC",
        cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,12}$")] = None,
        limit: Limit = 10_000,
    ) -> Response:
        """Distance, stationary time and idling time, by vehicle and local date."""
        check_zone(timezone)
        found = fleet_days(view.history(archive), *time_range(start, to), timezone)
        if found is None:
            return items(None, None)
        first = int(cursor or 0)
        found = found.set_column(1, "date", found["date"].cast(pa.string()))
        return items(found[first : first + limit], first + limit if first + limit < len(found) else None)

    @router.get("/fleet/fence-events", response_model=Items)
    def fence_events(view: View, start: From = None, to: To = None, limit: Limit = 100) -> Response:
        """The fleet's newest fence events in the range, newest first."""
        return newest(view, "fence_events", _FENCE_EVENT_COLUMNS, time_range(start, to), limit)

    @router.get("/fleet/events", response_model=Items)
    def vehicle_events(view: View, start: From = None, to: To = None, limit: Limit = 100) -> Response:
        """The fleet's newest trip, overspeed, ignition, driver and alarm events, newest first."""
        return newest(view, "vehicle_events", VEHICLE_EVENTS.names, time_range(start, to), limit)

    def newest(view: View, table: str, columns: list[str], span_ms: tuple[int, int], limit: int) -> Response:
        parts = list(view.history(archive).fleet_rows(table, columns, *span_ms))
        order = [("time", "descending"), ("event_id", "ascending")]
        return items(pa.concat_tables(parts).sort_by(order)[:limit] if parts else None, None)

    return router


def _duration(name: str, text: str) -> object:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None
