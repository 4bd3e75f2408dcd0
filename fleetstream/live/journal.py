"""A bucket's changes, in the order in which a restore applies them."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from fleetstream.live import state

_NAME = "journal"


class Journal:
    """Compaction replaces all the entries with one that has everything.

    It has two steps, since that entry names pages which are written a few at a time. In between, the old
    entries stand and are added to, so a checkpoint may be taken at any moment.
    """

    def __init__(self, store: state.Store, encoder: state.Encoder) -> None:
        self._store, self._encoder = store, encoder
        self._length = 0
        self._everything: Future[bytes] | None = None
        self._since: list[bytes] = []

    def __len__(self) -> int:
        return self._length

    @property
    def is_compacting(self) -> bool:
        return self._everything is not None

    def read(self) -> Iterator[Any]:
        for entry in self._store.entries(_NAME):
            self._length += 1
            yield state.decode(entry)

    def append(self, changes: object) -> None:
        self._store.append(_NAME, entry := state.encode(changes))
        self._length += 1
        if self.is_compacting:
            self._since.append(entry)

    def begin_compaction(self, everything: object) -> None:
        self._everything = self._encoder.begin(lambda: everything)

    def may_finish_at_once(self) -> bool:
        return self._everything is not None and self._everything.done()

    def finish_compaction(self) -> None:
        assert self._everything
        entries = [self._everything.result(), *self._since]
        self._store.clear(_NAME)
        for entry in entries:
            self._store.append(_NAME, entry)
        self._length, self._everything, self._since = len(entries), None, []
