"""Batches of fixes that wait to be taken in as one, while the job is behind.

Most of the work is for each vehicle in a batch, not for each fix: its state, and its position in the stores.
A job that is behind catches up much sooner if each vehicle has several fixes in a batch.
"""

from typing import Any, NamedTuple

import pyarrow as pa

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live.inputs import RECEIVED

_FEW_FIXES, _MOST_VEHICLES, _FAR_BEHIND_MS = 2000, 100_000, 30_000


class _Depth(NamedTuple):
    fixes_per_vehicle: int
    most_fixes: int
    longest_wait_ms: int


def _depth(lag_ms: int) -> _Depth:
    """Far behind, a few seconds more matter little, and catching up matters most."""
    return _Depth(20, 200_000, 10_000) if lag_ms >= _FAR_BEHIND_MS else _Depth(3, 100_000, 5000)


class InputBuffer:
    def __init__(self) -> None:
        self._batches: list[pa.Table] = []
        self._saved = 0
        self._was_emptied = False

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    def add(self, fixes: pa.Table) -> None:
        self._batches.append(fixes)

    def is_small(self) -> bool:
        """Then a batch's fixed cost is much of its work."""
        return len(self) < _FEW_FIXES

    def is_full(self, vehicles: int, lag_ms: int) -> bool:
        """With a fleet that is too large for waiting to pay, one batch fills it."""
        depth = _depth(lag_ms)
        wanted = min(depth.fixes_per_vehicle * vehicles, depth.most_fixes)
        return vehicles > _MOST_VEHICLES or len(self) >= wanted

    def may_wait(self, waited_ms: int, lag_ms: int) -> bool:
        """A job that is only a little behind would lose more by waiting than it gains."""
        return len(self) > 0 and waited_ms < min(_depth(lag_ms).longest_wait_ms, lag_ms / 3)

    def take(self) -> pa.Table:
        fixes = pa.concat_tables(self._batches).combine_chunks()
        self._was_emptied |= self._saved > 0
        self._batches, self._saved = [], 0
        return fixes

    def changes(self, everything: bool = False) -> dict[str, Any] | None:
        added = [pack(fixes, compress=False) for fixes in self._batches[0 if everything else self._saved :]]
        emptied, self._was_emptied, self._saved = self._was_emptied, False, len(self._batches)
        return {"emptied": emptied, "added": added} if emptied or added else None

    def load(self, saved: dict[str, Any]) -> None:
        if saved["emptied"]:
            self._batches = []
        self._batches += [unpack(packed, RECEIVED) for packed in saved["added"]]
        self._saved = len(self._batches)
