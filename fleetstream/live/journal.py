"""A bucket's changes, in the order in which a restore applies them."""

from collections.abc import Iterator
from typing import Any

from fleetstream.live import state

_NAME = "journal"


class Journal:
    """From time to time it begins again, with an entry that has everything.

    The old one stands, and is added to, until the pages that the new one needs are in the store.
    """

    def __init__(self, store: state.Store) -> None:
        self._store = store
        self._length = 0
        self._everything: object = None
        self._since: list[bytes] = []

    def __len__(self) -> int:
        return self._length

    @property
    def is_beginning_again(self) -> bool:
        return self._everything is not None

    def read(self) -> Iterator[Any]:
        for entry in self._store.entries(_NAME):
            self._length += 1
            yield state.decode(entry)

    def append(self, changes: object) -> None:
        self._store.append(_NAME, entry := state.encode(changes))
        self._length += 1
        if self.is_beginning_again:
            self._since.append(entry)

    def begin_again(self, everything: object) -> None:
        self._everything = everything

    def drop_the_old(self) -> None:
        entries = [state.encode(self._everything), *self._since]
        self._store.clear(_NAME)
        for entry in entries:
            self._store.append(_NAME, entry)
        self._length, self._everything, self._since = len(entries), None, []
