"""The fences in force, and the earlier versions that late fixes may still need.

Each change begins a new epoch, and a fix is judged by the fences of the epoch that it is stamped with.
So a correction sees the fences as they were. A replay has one epoch.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from fleetstream.rules.arrays import FOREVER, NEVER, Column, Ints, Mask, Reals, Records, expand, grown
from fleetstream.rules.fence import Fence
from fleetstream.rules.fence_grid import BoxGrid
from fleetstream.rules.fence_shapes import Shapes
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.track import Track

_WHOLE = ("lineage", "since", "until", "retired_ms", "successor", "valid_from", "valid_until", "dwell_ms")
_TERMS = np.dtype(
    [*((name, "i8") for name in _WHOLE), ("margin_m", "f8"), ("limit_kmh", "f8"), ("in_use", "?")]
)


@dataclass(frozen=True)
class Version:
    fence: Fence
    number: int
    lineage: int  # the number of the fence's first version; a visit outlasts a change within it
    since: int
    until: int = FOREVER  # the epoch that replaced or deleted it
    retired_ms: int = FOREVER


class FenceSet:
    def __init__(self, settings: RuleSettings, fences: Iterable[Fence] = ()) -> None:
        self._settings = settings
        self.epoch = 0
        self.next_number = 0
        self.shapes = Shapes()
        self.terms: Records = np.zeros(0, _TERMS)  # by slot
        self._owners: Column = np.empty(0, object)  # by slot
        self._any_is_owned = False
        self._versions: dict[int, Version] = {}  # by slot
        self._free_slots: list[int] = []
        self._current: dict[str, int] = {}  # by fence id
        self._lineages: dict[int, list[int]] = {}
        # Slots by vehicle id, with None for the fences of all vehicles.
        self._in_force: dict[str | None, set[int]] = {}
        self._retired: dict[str | None, set[int]] = {}
        self._grids: dict[bool, tuple[Ints, BoxGrid]] = {}
        self.restore(*(Version(fence, number, number, since=0) for number, fence in enumerate(fences)))

    def __len__(self) -> int:
        return len(self._versions)

    def get(self, fence_id: str) -> Version | None:
        return self._versions[self._current[fence_id]] if fence_id in self._current else None

    def put(self, fence: Fence, now_ms: int) -> list[Version]:
        """Adds or changes a fence, and returns the versions that are new or changed."""
        old = self.get(fence.id)
        if old and old.fence == fence:
            return []
        changed = self.delete(fence.id, now_ms)
        self.epoch += not changed
        goes_on = old and (old.fence.vehicle_id, old.fence.owner_id) == (fence.vehicle_id, fence.owner_id)
        lineage = old.lineage if old and goes_on else self.next_number
        version = Version(fence, self.next_number, lineage, since=self.epoch)
        self.restore(version)
        return [*changed, version]

    def delete(self, fence_id: str, now_ms: int) -> list[Version]:
        slot = self._current.pop(fence_id, None)
        if slot is None:
            return []
        self.epoch += 1
        version = self._versions[slot] = replace(self._versions[slot], until=self.epoch, retired_ms=now_ms)
        self.terms["until"][slot], self.terms["retired_ms"][slot] = self.epoch, now_ms
        self._unlist(self._in_force, slot)
        self._list(self._retired, slot)
        return [version]

    def restore(self, *versions: Version) -> None:
        """Versions come in the order of their numbers."""
        if versions:
            slots = np.array(list(map(self._place, versions)))
            self.shapes.store(slots, [version.fence for version in versions])

    def _place(self, version: Version) -> int:
        slot = self._free_slots.pop() if self._free_slots else len(self._versions)
        fence, settings = version.fence, self._settings
        self._versions[slot] = version
        self.terms, self._owners = grown(self.terms, slot + 1), grown(self._owners, slot + 1)
        self._owners[slot] = fence.owner_id
        self._any_is_owned |= fence.owner_id is not None
        self.terms[slot] = (
            *(version.lineage, version.since, version.until, version.retired_ms, -1),
            NEVER if fence.valid_from_ms is None else fence.valid_from_ms,
            FOREVER if fence.valid_until_ms is None else fence.valid_until_ms,
            min(round(1000 * (settings.dwell_s if fence.dwell_s is None else fence.dwell_s)), FOREVER),
            settings.exit_margin_m if fence.exit_margin_m is None else fence.exit_margin_m,
            np.nan if fence.speed_limit_kmh is None else fence.speed_limit_kmh,
            True,
        )
        lineage = self._lineages.setdefault(version.lineage, [])
        if lineage:
            self.terms["successor"][lineage[-1]] = slot
        lineage.append(slot)
        if version.until == FOREVER:
            self._current[fence.id] = slot
        self._list(self._in_force if version.until == FOREVER else self._retired, slot)
        self.next_number = max(self.next_number, version.number + 1)
        return slot

    def forget_retired(self, before_ms: int, by_epoch: int) -> None:
        retired = np.fromiter(chain.from_iterable(self._retired.values()), np.int64)
        terms = self.terms.take(retired)
        for slot in retired[(terms["retired_ms"] < before_ms) & (terms["until"] <= by_epoch)].tolist():
            self._unlist(self._retired, slot)
            self.shapes.clear(slot)
            version = self._versions.pop(slot)
            self._lineages[version.lineage].remove(slot)
            if not self._lineages[version.lineage]:
                del self._lineages[version.lineage]
            self._free_slots.append(slot)
            self.terms["in_use"][slot] = False

    def version(self, slot: int) -> Version:
        return self._versions[slot]

    def versions(self) -> list[Version]:
        return list(self._versions.values())

    def expired_slots(self, clock_ms: int) -> Ints:
        return np.flatnonzero(self.terms["in_use"] & (self.terms["valid_until"] <= clock_ms))

    def has_retired(self) -> bool:
        return bool(self._retired)

    def has_own_fences(self) -> bool:
        return len(self._in_force) > (None in self._in_force)

    def oldest_slot(self, lineage: int) -> int | None:
        return self._lineages[lineage][0] if lineage in self._lineages else None

    def slot_at(self, slot: Ints, epoch: Ints) -> Ints:
        """Follows fences through their changes. One that was deleted stays at its last version."""
        slot = slot.copy()
        while len(
            old := np.flatnonzero((epoch >= self.terms["until"][slot]) & (self.terms["successor"][slot] >= 0))
        ):
            slot[old] = self.terms["successor"][slot[old]]
        return slot

    def applies(self, slot: Ints, time: Ints, epoch: Ints) -> Mask:
        terms = self.terms
        valid: Mask = (terms["valid_from"][slot] <= time) & (time < terms["valid_until"][slot])
        return (
            valid & (terms["since"][slot] <= epoch) & (epoch < terms["until"][slot]) if self.epoch else valid
        )

    def of_their_owners(self, fix: Ints, slot: Ints, track: Track, owners: Column) -> tuple[Ints, Ints]:
        """Without the pairs in which the fence is another owner's. `owners` are by vehicle."""
        if not self._any_is_owned:
            return fix, slot
        its = self._owners[slot]
        keep = ~its.astype(bool) | (its == owners[track.vehicle[fix]])
        return fix[keep], slot[keep]

    def holding(self, track: Track, blur_m: Reals, epoch: Ints, vehicle_ids: Column) -> tuple[Ints, Ints]:
        """Each pair of a fix and the slot of a fence that applies to it and holds it."""
        fix, slot = self.own_fences(track, epoch, vehicle_ids)
        shared, grid = self.shared_fences(epoch)
        point, box = grid.candidates(track.lat, track.lon)
        fix, slot = np.concatenate([fix, point]), np.concatenate([slot, shared[box]])
        inside = self.shapes.hold_surely(slot, track.lat[fix], track.lon[fix], blur_m[fix])
        fix, slot = fix[inside], slot[inside]
        applies = self.applies(slot, track.time[fix], epoch[fix])
        return fix[applies], slot[applies]

    def shared_fences(self, epoch: Ints) -> tuple[Ints, BoxGrid]:
        with_retired = None in self._retired and bool((epoch < self.epoch).any())
        if with_retired not in self._grids:
            retired = self._retired[None] if with_retired else ()
            slots = np.array([*self._in_force.get(None, ()), *retired], dtype=np.int64)
            box = self.shapes.outline.take(slots)
            self._grids[with_retired] = slots, BoxGrid(box["west"], box["south"], box["east"], box["north"])
        return self._grids[with_retired]

    def own_fences(self, track: Track, epoch: Ints, vehicle_ids: Column) -> tuple[Ints, Ints]:
        """Pairs each fix with the fences made for its vehicle. Other vehicles' fences cost nothing."""
        if not self.has_own_fences() and self._retired.keys() <= {None}:
            return np.arange(0), np.arange(0)
        first = np.flatnonzero(track.first)
        vehicles: list[int] = []
        slots: list[int] = []
        behind = np.flatnonzero(epoch[first] < self.epoch)
        for listing, chosen in ((self._in_force, np.arange(len(first))), (self._retired, behind)):
            if len(listing) > (None in listing):
                found = map(listing.get, vehicle_ids[track.vehicle[first[chosen]]])
                for nth, own in zip(chosen.tolist(), found, strict=True):
                    if own:
                        vehicles += [nth] * len(own)
                        slots += own
        pair, fix = expand(first[vehicles], np.diff(first, append=len(track))[vehicles])
        return fix, np.array(slots, dtype=np.int64)[pair]

    def _list(self, listing: dict[str | None, set[int]], slot: int) -> None:
        listing.setdefault(self._touch(slot), set()).add(slot)

    def _unlist(self, listing: dict[str | None, set[int]], slot: int) -> None:
        vehicle_id = self._touch(slot)
        listing[vehicle_id].remove(slot)
        if not listing[vehicle_id]:
            del listing[vehicle_id]

    def _touch(self, slot: int) -> str | None:
        """Whose fence it is. A change to a shared one outdates the grids."""
        vehicle_id = self._versions[slot].fence.vehicle_id
        if vehicle_id is None:
            self._grids.clear()
        return vehicle_id
