"""What follows from a fence's change or expiry, with no fix to show it."""

from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from fleetstream.live import outputs
from fleetstream.live.fence_registry import FenceChange, FenceRegistry
from fleetstream.live.fence_states import FenceStates
from fleetstream.live.outbox import Outbox
from fleetstream.live.provisional import ProvisionalEvents
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules import ids, schema
from fleetstream.rules.arrays import NEVER, Ints
from fleetstream.rules.fence import Fence
from fleetstream.rules.fence_events import Visit
from fleetstream.rules.fence_set import FenceSet

_NOT_ENTERED, _INSIDE, _LEFT = range(3)


class FenceWatch:
    def __init__(
        self,
        fences: FenceSet,
        registry: FenceRegistry,
        vehicles: Vehicles,
        provisional: ProvisionalEvents,
        outbox: Outbox,
    ) -> None:
        self._fences, self._registry, self._vehicles = fences, registry, vehicles
        self._provisional, self._outbox = provisional, outbox
        self.told = FenceStates()
        self._states: dict[str, tuple[Any, ...]] = {}
        self._features: dict[str, str | None] = {}
        # Every vehicle that was quiet by then has been checked against the fences expired by then.
        self._checked_ms = NEVER
        self._unchecked: Ints = np.arange(0)

    def change(self, changes: Iterable[FenceChange], now_ms: int) -> None:
        retired, announced = [], []
        for change in changes:
            versions = self._registry.apply(change)
            retired += [version.fence for version in versions if version.fence is not change.fence]
            if versions or (change.fence and not self._fences.get(change.fence_id)):
                self.told.forget(change.fence_id)
            fence = change.fence or (versions[0].fence if versions else None)
            if versions and fence and self._registry.announces(fence):
                kind = outputs.FENCE_START if change.fence else outputs.FENCE_DELETE
                event_id = ids.event_id(kind, change.origin, change.time_ms, fence.id)
                told = event_id, fence.id, fence.vehicle_id, change.time_ms, kind
                announced.append((*told, *_circle(fence), fence.owner_id))
                self._set_state(fence, self._state(fence, _NOT_ENTERED) if change.fence else None)
                self._features[fence.id] = _feature(fence) if change.fence else None
                if not change.fence:
                    self.told.delete(fence.id, now_ms)
        self._outbox.add({"fence_changes": schema.table_of(announced, outputs.FENCE_CHANGES)})
        visitors = self._visitors(retired)
        self._lapse(visitors, None)
        self._unchecked = np.union1d(self._unchecked, visitors)  # a change may have brought an expiry forward

    def look_again(self, slots: Ints) -> None:
        """A fix that waited may have begun a visit to a fence that was deleted or has expired since."""
        visits = self._vehicles.rule_state.visits
        slots = slots[visits[slots].astype(bool)]
        self._unchecked = np.union1d(self._unchecked, slots)
        if self._fences.has_retired():
            self._lapse(slots.compress([any(map(self._is_deleted, its)) for its in visits[slots]]), None)

    def expire(self, clock_ms: int, quiet_ms: int) -> None:
        """Only for vehicles that are quiet: the next fix of any other will tell for certain."""
        expiry, heard = self._fences.terms["valid_until"], self._vehicles.notes["heard"]
        checked, self._checked_ms = self._checked_ms, max(clock_ms, self._checked_ms)
        unchecked, self._unchecked = self._unchecked, np.arange(0)
        if not len(expired := self._fences.expired_slots(clock_ms)):
            return
        fresh = [self._fences.version(slot).fence for slot in expired[expiry[expired] > checked].tolist()]
        visitors = np.union1d(self._visitors(fresh), unchecked)
        just_quiet = np.flatnonzero(heard >= checked - quiet_ms)
        slots = np.union1d(visitors, just_quiet)
        self._unchecked = visitors[heard[visitors] >= clock_ms - quiet_ms]  # the clock may have gone back
        slots = slots[heard[slots] < clock_ms - quiet_ms]
        self._lapse(slots[self._vehicles.rule_state.visits[slots].astype(bool)], clock_ms)

    def news(self) -> dict[str, pa.Table]:
        """The field of `Present`, if it has rows."""
        events, self._outbox.fence_events = self._outbox.fence_events, []
        for table, retracted in events if self._fences.has_own_fences() else ():
            for version in filter(None, map(self._fences.get, table["fence_id"].to_pylist())):
                if version.fence.vehicle_id is not None:
                    self._set_state(
                        version.fence, self._state(version.fence, _NOT_ENTERED if retracted else _LEFT)
                    )
        states = [(*state, self._features.get(fence_id)) for fence_id, state in self._states.items()]
        self._states, self._features = {}, {}
        return {"fences": schema.table_of(states, outputs.FENCE_STATES)} if states else {}

    def fence_ids(self) -> list[str]:
        """Those that this bucket speaks for, the lately deleted ones too."""
        named = {version.fence.id: None for version in self._fences.versions()}
        standing = filter(None, map(self._fences.get, named))
        return [v.fence.id for v in standing if self._registry.announces(v.fence)] + list(self.told.deleted)

    def restate(self, fence_ids: Iterable[str]) -> pa.Table:
        """State of format 1 or 2 does not say whether a vehicle has left its fence or not yet entered it."""
        rows: list[tuple[Any, ...]] = []
        for fence_id in fence_ids:
            if (version := self._fences.get(fence_id)) and self._registry.announces(fence := version.fence):
                state = self.told.of_own.get(fence_id, self._state(fence, _NOT_ENTERED))
                is_known = fence.vehicle_id is None or fence_id in self.told.of_own or state == _INSIDE
                rows.append((fence_id, fence.vehicle_id, *_circle(fence), state, _feature(fence), is_known))
            elif fence_id in self.told.deleted:
                rows.append((fence_id, None, 0.0, 0.0, None, None, None, True))
        return schema.table_of(rows, pa.schema([*outputs.FENCE_STATES, ("state_is_known", pa.bool_())]))

    def _lapse(self, slots: Ints, clock_ms: int | None) -> None:
        if len(slots):
            self._provisional.exit_lapsed_fences(slots, clock_ms)

    def _is_deleted(self, visit: Visit) -> bool:
        version = self._fences.get(visit.fence_id)
        return version is None or version.lineage != visit.lineage

    def _visitors(self, fences: list[Fence]) -> Ints:
        """The vehicles that are inside any of these fences."""
        owners = {fence.vehicle_id for fence in fences}
        if None in owners:
            slots = list(range(len(self._vehicles)))
        else:
            slots = sorted(
                slot for owner in owners if (slot := self._vehicles.slot_of(owner or "")) is not None
            )
        names, visits = {fence.id for fence in fences}, self._vehicles.rule_state.visits
        return np.array([slot for slot in slots if any(v.fence_id in names for v in visits[slot])], np.int64)

    def _state(self, fence: Fence, otherwise: int) -> int:
        slot = self._vehicles.slot_of(fence.vehicle_id or "")
        version = self._fences.get(fence.id)
        if slot is None or version is None:
            return otherwise
        inside = any(
            v.lineage == version.lineage and v.announced for v in self._vehicles.rule_state.visits[slot]
        )
        lapsed = (
            fence.valid_until_ms is not None
            and fence.valid_until_ms <= self._vehicles.notes["lapse_clock"][slot]
        )
        return _INSIDE if inside and not lapsed else otherwise

    def _set_state(self, fence: Fence, state: int | None) -> None:
        self._states[fence.id] = (fence.id, fence.vehicle_id, *_circle(fence), state)
        if fence.vehicle_id is not None and state is not None:
            self.told.put(fence.id, state)


def _circle(fence: Fence) -> tuple[float, float, float | None]:
    centre = fence.shape if fence.radius_m is not None else fence.shape.centroid
    return centre.y, centre.x - 360 * round(centre.x / 360), fence.radius_m


def _feature(fence: Fence) -> str:
    return msgspec.json.encode(fence.as_feature()).decode()
