"""The task stream on Kinesis. Redis keeps the position in each shard."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import msgspec
import redis

from fleetstream.clients import aws
from fleetstream.scheduler.errors import Unavailable
from fleetstream.scheduler.streams.broker import POSITIONS, Message, Take
from fleetstream.scheduler.tasks.queue import redis_reachable
from fleetstream.settings.stores import AwsSettings
from fleetstream.sources.brokers.kinesis.follower import Bookmark, Follower, Position
from fleetstream.sources.brokers.kinesis.lister import Lister
from fleetstream.sources.brokers.kinesis.stream import Record, Stream
from fleetstream.sources.formats import kpl
from fleetstream.sources.formats.records import KPL_MARK
from fleetstream.sources.limits import Unreadable
from fleetstream.stores.redis.scheduler import key_on

_PAUSE_S = 0.25
_PER_CALL, _BYTES_PER_CALL = 500, 4_000_000


@contextmanager
def _reachable(stream: str) -> Iterator[None]:
    try:
        yield
    except aws.AWS_ERRORS as error:
        raise Unavailable(f"cannot use the Kinesis stream {stream}: {error}") from None


class KinesisReader:
    def __init__(self, settings: AwsSettings, stream: str, client: redis.Redis) -> None:
        self._name, self._stream, self._redis = stream, Stream(stream, settings), client
        self._lister, self._positions = Lister(self._stream), key_on(client, POSITIONS)
        self._follower: Follower | None = None

    def read(self, take: Take) -> None:
        time.sleep(_PAUSE_S)
        if not (listing := self._lister.listing()):
            return
        try:
            with redis_reachable():
                self._follower = self._follower or Follower(self._stream, self._stored())
                self._follower.follow(listing)
                for page in self._follower.take():
                    place = f"{self._name}/{page.shard}"
                    take([message for record in page.records for message in _messages(place, record)])
                self._store(self._follower.bookmark)
        except BaseException:
            self.close()  # so that it starts again from what is stored
            raise

    def close(self) -> None:
        if self._follower:
            self._follower.close()
        self._follower = None

    def _stored(self) -> Bookmark:
        """Earlier releases kept a field for each shard, with its sequence number."""
        fields, prefix = self._redis.hgetall(self._positions), f"{self._name}/".encode()
        if whole := fields.get(self._field().encode()):
            return msgspec.json.decode(whole, type=Bookmark)
        return Bookmark(
            positions={
                field.removeprefix(prefix).decode(): Position(sequence.decode())
                for field, sequence in fields.items()
                if field.startswith(prefix)
            }
        )

    def _store(self, bookmark: Bookmark) -> None:
        self._redis.hset(self._positions, self._field(), msgspec.json.encode(bookmark))

    def _field(self) -> str:
        return f"kinesis:{self._name}"


def _messages(place: str, record: Record) -> list[Message]:
    bodies = [record.data]
    if record.data.startswith(KPL_MARK):
        with suppress(Unreadable):  # left whole, it becomes a dead letter
            bodies = list(kpl.deaggregate(record.data))
    return [Message(f"{place}/{record.sequence}/{nth}", body) for nth, body in enumerate(bodies)]


class KinesisWriter:
    def __init__(self, settings: AwsSettings) -> None:
        self._client = cache(lambda stream: aws.client("kinesis", aws.for_stream(stream, settings)))

    def write(self, stream: str, bodies: list[bytes]) -> None:
        step = max(1, min(_PER_CALL, _BYTES_PER_CALL // max(map(len, bodies), default=1)))
        with _reachable(stream):
            for start in range(0, len(bodies), step):
                records = [
                    {"Data": body, "PartitionKey": "scheduler"} for body in bodies[start : start + step]
                ]
                reply = self._client(stream).put_records(**aws.stream_argument(stream), Records=records)
                if failed := reply.get("FailedRecordCount"):
                    raise Unavailable(f"the Kinesis stream {stream} did not take {failed} records")
