"""Reading a Redis stream from where it was left."""

import time

import redis

from fleetstream.scheduler.streams.broker import POSITIONS, Message, Take
from fleetstream.scheduler.tasks.queue import redis_reachable
from fleetstream.stores.redis.scheduler import key_on

_KEPT_S = 7 * 86_400


class RedisReader:
    def __init__(self, client: redis.Redis, stream: str) -> None:
        self._redis, self._stream, self._positions = client, key_on(client, stream), key_on(client, POSITIONS)

    def read(self, take: Take) -> None:
        with redis_reachable():
            position = self._redis.hget(self._positions, self._stream) or b"0"
            for _, entries in self._redis.xread({self._stream: position}, count=100, block=200):
                take(
                    [Message(f"{self._stream}/{place.decode()}", _body(fields)) for place, fields in entries]
                )
                self._redis.hset(self._positions, self._stream, entries[-1][0])

    def close(self) -> None:
        """The client is shared."""


def trim(client: redis.Redis, stream: str, *, only_if_read: bool) -> None:
    """Drops the entries that are over a week old."""
    stream, positions = key_on(client, stream), key_on(client, POSITIONS)
    with redis_reachable():
        before_ms = int(time.time() - _KEPT_S) * 1000
        if only_if_read:
            before_ms = min(before_ms, int((client.hget(positions, stream) or b"0").partition(b"-")[0]))
        client.xtrim(stream, minid=before_ms)


def _body(fields: dict[bytes, bytes]) -> bytes:
    """An entry without the field is passed on whole, to be kept as a dead letter."""
    return fields.get(b"message") or b" ".join(part for field in fields.items() for part in field)
