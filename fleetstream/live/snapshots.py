"""Points from which a vehicle's rules can be run again."""

from dataclasses import dataclass

import numpy as np

from fleetstream.live.pages import NO_PAGE
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import NEVER, Ints, with_room
from fleetstream.rules.engine import Rules
from fleetstream.rules.rule_state import RuleState


@dataclass(frozen=True)
class Snapshots:
    """One for each of some vehicles."""

    rule_state: RuleState
    newest: Ints  # only a fix later than this leaves the rule state valid
    page: Ints  # holds the snapshot before

    def take(self, rows: Ints) -> "Snapshots":
        return Snapshots(self.rule_state.take(rows), self.newest[rows], self.page[rows])

    def put(self, rows: Ints, other: "Snapshots") -> None:
        self.rule_state.put(rows, other.rule_state)
        self.newest[rows], self.page[rows] = other.newest, other.page


class FleetSnapshots:
    """One for every slot. That of a vehicle which has come since the seal is the start, and takes no room."""

    def __init__(self, rules: Rules, vehicles: Vehicles, sealed: Snapshots | None = None) -> None:
        self._rules, self._vehicles = rules, vehicles
        self._kept = sealed or self._at_start(np.arange(0))
        self._count = len(self._kept.newest)

    def take(self, slots: Ints) -> Snapshots:
        if len(rows := np.flatnonzero(slots < self._count)) == len(slots):
            return self._kept.take(slots)
        snapshots = self._at_start(slots)
        snapshots.put(rows, self._kept.take(slots[rows]))
        return snapshots

    def put(self, slots: Ints, snapshots: Snapshots) -> None:
        if (count := int(slots.max(initial=-1)) + 1) > self._count:
            kept, new = self._kept, np.arange(self._count, count)
            self._kept = Snapshots(
                kept.rule_state.grown(count), with_room(kept.newest, count), with_room(kept.page, count)
            )
            self._kept.put(new, self._at_start(new))
            self._count = count
        self._kept.put(slots, snapshots)

    def _at_start(self, slots: Ints) -> Snapshots:
        start = self._rules.start(self._vehicles.rule_state.vehicle_ids[slots])
        return Snapshots(start, np.full(len(slots), NEVER), np.full(len(slots), NO_PAGE))
