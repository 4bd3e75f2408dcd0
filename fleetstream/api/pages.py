"""How a route is asked for a range of time, and gives rows."""

import time
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any
from zoneinfo import available_timezones

import msgspec
import pyarrow as pa
from fastapi import Path, Query, Response
from pydantic import BaseModel, BeforeValidator

from fleetstream.encoding.json_columns import json_rows
from fleetstream.errors import UserError
from fleetstream.sources.limits import ID_CHARACTERS

VehicleId = Annotated[str, Path(min_length=1, max_length=ID_CHARACTERS)]
# Pydantic alone would read 20250602 as seconds since 1970.
Time = Annotated[datetime, BeforeValidator(lambda text: datetime.fromisoformat(str(text)))]
From = Annotated[
    Time | None,
    Query(alias="from", description="UTC unless it has an offset. Default: a day before `to`."),
]
To = Annotated[Time | None, Query(description="The first time that is left out. Default: now.")]
Limit = Annotated[int, Query(ge=1, le=10_000)]
_DAY_MS = 86_400_000


class Items(BaseModel):
    items: list[dict[str, Any]]
    next: str | None


def check_zone(timezone: str) -> None:
    if timezone not in _zones():
        raise UserError(f"timezone: there is no zone {timezone!r}")


@cache
def _zones() -> set[str]:
    return available_timezones() - {"Factory"}  # which is no place, and Arrow cannot load


def in_ms(moment: datetime) -> int:
    return round((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * 1000)


def time_range(start: datetime | None, end: datetime | None) -> tuple[int, int]:
    end_ms = in_ms(end) if end else time.time_ns() // 1_000_000
    start_ms = in_ms(start) if start else end_ms - _DAY_MS
    if end_ms < start_ms:
        raise UserError("`to` is before `from`")
    return start_ms, end_ms


def items(rows: pa.Table | None, following: int | None) -> Response:
    page = {"items": [] if rows is None else list(map(msgspec.Raw, as_json(rows)))}
    cursor = None if following is None else str(following)
    return json_response(page | {"next": cursor})


def json_response(value: object) -> Response:
    return Response(msgspec.json.encode(value), media_type="application/json")


def as_json(rows: pa.Table) -> list[bytes]:
    return json_rows(rows) if len(rows) else []
