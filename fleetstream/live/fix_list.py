"""Fixes that a bucket keeps in memory, to be found by vehicle."""

from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live.inputs import RECEIVED
from fleetstream.rules.arrays import Ints
from fleetstream.rules.track import Track

# A fix with its vehicle's slot, and the epoch of the fences that judge it.
SLOTTED = pa.schema([*RECEIVED, ("slot", pa.int64()), ("epoch", pa.int64())])
NO_FIXES = SLOTTED.empty_table()
_LOOSE_TABLES = 32


def slots_in(fixes: pa.Table) -> Ints:
    slots: Ints = fixes["slot"].to_numpy()
    return slots


def track_of(fixes: pa.Table, slots: Ints) -> Track:
    """`slots` are sorted, and include those of all the fixes."""
    return Track.of(fixes, np.searchsorted(slots, slots_in(fixes)))


class FixList:
    """Remembers what was added and removed, so that saving costs what changed."""

    def __init__(self) -> None:
        self._merged: list[pa.Table] = []
        self._loose: list[pa.Table] = []
        self._count = 0
        self._edits: list[pa.Table | Ints] = []

    def __len__(self) -> int:
        return self._count

    def add(self, fixes: pa.Table) -> None:
        if len(fixes):
            self._edits.append(fixes)
            self._loose.append(fixes)
            self._count += len(fixes)
        if len(self._loose) >= _LOOSE_TABLES:
            self._merged.append(pa.concat_tables(self._loose).combine_chunks())
            self._loose = []

    def all(self) -> pa.Table:
        return pa.concat_tables([NO_FIXES, *self._merged, *self._loose])

    def vehicles(self) -> Ints:
        return np.unique(slots_in(self.all())) if self._count else np.arange(0)

    def of(self, slots: Ints) -> pa.Table:
        if not self._count:
            return NO_FIXES
        fixes = self.all()
        return fixes.filter(np.isin(slots_in(fixes), slots))

    def remove(self, slots: Ints) -> pa.Table:
        """Returns the fixes of those vehicles."""
        removed = self.of(slots)
        if len(removed):
            fixes = self.all()
            self._merged, self._loose = [fixes.filter(~np.isin(slots_in(fixes), slots)).combine_chunks()], []
            self._count -= len(removed)
            self._edits.append(np.unique(slots_in(removed)))
        return removed

    def changes(self, everything: bool = False) -> list[Any] | None:
        edits, self._edits = [self.all()] if everything else self._edits, []
        return [
            ("add", pack(e, compress=False)) if isinstance(e, pa.Table) else ("remove", e.tobytes())
            for e in edits
        ] or None

    def load(self, saved: list[Any]) -> None:
        for action, data in saved:
            if action == "add":
                self.add(unpack(data, SLOTTED))
            else:
                self.remove(np.frombuffer(data, np.int64))
        self._edits = []
