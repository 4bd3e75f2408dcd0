"""What one store of the present lacks of one bucket. Its size follows the fleet, not the outage."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from fleetstream.rules.arrays import Ints

_VEHICLES_AT_ONCE, _FENCES_AT_ONCE = 10_000, 1000


class Stale:
    def __init__(self) -> None:
        self._is_stale = np.zeros(0, bool)  # by slot
        self._next_slot = 0
        self._fence_ids: set[str] = set()
        self.vehicles = 0

    def __bool__(self) -> bool:
        return bool(self.vehicles or self._fence_ids)

    def __contains__(self, slot: int) -> bool:
        return slot < len(self._is_stale) and bool(self._is_stale[slot])

    def add(self, slots: Ints, fence_ids: Iterable[str]) -> None:
        if (more := int(slots.max(initial=-1)) + 1 - len(self._is_stale)) > 0:
            self._is_stale = np.append(self._is_stale, np.zeros(more, bool))
        self._is_stale[slots] = True
        self.vehicles = int(np.count_nonzero(self._is_stale))
        self._fence_ids.update(fence_ids)

    def take_some(self) -> tuple[Ints, list[str]]:
        """It goes round the fleet, so that vehicles which change often do not keep the others waiting."""
        stale = np.flatnonzero(self._is_stale)
        slots = np.roll(stale, -np.searchsorted(stale, self._next_slot))[:_VEHICLES_AT_ONCE]
        self._is_stale[slots], self.vehicles = False, len(stale) - len(slots)
        self._next_slot = int(slots[-1]) + 1 if len(slots) else 0
        fence_ids = list(islice(self._fence_ids, _FENCES_AT_ONCE))
        self._fence_ids.difference_update(fence_ids)
        return np.sort(slots), fence_ids
