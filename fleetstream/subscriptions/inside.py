"""Which rows lie inside the fences that are subscribed to."""

import time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.rules.arrays import Ints
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.track import Track
from fleetstream.sources.fences.messages import read_fence_message
from fleetstream.stores.redis import keys
from fleetstream.subscriptions.keyspace import Keyspace

_PAUSE_PER_READ, _LONGEST_PAUSE_S = 20, 1.0  # so that many or large fences are not read for every batch


class InsideFences:
    def __init__(self, fence_ids: list[str], keyspace: Keyspace) -> None:
        self._ids, self._keyspace = fence_ids, keyspace
        self._features: list[bytes | None] = []
        self._read_after = 0.0

    def pairs(self, labels: pa.Table) -> tuple[Ints, Ints]:
        """Rows, each with the number of a fence that applies to it and holds it."""
        self._follow_changes()
        placed = np.flatnonzero(labels["lat"].is_valid().to_numpy())
        if not len(placed) or not len(self._fences):
            return placed[:0], placed[:0]
        rows = labels.select(["vehicle_id", "time", "lat", "lon"]).take(placed)
        track = Track.of(rows, np.arange(len(rows)))
        epoch = np.zeros(len(rows), np.int64)
        fix, slot = self._fences.holding(track, np.zeros(len(track)), epoch, rows["vehicle_id"].to_numpy())
        row, for_owner = placed[track.row[fix]], self._owners.take(self._numbers[slot])
        applies = pc.or_kleene(for_owner.is_null(), pc.equal(for_owner, labels["owner_id"].take(row)))
        kept = applies.fill_null(False).to_numpy()
        return row[kept], self._numbers[slot][kept]

    def _follow_changes(self) -> None:
        if (began := time.monotonic()) < self._read_after:
            return
        features = self._keyspace.redis.hmget(keys.FENCES.name, self._ids)
        self._read_after = began + min(_PAUSE_PER_READ * (time.monotonic() - began), _LONGEST_PAUSE_S)
        if features != self._features:
            fences = [read_fence_message(feature)[1] if feature else None for feature in features]
            self._fences = FenceSet(RuleSettings(), filter(None, fences))
            self._numbers: Ints = np.flatnonzero([fence is not None for fence in fences])
            self._owners = pa.array([fence and fence.owner_id for fence in fences], pa.string())
            self._features = features
