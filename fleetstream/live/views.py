"""What a bucket gives Redis and OpenSearch, which are views of the present: its news, or all of it again."""

from functools import cache

import numpy as np
import pyarrow as pa

from fleetstream.live.erased import Erased
from fleetstream.live.fence_watch import FenceWatch
from fleetstream.live.outputs import Present
from fleetstream.live.positions import Positions
from fleetstream.live.presence import Presence
from fleetstream.live.revisions import Revisions
from fleetstream.live.stale import Stale
from fleetstream.live.tracker import Tracker
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import Ints

# A store that goes back in time, such as to a replica, may bring back a fence that was deleted this lately.
_KEEP_DELETED_MS = 86_400_000


class Views:
    def __init__(
        self,
        vehicles: Vehicles,
        tracker: Tracker,
        positions: Positions,
        presence: Presence,
        fences: FenceWatch,
        revisions: Revisions,
        removes_silent: bool,
    ) -> None:
        self._vehicles, self._tracker, self._positions = vehicles, tracker, positions
        self._presence, self._fences, self._revisions = presence, fences, revisions
        self._removes_silent = removes_silent
        self.erased = Erased()
        self._just_erased: Ints = np.arange(0)

    def erase(self, slots: Ints) -> None:
        """The next news has the stores drop these vehicles, and gives what is left of them."""
        self._just_erased = np.union1d(self._just_erased, slots)

    def news(self, now_ms: int) -> Present | None:
        """The positions, statuses and fences that changed since the last call."""
        for rows in (latest := self._tracker.take_positions()):
            self._positions.add(rows)
        self._positions.unsaved += self._tracker.take_saved_in_full()
        revision, news = cache(lambda: self._revisions.next(now_ms)), {}
        if len(slots := self._just_erased):
            self._positions.take_out(self.erased)
            self._presence.erase(slots, self.erased)
            latest = [*(self.erased.without("fixes", rows) for rows in latest), self._positions.of(slots)]
            news["erased"], self._just_erased = self._erased_of(slots), np.arange(0)
        news |= self._presence.news(latest, revision) | self._fences.news()
        return Present(revision(), **news) if news else None

    def mark_missed(self, stale: Stale, missed: Present) -> None:
        tables = missed.positions, missed.statuses, missed.silent, missed.erased
        slots = [self._vehicles.slots_of(rows["vehicle_id"]) for rows in tables if len(rows)]
        stale.add(np.concatenate([np.arange(0), *slots]), missed.fences["fence_id"].to_pylist())

    def mark_all(self, stale: Stale) -> None:
        stale.add(np.arange(len(self._vehicles)), self._fences.fence_ids())

    def any_erased_among(self, stale: Stale) -> bool:
        slots = (self._vehicles.slot_of(vehicle_id) for vehicle_id in self.erased.ranges)
        return any(slot is not None and slot in stale for slot in slots)

    def restate_some(self, stale: Stale, now_ms: int) -> Present:
        """Only right after `news`."""
        slots, fence_ids = stale.take_some()
        vehicles = self._presence.restate(slots, self._positions.of(slots), not self._removes_silent)
        fences, erased = self._fences.restate(fence_ids), self._erased_of(slots)
        return Present(self._revisions.next(now_ms), **vehicles, fences=fences, erased=erased)

    def forget_old_deletions(self, now_ms: int) -> None:
        """Only while no store is stale."""
        self._fences.told.forget_deleted(now_ms - _KEEP_DELETED_MS)

    def _erased_of(self, slots: Ints) -> pa.Table:
        return self.erased.of_vehicles(self._vehicles.rule_state.vehicle_ids[slots] if self.erased else ())
