"""The routes under `/api/ingest`. Each answers, as its sender needs, once what it was sent is durable."""

import time
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from fleetstream.api.access import Caller, Ingester
from fleetstream.api.feed import Feed
from fleetstream.api.intake import Intake, Origin, Receipt, records_in
from fleetstream.api.keys import IngestRoute, basic_credentials
from fleetstream.api.live_fleet import Owners
from fleetstream.api.rate_limit import RateLimit
from fleetstream.settings.load import Settings
from fleetstream.sources import limits
from fleetstream.sources.formats.senders import osmand

_EXAMPLE = {"vehicle_id": "van-1", "time": "2025-01-06T08:00:00Z", "lat": 45.81, "lon": 15.98}
_BODY = {
    "requestBody": {"required": True, "content": {"application/json": {"schema": {}, "example": _EXAMPLE}}}
}
_Vehicle = Annotated[
    str | None, Query(max_length=limits.ID_CHARACTERS, description="The vehicle of fixes that name none.")
]


def ingest_routes(feed: Feed, settings: Settings) -> APIRouter:
    router = APIRouter(tags=["ingest"], route_class=IngestRoute)
    intake, limit = Intake(feed, settings), RateLimit(settings.api.ingest_requests_per_s)

    async def body_of(request: Request, caller: Caller) -> bytes:
        key = caller.subject or request.state.token  # A JWT's holder can get any number of them.
        limit.admit(key)
        body = await request.body()
        limit.count_body(key, len(body))
        return body

    async def ingest(request: Request, caller: Ingester, owners: Owners, vehicle: _Vehicle = None) -> Receipt:
        """Any wire format, gzipped or not: also what a Traccar server, flespi and Teltonika send."""
        if not (body := await body_of(request, caller)).strip():
            raise HTTPException(400, "the body is empty")
        return await run_in_threadpool(
            lambda: intake.store(records_in(body), caller, owners, Origin(False, vehicle))
        )

    async def from_osmand(request: Request, caller: Ingester, owners: Owners) -> Response:
        """The OsmAnd protocol, in the query or as a form, and Traccar Client. The key may be `?key=`."""
        body, query = await body_of(request, caller), request.scope["query_string"]
        await run_in_threadpool(
            lambda: intake.store(_osmand_records(query, body), caller, owners, Origin(True))
        )
        return Response()

    async def from_owntracks(request: Request, caller: Ingester, owners: Owners) -> list[str]:
        """OwnTracks in HTTP mode. The key may be the Basic password. The vehicle is `<user>-<device>`."""
        body = await body_of(request, caller)
        origin = _owntracks_origin(request, caller)
        if body.strip():  # The app posts an empty body when a friend is removed.
            await run_in_threadpool(lambda: intake.store(records_in(body), caller, owners, origin))
        return []

    def add(path: str, method: str, route: Callable[..., Awaitable[object]], **options: Any) -> None:
        router.add_api_route(path, route, methods=[method], **options)
        # A device follows no redirect.
        router.add_api_route(f"{path}/", route, methods=[method], include_in_schema=False)

    add("/api/ingest", "POST", ingest, openapi_extra=_BODY)
    add("/api/ingest/osmand", "GET", from_osmand, response_class=Response)
    add("/api/ingest/osmand", "POST", from_osmand, response_class=Response)
    add("/api/ingest/owntracks", "POST", from_owntracks)
    return router


def _osmand_records(query: bytes, body: bytes) -> list[bytes]:
    in_query = osmand.message_of(query)
    if body.lstrip().startswith((b"{", b"[", b"\x1f\x8b")) and not in_query.keys() & {"lat", "location"}:
        return records_in(body)
    message = in_query | osmand.message_of(body)
    if len(message) == 1:
        if body.strip() and b"key=" not in body:
            return [body]
        raise HTTPException(400, "the key is good, but there is no fix: add &id=van-1&lat=45.81&lon=15.98")
    if not message.keys() & {"timestamp", "time"}:
        message["timestamp"] = time.time_ns() // 1_000_000  # as the protocol has it
    return [msgspec.json.encode(message)]


def _owntracks_origin(request: Request, caller: Caller) -> Origin:
    def told(letter: str) -> str:
        in_header = request.headers.get(f"X-Limit-{letter}", "").encode("latin-1").decode(errors="replace")
        return in_header or request.query_params.get(letter, "")

    user, device = told("u") or basic_credentials(request)[0], told("d")
    if user and device:
        return Origin(True, f"{user}-{device}", overrules=True)
    return Origin(True, caller.vehicle or user or device or None)
