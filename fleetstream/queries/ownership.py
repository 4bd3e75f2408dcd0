"""Who owned each vehicle when, and what is erased. Each call may raise Unavailable."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from fleetstream.live.erased import Erased
from fleetstream.live.orders import decisions_of
from fleetstream.locations.fleet import Fleet
from fleetstream.queries.dynamodb import DynamoDbArchive
from fleetstream.queries.stored_owners import OwnersInParquet
from fleetstream.rules.arrays import NEVER, millis_of
from fleetstream.rules.fence_names import owner_in
from fleetstream.rules.owners import Decisions, Timeline, as_decided
from fleetstream.rules.schema import OWNERS
from fleetstream.settings.load import Settings
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.ledger.ledger import Ledger

_FRESH_S = 0.5  # for orders that another process has made


class _Ordered(NamedTuple):
    orders: int
    decisions: Decisions
    erased: Erased


class Ownership:
    def __init__(self, settings: Settings, fleet: Fleet) -> None:
        self.ledger, self._fleet = Ledger.of(settings), fleet if settings.redis.url else None
        self._ordered = _Ordered(0, Decisions(), Erased())
        self._stored: OwnersInParquet | DynamoDbArchive | None = None
        if settings.history.path:
            self._stored = OwnersInParquet(HistoryFolder(settings.history.path, settings.aws))
        elif prefix := settings.dynamodb.table_prefix:
            self._stored = DynamoDbArchive(prefix, settings.aws, {"owners": OWNERS})

    def erased(self) -> Erased:
        return self._orders().erased

    def timelines(self, vehicle_ids: Sequence[str]) -> list[Timeline]:
        """Empty for a vehicle that was never seen."""
        _, decisions, erased = self._orders()
        said = self._said(vehicle_ids, erased)
        # History from before there was a table of owners, or a vehicle that the job has yet to write.
        if self._fleet and (
            unknown := [n for n in vehicle_ids if n not in said and not erased.owners_around(n)]
        ):
            present = zip(unknown, self._fleet.known_owners(unknown), strict=True)
            said |= {name: [(NEVER, owner or None)] for name, owner in present if owner is not None}
            for name in decisions.assigned.keys() & unknown if self._stored else ():
                said[name] = _unless_assigned(said.get(name, []), decisions.assigned[name])
        return [
            _timeline(said.get(name, []), decisions.assigned.get(name, []), erased.owners_around(name))
            for name in vehicle_ids
        ]

    def has_been_assigned(self, vehicle_ids: Sequence[str]) -> bool:
        return not self._orders().decisions.assigned.keys().isdisjoint(vehicle_ids)

    def of_fences(self, fence_ids: Sequence[str]) -> list[str | None]:
        stored = self._fleet.fences.each(fence_ids) if self._fleet else [None] * len(fence_ids)
        return [
            msgspec.json.decode(feature)["properties"].get("owner_id") if feature else owner_in(fence_id)
            for fence_id, feature in zip(fence_ids, stored, strict=True)
        ]

    def claim(self, vehicle_ids: Sequence[str], owner: str) -> list[Timeline]:
        """Their timelines, once those that were never seen are this owner's."""
        timelines = self.timelines(vehicle_ids)
        if not (free := [name for name, known in zip(vehicle_ids, timelines, strict=True) if not known]):
            return timelines
        taken = set(self._fleet.claim(free, owner) if self._fleet else ())
        claimed = zip(vehicle_ids, timelines, strict=True)
        return [known or [(NEVER, None if name in taken else owner)] for name, known in claimed]

    def _said(self, vehicle_ids: Sequence[str], erased: Erased) -> dict[str, Timeline]:
        said: dict[str, Timeline] = defaultdict(list)
        if self._stored and vehicle_ids:
            rows = erased.without("owners", self._stored.owners(vehicle_ids)).sort_by("time")
            columns = (
                rows["vehicle_id"].to_pylist(),
                millis_of(rows["time"]).tolist(),
                rows["owner_id"].to_pylist(),
            )
            for vehicle_id, time_ms, owner in zip(*columns, strict=True):
                said[vehicle_id].append((time_ms, owner))
        return dict(said)

    def _orders(self) -> _Ordered:
        if self.ledger and len(orders := self.ledger.orders(_FRESH_S)) > self._ordered.orders:
            self._ordered = _Ordered(len(orders), decisions_of(orders), Erased(orders))
        return self._ordered


def _unless_assigned(present: Timeline, assigned: Timeline) -> Timeline:
    """Redis names the assigned owner once there is a new fix, which says nothing of the time before."""
    return [tenure for tenure in present if all(tenure[1] != owner for _, owner in assigned)]


def _timeline(said: Timeline, assigned: Timeline, around_erasures: Timeline) -> Timeline:
    timeline: Timeline = []
    for since_ms, owner in sorted([*around_erasures, *said], key=lambda tenure: tenure[0]):
        if timeline:  # a job that began again with no state does not know the owner before
            timeline.append((since_ms, owner or timeline[-1][1]))
        else:
            is_assigned = assigned and assigned[0][0] <= since_ms
            timeline.append((since_ms if is_assigned else NEVER, owner))
    return as_decided(timeline, assigned)
