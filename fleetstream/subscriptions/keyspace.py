"""Where the subscriptions' keys and channels are: on the one Redis server, or in one slot of a cluster."""

from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any

from redis import ConnectionError as RedisConnectionError
from redis import Redis
from redis.commands.core import Script

from fleetstream.clients.redis import Nodes, async_client, client
from fleetstream.clients.redis_slot import SlotClient
from fleetstream.clients.retry import Unavailable
from fleetstream.errors import UserError
from fleetstream.settings.stores import RedisSettings

OWN = "fleetstream:subscriptions:"
# A script changes many keys in one step. This slot has the fences too, which matching reads. The tag
# comes first in a key, so braces in an id mean nothing.
_TAG = "{fleetstream}:"


class Keyspace:
    """It asks which of the two Redis is when first used. A call raises RedisError while Redis is down."""

    def __init__(self, settings: RedisSettings, timeout_s: float = 5) -> None:
        if not settings.url:
            raise UserError("live subscriptions need redis.url")
        self._settings, self._timeout_s = settings, timeout_s
        self._server, self.nodes = client(settings, timeout_s), Nodes(settings.url, timeout_s)
        self._redis: Redis | None = None
        self._has_shard_channels = False

    @property
    def redis(self) -> Redis:
        if self._redis is None:
            try:
                self._redis = self._cluster_client() if self.nodes.is_cluster else self._server
            except Unavailable as error:
                raise _as_redis_error(error) from None
        return self._redis

    @property
    def is_cluster(self) -> bool:
        return self.redis is not self._server

    def key(self, name: str) -> str:
        return _TAG + name.removeprefix("fleetstream:") if self.is_cluster else name

    def script(self, file: str, *names: str) -> Callable[..., Any]:
        """A call takes the script's arguments. Its keys are `names`."""
        script = Script(None, files(__package__).joinpath(file).read_bytes())
        return lambda *arguments: script(self.keys(names), arguments, self.redis)

    def keys(self, names: Sequence[str]) -> Sequence[str]:
        return list(map(self.key, names)) if self.is_cluster else names

    def publish(self, channel: str, message: bytes) -> bool:
        """Whether anyone listens."""
        command = "SPUBLISH" if self.is_cluster and self._has_shard_channels else "PUBLISH"
        return bool(self.redis.execute_command(command, self.key(channel), message))

    def listener(self, channel: str) -> tuple[Any, tuple[str, str]]:
        """An asyncio PubSub on the node that publishes, and the command that subscribes it."""
        try:
            address = self.nodes.primary_of(_TAG) if self.is_cluster else None
        except Unavailable as error:
            raise _as_redis_error(error) from None
        pubsub = async_client(self._settings, self._timeout_s, address).pubsub()
        return pubsub, ("SSUBSCRIBE" if self._has_shard_channels else "SUBSCRIBE", self.key(channel))

    def _cluster_client(self) -> Redis:
        # They came with Redis 7. A plain channel's messages are copied to every node.
        self._has_shard_channels = int(str(self.nodes.describe()["redis_version"]).partition(".")[0]) >= 7
        return SlotClient(self._settings, _TAG)


def _as_redis_error(error: Unavailable) -> Exception:
    return RedisConnectionError(str(error).removeprefix("Redis: "))  # type: ignore[no-any-return]
