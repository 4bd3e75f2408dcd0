"""Answers a client's requests, the same behind our gateway and API Gateway."""

import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import msgspec
from redis import RedisError

from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.rules.fence_names import full_id
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.caches import FORMAT_VERSION, Caches, Connection, Route
from fleetstream.subscriptions.current import CurrentPositions
from fleetstream.subscriptions.frames import data_frames
from fleetstream.subscriptions.journal import Journal, cursor_row
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.missed import missed_since
from fleetstream.subscriptions.requests import Refused, Subscribe, read_frame, read_request, request_id_of
from fleetstream.subscriptions.resources import TABLES, Resource

EXPIRED = "the token has expired"
GONE = "the connection is no longer known; connect again"
_NO_JOB = "no fan-out job is running, and rows come only once one is: see `fleetstream fanout`"


class Subscriber(NamedTuple):
    id: str
    owner: str | None = None
    expires_ms: int | None = None

    def connection(self, connection_id: str, gateway: str | None) -> Connection:
        name = self.id.encode(errors="replace").decode()
        return Connection(connection_id, now_ms(), name, FORMAT_VERSION, gateway, self.owner, self.expires_ms)


@dataclass(frozen=True)
class Answer:
    reply: dict[str, object]
    began: str | None = None  # a subscription's id
    ended: str | None = None
    current: Sequence[tuple[str, list[bytes]]] = ()  # rows by resource
    missed: Sequence[tuple[str, list[bytes]]] = ()

    def frames(self) -> Iterator[bytes]:
        yield msgspec.json.encode(self.reply)
        for resource, rows in self.current:
            yield from data_frames(self.began or "", resource, rows, b',"current":true')
        for resource, rows in self.missed:
            yield from data_frames(self.began or "", resource, rows, b"")


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def refusal(error: Refused, request_id: str | int | None = None) -> Answer:
    return Answer({"status": error.status, "requestId": request_id, "errorMessage": str(error)})


class Manager:
    def __init__(self, settings: Settings) -> None:
        self.caches, self._limits = Caches(Keyspace(settings.redis)), settings.subscriptions
        self._current = CurrentPositions(settings, self.caches.keyspace)

    def answer(self, connection: Connection, data: bytes) -> Answer:
        request_id = None
        try:
            try:
                frame = read_frame(data, self._limits.max_frame_bytes)
                request_id = request_id_of(frame)
            finally:
                self._check_turn(connection)  # a frame that cannot be read counts too
            request = read_request(frame)
            if isinstance(request, Subscribe):
                return self._subscribe(connection, request, request_id)
            self.caches.unsubscribe(connection.id, request.subscription_id)
            return Answer({"status": 200, "requestId": request_id}, ended=request.subscription_id)
        except Refused as error:
            return refusal(error, request_id)
        except (RedisError, Unavailable) as error:
            return refusal(Refused(503, f"Redis cannot be used: {error}"), request_id)
        except UserError as error:
            return refusal(Refused(503, str(error)), request_id)

    def _check_turn(self, connection: Connection) -> None:
        if connection.expires_at is not None and connection.expires_at <= now_ms():
            raise Refused(401, EXPIRED)
        if self.caches.count_request(connection.id) > (most := self._limits.max_requests_in_10s):
            raise Refused(429, f"a connection may send {most:,} requests in 10 s; try again later")

    def _subscribe(self, connection: Connection, request: Subscribe, request_id: str | int | None) -> Answer:
        asked_for = {request.owner, *(name for kind, name in request.resources if kind == "user")}
        if connection.owner is not None and asked_for - {None, connection.owner}:
            raise Refused(401, f"this token is for the data of {connection.owner!r} only")
        owner = connection.owner or request.owner
        named: Sequence[tuple[str, str | None]] = request.resources or [("user", owner)]
        if owner is not None:
            named = [
                *named,
                *((kind, full_id(owner, name)) for kind, name in request.resources if kind == "field"),
            ]
        resources = [Resource(request.data_class, *resource) for resource in named]
        route = Route(str(uuid.uuid4()), request.sample_rate, owner, request.tables, connection.expires_at)
        if request.resumable:
            route.after = Journal(self.caches.keyspace).keep_open()
        keys, limits = [resource.key for resource in resources], self._limits
        tables = request.tables or TABLES[request.data_class]
        outcome = self.caches.subscribe(connection.id, route, keys, tables, limits)
        if outcome == "gone":
            raise Refused(410, GONE)
        if most := {"subscriptions": limits.max_subscriptions, "resources": limits.max_resources}.get(
            outcome
        ):
            raise Refused(400, f"a connection may have {most:,} {outcome} in all")

        reply: dict[str, object] = {"status": 201, "requestId": request_id, "subscriptionId": route.id}
        if outcome == "unserved":
            reply["warning"] = _NO_JOB
        answer = Answer(reply, began=route.id)
        # Read after subscribing, so that no row falls between the two.
        try:
            if request.current:
                current = self._current.of(resources, owner)
                return replace(answer, reply=reply | {"current": _count(current)}, current=current)
            return self._with_missed(answer, request.since, route, resources) if route.after else answer
        except (RedisError, Unavailable, UserError):
            self.caches.unsubscribe(connection.id, route.id)
            raise

    def _with_missed(
        self, answer: Answer, since: str | None, route: Route, resources: list[Resource]
    ) -> Answer:
        cursor, most_bytes = since or route.after or "", self._limits.max_backlog_bytes
        missed = missed_since(self.caches.keyspace, cursor, route, resources, most_bytes)
        told: dict[str, object] = {"missed": _count(missed.rows), "complete": not missed.why_incomplete}
        if missed.why_incomplete:
            told["reason"] = missed.why_incomplete
        rows = [*missed.rows, (resources[0].key, [cursor_row(missed.cursor)])]
        return replace(answer, reply=answer.reply | told if since else answer.reply, missed=rows)


def _count(rows_by_resource: Sequence[tuple[str, list[bytes]]]) -> int:
    return sum(len(rows) for _, rows in rows_by_resource)
