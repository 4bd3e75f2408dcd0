"""An order tells the live job of a decision that was made outside it. It is stored as it is here."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from fleetstream.rules.owners import Decisions, with_assignments


class Range(NamedTuple):
    start_ms: int
    end_ms: int  # which is left out
    owner_after: str | None = None
    owner: str | None = None
    owner_before: str | None = None  # empty for nobody; None if there is no time before, or no vehicle


class _Order(msgspec.Struct, frozen=True, tag_field="kind"):
    id: str
    made_ms: int


class Assignment(_Order, frozen=True, tag="assignment"):
    vehicle_id: str
    since_ms: int
    owner: str | None


class Erasure(_Order, frozen=True, tag="erasure"):
    """Each range lies within one owner's time."""

    vehicle_id: str
    ranges: tuple[Range, ...]
    asked_by: str | None = None  # an owner


class Reload(_Order, frozen=True, tag="reload"):
    """A backfill has changed what these vehicles' open rows follow from."""

    vehicle_ids: tuple[str, ...]


Order = Assignment | Erasure | Reload


def first_ms_of(order: Assignment | Erasure) -> int:
    return order.since_ms if isinstance(order, Assignment) else order.ranges[0].start_ms


def decisions_of(orders: Iterable[Order]) -> Decisions:
    decisions = Decisions()
    for order in sorted(orders, key=lambda order: (order.made_ms, order.id)):
        if isinstance(order, Assignment):
            earlier = decisions.assigned.get(order.vehicle_id, [])
            decisions.assigned[order.vehicle_id] = with_assignments(earlier, [(order.since_ms, order.owner)])
        elif isinstance(order, Erasure):
            ends = decisions.erased_until.setdefault(order.vehicle_id, [])
            ends += [(erased.end_ms, erased.owner_after) for erased in order.ranges]
            ends.sort(key=lambda end: end[0])
    return decisions


class KnownOrders:
    """Those that a bucket has taken in, as a part of its state."""

    def __init__(self) -> None:
        self.standing: dict[str, Assignment | Erasure] = {}
        self.finished: set[str] = set()
        self._unsaved: set[str] = set()

    def put(self, order: Assignment | Erasure) -> None:
        self.standing[order.id] = order
        self._unsaved.add(order.id)

    def finish(self, order_id: str) -> None:
        self.finished.add(order_id)
        self._unsaved.add(order_id)

    def changes(self, everything: bool = False) -> list[Any]:
        ids, self._unsaved = self.finished | self.standing.keys() if everything else self._unsaved, set()
        return [(id_, id_ in self.finished, msgspec.to_builtins(self.standing.get(id_))) for id_ in ids]

    def load(self, saved: list[Any]) -> None:
        for order_id, is_finished, plain in saved:
            if plain:
                self.standing[order_id] = msgspec.convert(plain, Assignment | Erasure)
            if is_finished:
                self.finished.add(order_id)
