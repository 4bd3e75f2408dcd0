"""Reports over a range of days: `/api/reports/...`."""

import time
from datetime import date, datetime, timedelta
from functools import partial
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import msgspec
import pyarrow as pa
from fastapi import APIRouter, Query, Response
from pydantic import BeforeValidator, Field

from fleetstream.api.access import Reader
from fleetstream.api.keys import KeyFirstRoute
from fleetstream.api.live_fleet import LiveFleet
from fleetstream.api.pages import Items, Limit, as_json, check_zone, json_response
from fleetstream.api.view import View
from fleetstream.queries.archive import Archive
from fleetstream.queries.reports.period import Period
from fleetstream.queries.reports.places import FenceNames
from fleetstream.queries.reports.report import Asked, Name, report
from fleetstream.queries.reports.sheet import Units, as_csv
from fleetstream.rules.settings import RuleSettings
from fleetstream.sources.limits import ID_CHARACTERS

_USUAL_DAYS = 7


def _day(written: str) -> date:
    """Pydantic alone would read 20250602 as seconds since 1970."""
    try:
        day = date.fromisoformat(written)
    except ValueError:
        raise ValueError(f"{written!r:.40} is not a date such as 2025-06-02") from None
    if not 1971 <= day.year <= 2200:
        raise ValueError("the year must be from 1971 to 2200")
    return day


Day = Annotated[date, BeforeValidator(_day)]
Text = Annotated[str, Field(min_length=1, max_length=ID_CHARACTERS)]


class ReportPage(Items):
    count: int = Field(description="The rows of all pages.")
    totals: dict[str, Any]
    subtotals: list[dict[str, Any]] = Field(description="By date, or in `fences` by fence.")


def report_routes(archive: Archive | None, rules: RuleSettings) -> APIRouter:
    router = APIRouter(prefix="/api", tags=["reports"], route_class=KeyFirstRoute)

    @router.get("/reports/{name}", response_model=ReportPage)
    def fleet_report(
        caller: Reader,
        view: View,
        fleet: LiveFleet,
        name: Name,
        first: Annotated[Day | None, Query(alias="from", description="Default: a week before `to`.")] = None,
        to: Annotated[
            Day | None, Query(description="The first day that is left out. Default: tomorrow.")
        ] = None,
        timezone: Annotated[str, Query(max_length=64)] = "UTC",
        tag: Annotated[Text | None, Query()] = None,
        vehicle: Annotated[list[Text] | None, Query(max_length=200)] = None,
        fence: Annotated[Text | None, Query(description="In `fences`, only the fence with this id.")] = None,
        sort: Annotated[
            Text | None, Query(description="A column; `-` before it puts the greatest first.")
        ] = None,
        cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,12}$")] = None,
        limit: Limit = 1000,
        format: Literal["json", "csv"] = "json",
        units: Annotated[Units, Query(description="Of the CSV.")] = "km",
    ) -> Response:
        """What the fleet did over a range of local days. The CSV has every row."""
        check_zone(timezone)
        to = to or datetime.now(ZoneInfo(timezone)).date() + timedelta(1)
        period = Period(first or to - timedelta(_USUAL_DAYS), to, timezone)
        names, now_ms = partial(FenceNames, fleet.fences, caller.owner), time.time_ns() // 1_000_000
        vehicle_ids = pa.array(sorted(set(vehicle))) if vehicle else None
        asked = Asked(view.history(archive), period, rules, names, now_ms, vehicle_ids, tag, fence)
        rows, totals, subtotals = report(name, asked, sort)
        if format == "csv":
            file = f"{name}_{period.first}_{to - timedelta(1)}.csv"
            headers = {"Content-Disposition": f'attachment; filename="{file}"'}
            return Response(as_csv(rows, timezone, units), headers=headers, media_type="text/csv")
        start = int(cursor or 0)
        page = {
            "items": list(map(msgspec.Raw, as_json(rows[start : start + limit]))),
            "next": str(start + limit) if start + limit < len(rows) else None,
            "count": len(rows),
            "totals": totals,
            "subtotals": subtotals.to_pylist(),
        }
        return json_response(page)

    return router
