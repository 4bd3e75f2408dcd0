"""Sorts each batch of fixes by how they stand to their vehicle's newest, and runs the rules on the new ones.

| A fix that is                                   | Goes                                        |
|-------------------------------------------------|---------------------------------------------|
| newer than its vehicle's newest                 | through the rules now, and into the fix log |
| newer, but may show that older ones were spikes | to `late`, to be corrected at once          |
| not newer, and within the correction horizon    | to `late`, where it waits for `Corrections` |
| older than that                                 | to `rejected`, as too late                  |

"Late" is by the order of a vehicle's fixes, not by the clock. `Corrections` rejects a late fix too, if the
fix log no longer reaches back to it.

`slot` is the vehicle of each row, and `slots` are distinct vehicles in order: see `Vehicles`.
"""

import numpy as np
import pyarrow as pa

from fleetstream.live.fix_list import track_of
from fleetstream.live.fix_log import FixLog
from fleetstream.live.outbox import Outbox
from fleetstream.live.provisional import ProvisionalEvents
from fleetstream.live.vehicles import Vehicles
from fleetstream.live.waiting import HeldFixes, LateFixes
from fleetstream.rules.arrays import Ints, Mask, millis_of
from fleetstream.rules.duplicates import find_duplicates
from fleetstream.rules.engine import Rules, Step, joined
from fleetstream.rules.schema import LATEST
from fleetstream.rules.screening import set_aside
from fleetstream.rules.spikes import Hold, is_in_doubt, is_unsettled, may_overturn

TOO_LATE = "too_late"


def latest_with_slots(step: Step, slots: Ints) -> pa.Table:
    latest = step.latest.select(LATEST.names)
    return latest.append_column("slot", [slots[step.kept.vehicle[step.kept.last]]])


class Tracker:
    def __init__(
        self, rules: Rules, vehicles: Vehicles, log: FixLog, provisional: ProvisionalEvents, outbox: Outbox
    ) -> None:
        self._rules, self._vehicles, self._log = rules, vehicles, log
        self._provisional, self._outbox = provisional, outbox
        self.held, self.late = HeldFixes(vehicles), LateFixes(vehicles)
        self._positions: list[pa.Table] = []
        self._saved_in_full: list[Ints] = []
        self._reworked: list[Ints] = []

    def route(self, fixes: pa.Table, slot: Ints, horizon_ms: int, now_ms: int) -> Ints:
        """Sends each fix where the table above says. Returns the vehicles to correct at once."""
        time, newest = millis_of(fixes["time"]), self._vehicles.notes["newest"][slot]
        epoch = np.full(len(slot), self._rules.fences.epoch)
        fixes = fixes.append_column("slot", [slot]).append_column("epoch", [epoch])
        is_new = time > newest
        self._outbox.counts.update(fixes=len(fixes), late_fixes=int(np.count_nonzero(~is_new)))

        overturning = self._vehicles_that_may_overturn(fixes, slot, is_new)
        in_order = is_new & ~np.isin(slot, overturning) if len(overturning) else is_new
        if not in_order.all():
            too_late = time < newest - horizon_ms
            self._outbox.add({"rejected": set_aside(fixes.filter(too_late), TOO_LATE)})
            self.late.add(fixes.filter(~(in_order | too_late)), now_ms)
            fixes = fixes.filter(in_order)
        if len(fixes):
            self._log.recent.add(fixes)
            self._run_rules([fixes], np.unique(slot[in_order]), Hold.SUSPECTS, now_ms)
        return overturning

    def release_held(self, held_before_ms: int, now_ms: int) -> None:
        """Judges the jumps that no next fix has settled, as they stand."""
        if len(slots := self.held.vehicles_due(held_before_ms)):
            self._run_rules([], slots, Hold.NOTHING, now_ms)

    def commit(self, step: Step, slots: Ints, rows: Ints, now_ms: int, is_plain: Mask | None = None) -> None:
        """Makes the outcome of a step over `slots` the current state of the vehicles `slots[rows]`.

        It is saved, but for those whose step `is_plain`: see rerun.py.
        """
        notes, ours = self._vehicles.notes, slots[rows]
        rule_state = step.rule_state if len(rows) == len(slots) else step.rule_state.take(rows)
        self._vehicles.put_rule_state(ours, rule_state)
        if len(to_save := rows if is_plain is None else rows[~is_plain]):
            self._vehicles.save_rule_state(slots[to_save], step.rule_state.take(to_save))
            self._saved_in_full.append(slots[to_save])
            self._reworked.append(slots[to_save])
        self.held.hold(step.held, slots, ours, now_ms)  # before `newest` moves: it tells which fixes are new
        notes["newest"][slots] = step.distinct.newest(notes["newest"][slots])
        notes["unwritten"][ours] = True
        self._provisional.schedule_trip_ends(ours, rule_state)
        self._vehicles.touch(ours)
        self.note_positions(step, slots)

    def note_positions(self, step: Step, slots: Ints) -> None:
        self._positions.append(latest_with_slots(step, slots))

    def take_positions(self) -> list[pa.Table]:
        """Those noted since the last call, oldest first, with their slots."""
        positions, self._positions = self._positions, []
        return positions

    def take_saved_in_full(self) -> list[Ints]:
        """The vehicles whose positions must be saved too, since a restore will not go back to their fixes."""
        slots, self._saved_in_full = self._saved_in_full, []
        return slots

    def take_reworked(self) -> Ints:
        """The vehicles whose rule state has changed since the last call, by more than a plain step."""
        slots: Ints = np.unique(np.concatenate([np.arange(0), *self._reworked]))
        self._reworked = []
        return slots

    def _run_rules(self, fixes: list[pa.Table], slots: Ints, hold: Hold, now_ms: int) -> None:
        if (was_held := self.held.has(slots)).any():
            fixes = [*fixes, self.held.fixes.remove(slots)]
        before = self._vehicles.rule_state.take(slots)
        step = self._rules.advance(before, track_of(pa.concat_tables(fixes), slots), hold)
        rows = joined(step.tables, self._provisional.standing(slots, step.rule_state))
        self._outbox.replace(self._provisional.standing(slots, before), rows)
        is_plain = ~(was_held | is_in_doubt(before.judged) | is_in_doubt(step.rule_state.judged))
        is_plain[step.held.vehicle] = False
        self.commit(step, slots, np.arange(len(slots)), now_ms, is_plain)

    def _vehicles_that_may_overturn(self, fixes: pa.Table, slot: Ints, is_new: Mask) -> Ints:
        """Too few fixes agree on where they are, and a new one may show that the believed ones were wild."""
        judged = self._vehicles.rule_state.judged
        in_doubt = is_new & is_unsettled(judged.take(slot))
        if not in_doubt.any():
            return np.arange(0)
        slots: Ints = np.unique(slot[in_doubt])
        track = track_of(fixes if in_doubt.all() else fixes.filter(in_doubt), slots)
        track = track.where(track.has_position & ~find_duplicates(track)[0])
        return slots.compress(
            may_overturn(track, judged.take(slots), self._rules.limits) | self.held.has(slots)
        )
