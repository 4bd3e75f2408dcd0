"""A bucket's changes, in the order in which a restore applies them."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fleetstream.live import state
from fleetstream.live.encoder import Encoder, Encoding, begin_all

_NAME = "journal"


class Slices(list[Callable[[], Any]]):
    """All that a large part of a bucket has. Each call makes a piece of it, for an entry of its own."""


class Journal:
    """Compaction replaces all the entries with a few that have everything.

    It has two steps, since those name pages which are written a few at a time. In between, the old
    entries stand and are added to, so a checkpoint may be taken at any moment after `write`.
    """

    def __init__(self, store: state.Store, encoder: Encoder) -> None:
        self._store, self._encoder = store, encoder
        self._length = 0
        self._everything: list[Encoding] = []
        self._since: list[bytes] = []
        self._unwritten: deque[bytes] = deque()

    def __len__(self) -> int:
        """A compaction's entries count as one."""
        return self._length

    @property
    def is_compacting(self) -> bool:
        return bool(self._everything)

    def read(self) -> Iterator[Any]:
        for entry in self._store.entries(_NAME):
            self._length += 1
            yield state.decode(entry)

    def append(self, changes: object) -> None:
        self._unwritten.append(entry := state.encode(changes))
        self._length += 1
        if self.is_compacting:
            self._since.append(entry)

    def write(self, about_bytes: float = math.inf) -> None:
        """Gives the store the entries that it lacks. It takes 10 ms for each megabyte."""
        while self._unwritten and about_bytes > 0:
            self._store.append(_NAME, entry := self._unwritten.popleft())
            about_bytes -= len(entry)

    def begin_compaction(self, everything: Iterable[Callable[[], object]]) -> None:
        """Each call makes an entry. Nothing that they read may change before `make_all`."""
        self._everything = list(map(self._encoder.later, everything))

    def encodings(self) -> list[Encoding]:
        """Of the compaction that is under way."""
        return self._everything

    def make_all(self) -> list[bytes]:
        begin_all(self._everything)
        return [entry.result() for entry in self._everything]

    def finish_compaction(self) -> None:
        self._unwritten = deque([*self.make_all(), *self._since])
        self._store.clear(_NAME)
        self._length, self._everything, self._since = 1 + len(self._since), [], []
