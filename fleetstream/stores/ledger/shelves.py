"""Small named records in the most durable store that the settings have. Each call may raise Unavailable."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from fleetstream.clients.retry import Unavailable
from fleetstream.settings.load import Settings
from fleetstream.stores.history.folder import HistoryFolder


class Shelves(Protocol):
    def put(self, shelf: str, name: str, record: bytes) -> None: ...

    def get(self, shelf: str, name: str) -> bytes | None: ...

    def names(self, shelf: str, after: str) -> list[str]:
        """At least those that sort after `after`."""


def history_shelves(settings: Settings) -> Shelves:
    return _InHistory(HistoryFolder(settings.history.path or "", settings.aws))


def shelves_of(settings: Settings) -> Shelves | None:
    if settings.history.path:
        return history_shelves(settings)
    if settings.dynamodb.table_prefix:
        from fleetstream.stores.dynamodb.notes import Notes

        return Notes(settings.dynamodb.table_prefix, settings.aws)
    return _InRedis(settings) if settings.redis.url else None


class _InHistory:
    def __init__(self, folder: HistoryFolder) -> None:
        self._folder = folder

    def put(self, shelf: str, name: str, record: bytes) -> None:
        with _as_unavailable():
            self._folder.put_record(f"ledger/{shelf}/{name}.json", record)

    def get(self, shelf: str, name: str) -> bytes | None:
        with _as_unavailable():
            return self._folder.record(f"ledger/{shelf}/{name}.json")

    def names(self, shelf: str, after: str) -> list[str]:
        with _as_unavailable():
            found = self._folder.names_in(f"ledger/{shelf}")
        return [name.removesuffix(".json") for name in found if name.endswith(".json")]


@contextmanager
def _as_unavailable() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unavailable(f"cannot use the history: {error}") from None


class _InRedis:
    def __init__(self, settings: Settings) -> None:
        from fleetstream.clients.redis import Nodes

        self._nodes = Nodes(settings.redis.url)

    def put(self, shelf: str, name: str, record: bytes) -> None:
        self._nodes.call("HSET", f"fleetstream:ledger:{shelf}", name, record)

    def get(self, shelf: str, name: str) -> bytes | None:
        record: bytes | None = self._nodes.call("HGET", f"fleetstream:ledger:{shelf}", name)
        return record

    def names(self, shelf: str, after: str) -> list[str]:
        return [name.decode() for name in self._nodes.call("HKEYS", f"fleetstream:ledger:{shelf}")]
