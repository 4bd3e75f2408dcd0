"""The subscriptions in Redis: by connection (normalized), and by resource (denormalized)."""

from collections.abc import Sequence
from typing import Any

import msgspec

from fleetstream.errors import UserError
from fleetstream.settings.subscriptions import SubscriptionSettings
from fleetstream.subscriptions.keyspace import OWN, Keyspace

FORMAT_VERSION = 1
WANTED = f"{OWN}wanted"  # the keys of the denormalized cache
TABLES = f"{OWN}tables"  # table → how many subscriptions take it
VERSION = f"{OWN}version"  # changes when a key or table comes or goes
GATEWAYS = f"{OWN}gateways"  # gateway → the end of its lease; `held:<gateway>` has its connections
DEADLINES = f"{OWN}deadlines"  # connection of API Gateway → its latest end
FAN_OUT = f"{OWN}fan-out"  # the lease of the one job that delivers
LEASE_MS = 10_000
_REQUEST_WINDOW_MS = 10_000


class Connection(msgspec.Struct, rename="camel", omit_defaults=True, frozen=True):
    id: str
    created_at: int
    subscriber_id: str
    format: int
    gateway: str | None = None  # None for API Gateway
    owner: str | None = None  # of its token
    expires_at: int | None = None


class Route(msgspec.Struct, rename="camel", omit_defaults=True, gc=False):
    """A subscription, as far as delivery needs it."""

    id: str
    sample_rate: int | None
    owner: str | None = None
    tables: list[str] | None = None
    expires_at: int | None = None
    after: str | None = None  # if it is resumable, its events come from the journal, after this cursor


class Listener(msgspec.Struct, rename="camel", gc=False):
    connection_id: str
    subscriptions: list[Route]


_read_listeners = msgspec.json.Decoder(list[Listener]).decode


class Caches:
    """A call raises RedisError while Redis is down."""

    def __init__(self, keyspace: Keyspace) -> None:
        self.keyspace = keyspace
        self._script = keyspace.script("caches.lua", WANTED, TABLES, VERSION, GATEWAYS, DEADLINES, FAN_OUT)

    def connect(self, connection: Connection, deadline_ms: int = 0) -> bool:
        """False if its gateway's lease has run out. One without a gateway is overdue at `deadline_ms`."""
        record = msgspec.to_builtins(connection) | {"subscriptions": []}
        return bool(self._run("connect", msgspec.json.encode(record), deadline_ms))

    def connection(self, connection_id: str) -> Connection | None:
        record = self.keyspace.redis.get(self.keyspace.key(f"$connection-id-{connection_id}"))
        connection = msgspec.json.decode(record, type=Connection) if record else None
        if connection and connection.format > FORMAT_VERSION:
            raise UserError(f"the connection has format {connection.format}: upgrade fleetstream")
        return connection

    def count_request(self, connection_id: str) -> int:
        return int(self._run("count_request", connection_id, _REQUEST_WINDOW_MS))

    def subscribe(
        self,
        connection_id: str,
        route: Route,
        keys: Sequence[str],
        tables: Sequence[str],
        limits: SubscriptionSettings,
    ) -> str:
        """Gives `served`, `unserved` (no job runs), or why not: `gone`, `subscriptions` or `resources`."""
        whole = {"id": route.id, "connectionId": connection_id, "resources": keys, "tables": tables}
        records = map(msgspec.json.encode, (whole | {"sampleRate": route.sample_rate}, route))
        return str(self._run("subscribe", *records, limits.max_subscriptions, limits.max_resources).decode())

    def unsubscribe(self, connection_id: str, subscription_id: str) -> None:
        self._run("unsubscribe", connection_id, subscription_id)

    def disconnect(self, connection_id: str) -> None:
        self._run("disconnect", connection_id)

    def listeners(self, keys: Sequence[str]) -> list[list[Listener]]:
        """Of each resource, in one round trip."""
        stored = self.keyspace.redis.mget(self.keyspace.keys(keys)) if keys else []
        return [_read_listeners(found) if found else [] for found in stored]

    def lease(self, gateway: str, lease_ms: int = LEASE_MS, is_first: bool = False) -> bool:
        return bool(self._run("lease", gateway, lease_ms, int(is_first)))

    def sweep(self) -> None:
        """Removes what dead gateways have left."""
        while self._run("sweep"):
            pass

    def overdue(self, now_ms: int) -> list[str]:
        names = self.keyspace.redis.zrangebyscore(self.keyspace.key(DEADLINES), "-inf", now_ms, 0, 1000)
        return [name.decode() for name in names]

    def at_api_gateway(self) -> set[str]:
        return {name.decode() for name in self.keyspace.redis.zrange(self.keyspace.key(DEADLINES), 0, -1)}

    def _run(self, action: str, *arguments: object) -> Any:
        return self._script(self.keyspace.key(""), self.keyspace.key(OWN), action, *arguments)
