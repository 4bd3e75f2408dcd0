"""Finds the offsets that a reader of Kafka passed over."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fleetstream.live import state
from fleetstream.live.state import Store

_LIST = "offsets"


class Gap(NamedTuple):
    source: str
    start: int
    end: int  # the first that was read again


class Stretch(NamedTuple):
    """What one batch has of one partition."""

    source: str
    first: int
    last: int
    widest_gap: tuple[int, int]


def stretches_of(origins: pa.Table) -> list[Stretch]:
    sources, position = origins["source"].combine_chunks().dictionary_encode(), origins["position"].to_numpy()
    found, which = [], sources.indices.to_numpy()
    for number, source in enumerate(sources.dictionary.to_pylist()):
        if source.startswith("kafka:"):
            offsets = position[which == number]
            widest = int(np.argmax(np.diff(offsets, append=offsets[-1] + 1)))
            gap = int(offsets[widest]) + 1, int(np.append(offsets, offsets[-1] + 1)[widest + 1])
            found.append(Stretch(source, int(offsets[0]), int(offsets[-1]), gap))
    return found


class Offsets:
    """The next offset of each partition. It is in state, so a gap across a restart is found too."""

    def __init__(self, store: Store) -> None:
        self._store, self._is_saved = store, True
        self._next: dict[str, int] = next(map(state.decode, store.entries(_LIST)), {})

    def follow(self, stretches: list[Stretch]) -> list[Gap]:
        gaps = []
        for source, first, last, widest_gap in stretches:
            gaps += [Gap(source, self._next.get(source, first), first), Gap(source, *widest_gap)]
            self._next[source] = last + 1
        self._is_saved = False
        return [gap for gap in gaps if gap.start < gap.end]

    def save(self) -> None:
        if not self._is_saved:
            self._store.clear(_LIST)
            self._store.append(_LIST, state.encode(self._next))
            self._is_saved = True
