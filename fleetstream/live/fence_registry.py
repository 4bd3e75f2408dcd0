"""A bucket's fences as they are added, changed and deleted, kept in state."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import shapely

from fleetstream.live import state
from fleetstream.live.state import Store
from fleetstream.rules.fence import Fence
from fleetstream.rules.fence_set import FenceSet, Version

_LIST = "fences"


@dataclass(frozen=True)
class FenceChange:
    fence_id: str
    fence: Fence | None  # None deletes it
    origin: str  # names this change, the same way if it comes again
    time_ms: int

    def to_plain(self) -> list[Any]:
        return [self.fence_id, self.fence and _fence_to_plain(self.fence), self.origin, self.time_ms]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "FenceChange":
        return cls(plain[0], plain[1] and _fence_from_plain(plain[1]), plain[2], plain[3])


class FenceRegistry:
    """It has the fences of all vehicles, and those of the bucket's own."""

    def __init__(self, store: Store, fences: FenceSet, owns: Callable[[str], bool]) -> None:
        self._store, self._fences, self._owns = store, fences, owns
        self._from_file: dict[str, str] = {}  # the digest of each fence as the file last had it
        self._unsaved: list[Version] = []
        self._file_changed = False
        self._stored_versions = 0
        versions: dict[int, list[Any]] = {}
        for entry in map(state.decode, store.entries(_LIST)):
            versions |= {plain[1]: plain for plain in entry["versions"]}
            self._stored_versions += len(entry["versions"])
            self._from_file = entry.get("from_file", self._from_file)
            fences.epoch, fences.next_number = entry["epoch"], entry["next_number"]
        stored = [versions[number] for number in sorted(versions)]
        fences.restore(*(Version(_fence_from_plain(fence), *terms) for fence, *terms in stored))

    def file_changes(self, fences: Iterable[Fence], time_ms: int) -> Iterator[FenceChange]:
        """How the fence file differs from the one that the job last ran with."""
        before, self._from_file = self._from_file, {}
        for fence in fences:
            digest = hashlib.sha256(msgspec.msgpack.encode(_fence_to_plain(fence))).hexdigest()[:32]
            self._from_file[fence.id] = digest
            if before.get(fence.id) != digest:
                yield FenceChange(fence.id, fence, digest, time_ms)
        for fence_id in before.keys() - self._from_file.keys():
            yield FenceChange(fence_id, None, before[fence_id], time_ms)
        self._file_changed = before != self._from_file

    def apply(self, change: FenceChange) -> list[Version]:
        """Returns the versions that it made or retired."""
        fence = change.fence
        if fence and (fence.vehicle_id is None or self._owns(fence.vehicle_id)):
            versions = self._fences.put(fence, change.time_ms)
        else:
            versions = self._fences.delete(change.fence_id, change.time_ms)
        self._unsaved += versions
        return versions

    def announces(self, fence: Fence) -> bool:
        """One bucket speaks for each fence."""
        return self._owns(fence.id if fence.vehicle_id is None else fence.vehicle_id)

    def has_retired(self) -> bool:
        return self._fences.has_retired()

    @property
    def epoch(self) -> int:
        return self._fences.epoch

    def forget_retired(self, before_ms: int, by_epoch: int) -> None:
        self._fences.forget_retired(before_ms, by_epoch)
        if self._stored_versions > 2 * len(self._fences):
            self._store.clear(_LIST)
            self._stored_versions, self._unsaved, self._file_changed = 0, self._fences.versions(), True

    def save(self) -> None:
        if not self._unsaved and not self._file_changed:
            return
        versions = [
            [_fence_to_plain(v.fence), v.number, v.lineage, v.since, v.until, v.retired_ms]
            for v in self._unsaved
        ]
        entry = {"versions": versions, "epoch": self._fences.epoch, "next_number": self._fences.next_number}
        self._store.append(
            _LIST, state.encode(entry | ({"from_file": self._from_file} if self._file_changed else {}))
        )
        self._stored_versions += len(versions)
        self._unsaved, self._file_changed = [], False


def _fence_to_plain(fence: Fence) -> dict[str, Any]:
    return {name: value for name, value in vars(fence).items() if value is not None} | {
        "shape": fence.shape.wkb
    }


def _fence_from_plain(plain: dict[str, Any]) -> Fence:
    return replace(Fence(**plain), shape=shapely.from_wkb(plain["shape"]))
