"""The two kinds of fix that wait before the rules take them: late ones, and jumps that may be spikes."""

import numpy as np
import pyarrow as pa

from fleetstream.live.fix_list import FixList, slots_in
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import FOREVER, Ints, Mask
from fleetstream.rules.track import Track

_LATE_PAUSE_MS, _LATE_LONGEST_MS = 1000, 15_000


class LateFixes:
    """They wait for others, so that a tracker's backlog is one correction in whatever order it comes."""

    def __init__(self, vehicles: Vehicles) -> None:
        self._vehicles, self.fixes = vehicles, FixList()

    def add(self, fixes: pa.Table, now_ms: int) -> None:
        notes, slot = self._vehicles.notes, slots_in(fixes)
        self.fixes.add(fixes)
        notes["late_since"][slot] = np.minimum(notes["late_since"][slot], now_ms)
        notes["late_last"][slot] = now_ms
        self._vehicles.touch(slot)

    def vehicles_waiting(self) -> Ints:
        return self.fixes.vehicles()

    def vehicles_due(self, now_ms: int) -> Ints:
        notes, slots = self._vehicles.notes, self.vehicles_waiting()
        has_paused = notes["late_last"][slots] <= now_ms - _LATE_PAUSE_MS
        has_waited_long = notes["late_since"][slots] <= now_ms - _LATE_LONGEST_MS
        return slots.compress(has_paused | has_waited_long)

    def take(self, slots: Ints) -> pa.Table:
        notes = self._vehicles.notes
        notes["late_since"][slots] = notes["late_last"][slots] = FOREVER
        self._vehicles.touch(slots)
        return self.fixes.remove(slots)


class HeldFixes:
    """A jump and the rows after it. They go through the rules again with the vehicle's next fixes."""

    def __init__(self, vehicles: Vehicles) -> None:
        self._vehicles, self.fixes = vehicles, FixList()

    def has(self, slots: Ints) -> Mask:
        return np.not_equal(self._vehicles.notes["held_since"][slots], FOREVER)

    def vehicles_due(self, held_before_ms: int) -> Ints:
        slots = self.fixes.vehicles()
        return slots.compress(self._vehicles.notes["held_since"][slots] <= held_before_ms)

    def hold(self, held: Track, slots: Ints, judged: Ints, now_ms: int) -> None:
        """Of the vehicles `judged`, only those in `held` have fixes held now. `held` is a track of `slots`.

        Each new fix starts the wait again. A row with no position settles nothing, so it does not.
        """
        notes, slot = self._vehicles.notes, slots[held.vehicle]
        since = np.minimum(notes["held_since"][slot], now_ms)
        notes["held_since"][judged] = FOREVER
        if len(held):
            notes["held_since"][slot] = since
            notes["held_since"][slot[held.has_position & (held.time > notes["newest"][slot])]] = now_ms
            self.fixes.add(held.rows())
