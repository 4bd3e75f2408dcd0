"""Runs the rules on fixes as they come, and again where a late fix changes the past."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from fleetstream.live.fix_list import FixList, slots_in
from fleetstream.live.outbox import Outbox
from fleetstream.live.past import Anchors, Past, Recalled
from fleetstream.live.rows import absent
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import FOREVER, NEVER, Ints, Mask, millis_of
from fleetstream.rules.carry import Carry
from fleetstream.rules.cleaning import find_duplicates
from fleetstream.rules.engine import Rules, Step, Tables
from fleetstream.rules.schema import LATEST
from fleetstream.rules.screening import set_aside
from fleetstream.rules.tagging import retagged
from fleetstream.rules.track import Track

TOO_LATE = "too_late"
# How much of vehicles' time one pass of corrections goes back over, and the least that a vehicle counts for.
_RECALL_MS, _LEAST_RECALL_MS = 500 * 3_600_000, 60_000


@dataclass(frozen=True)
class Recount:
    """Every row that some vehicles have since their anchors."""

    tables: Tables
    complete_after: Ints  # by vehicle; the rows of earlier times are beyond recall


class Tracker:
    def __init__(self, rules: Rules, vehicles: Vehicles, past: Past, outbox: Outbox) -> None:
        self._rules, self._vehicles, self._past, self._outbox = rules, vehicles, past, outbox
        self.held, self.late = FixList(), FixList()
        self.latest: list[pa.Table] = []  # new positions, with slots, since the caller last emptied it

    def take(self, fixes: pa.Table, slot: Ints, horizon_ms: int, now_ms: int) -> None:
        notes, time = self._vehicles.notes, millis_of(fixes["time"])
        newest = notes["newest"][slot]
        taken: Mask = time >= newest - horizon_ms
        after_jump = self._vehicles.carry.judged["jumped"][slot] & (time > newest)
        in_order = (time > newest) & ~after_jump
        epoch = np.full(len(slot), self._rules.fences.epoch)
        fixes = fixes.append_column("slot", [slot]).append_column("epoch", [epoch])
        self._outbox.counts["fixes"] += len(fixes)
        if not in_order.all():
            self._outbox.counts["late_fixes"] += int(np.count_nonzero(time <= newest))
            self._outbox.add({"rejected": set_aside(fixes.filter(~taken), TOO_LATE)})
            late = taken & ~in_order
            self.late.add(fixes.filter(late))
            notes["late_since"][slot[late]] = np.minimum(notes["late_since"][slot[late]], now_ms)
            notes["late_last"][slot[late]] = now_ms
            self._vehicles.touch(slot[late])
            fixes = fixes.filter(in_order)
        if len(fixes):
            self._past.recent.add(fixes)
            self._advance(fixes, np.unique(slot[in_order]), True, now_ms)
        if after_jump.any():
            self.correct(np.unique(slot[after_jump]), now_ms)

    def release(self, slots: Ints, now_ms: int) -> None:
        """Lets held jumps through, though no next fix has come."""
        self._advance(None, slots, False, now_ms)

    def correct(self, slots: Ints, now_ms: int) -> None:
        """Takes in the vehicles' late fixes, all at once: runs the rules without them and with them."""
        notes = self._vehicles.notes
        notes["late_since"][slots] = notes["late_last"][slots] = FOREVER
        self._vehicles.touch(slots)
        late = _track(self.late.remove(slots), slots)
        # A share of the vehicles at a time, so that memory does not grow with the fleet.
        lateness_ms = np.maximum(notes["newest"][slots] - late.time[late.first], 0)
        share = np.cumsum(np.minimum(lateness_ms + _LEAST_RECALL_MS, _RECALL_MS)) // _RECALL_MS
        for number in np.unique(share):
            self._correct(slots[share == number], late.where(share[late.vehicle] == number).rows(), now_ms)

    def _correct(self, slots: Ints, late_fixes: pa.Table, now_ms: int) -> None:
        late = _track(late_fixes, slots)
        since = late.time[late.first]
        recalled = self._past.recall(slots, since)
        anchors = recalled.anchors

        within_recall = late.time > anchors.newest[late.vehicle]
        rejected = [set_aside(late.where(~within_recall).rows(), TOO_LATE)]
        late = late.where(within_recall)
        known, merged = self._merged(late, recalled, slots)
        duplicate = find_duplicates(merged)
        rejected.append(set_aside(merged.where(duplicate).rows(), "duplicate"))
        merged = merged.where(~duplicate)
        added = merged.where(merged.row < len(late))

        # A vehicle that only repeated itself has nothing to correct.
        changed = np.isin(np.arange(len(slots)), added.vehicle)
        if changed.any():
            self._outbox.counts["corrections"] += int(np.count_nonzero(changed))
            known, merged = known.where(changed[known.vehicle]), merged.where(changed[merged.vehicle])
            shared = self._rules.advance(anchors.carry, known.where(known.time < since[known.vehicle]), True)
            known, merged = _after(shared.carry, known), _after(shared.carry, merged)
            self._rerun(slots, changed, shared.carry, known, merged, now_ms)

            moved = changed & recalled.from_pages
            rows = np.flatnonzero(moved)
            start = Anchors(shared.carry, _newest(anchors.newest, shared.distinct), recalled.page)
            self._past.move_anchors(slots[rows], start.take(rows), recalled.pages_read)
            held = shared.held.where(moved[shared.held.vehicle])
            self._past.recent.add(pa.concat_tables([added.rows(), held.rows()]))
        # Last, since a spike that is now a duplicate was just retracted.
        self._outbox.add({"rejected": pa.concat_tables(rejected)})

    def recount(self, slots: Ints, since: Ints) -> Recount:
        recalled = self._past.recall(slots, since)
        carry = recalled.anchors.carry
        step = self._rules.advance(
            carry, _distinct_since(carry, _track(recalled.fixes, slots)), self._holding(slots)
        )
        tables = _joined(self._with_lapses(step.tables, slots, step.carry), self._rules.open_rows(step.carry))
        return Recount(tables, recalled.anchors.newest)

    def lapse(self, slots: Ints, clock_ms: int | None) -> None:
        """Gives the exits from fences that are now deleted, or expired by `clock_ms`."""
        notes, carry = self._vehicles.notes, self._vehicles.carry.take(slots)
        old = self._with_lapses({}, slots, carry)
        notes["lapse_epoch"][slots] = self._rules.fences.epoch
        if clock_ms is not None:
            notes["lapse_clock"][slots] = np.maximum(notes["lapse_clock"][slots], clock_ms)
        self._outbox.replace(old, self._with_lapses({}, slots, carry))
        self._vehicles.touch(slots)

    def _advance(self, fixes: pa.Table | None, slots: Ints, may_hold: bool, now_ms: int) -> None:
        parts = [] if fixes is None else [fixes]
        if self._holding(slots).any():
            parts.append(self.held.remove(slots))
        before = self._vehicles.carry.take(slots)
        step = self._rules.advance(before, _track(pa.concat_tables(parts), slots), may_hold)
        self._outbox.replace(
            self._with_lapses({}, slots, before), self._with_lapses(step.tables, slots, step.carry)
        )
        self._keep(slots, np.arange(len(slots)), step, now_ms)

    def _rerun(
        self, slots: Ints, changed: Mask, start: Carry, known: Track, merged: Track, now_ms: int
    ) -> None:
        rules, rows, holding = self._rules, np.flatnonzero(changed), self._holding(slots)
        has_newer = _newest(np.full(len(slots), NEVER), merged) > self._vehicles.notes["newest"][slots]
        old, new = rules.advance(start, known, holding), rules.advance(start, merged, holding | has_newer)
        old_carry, new_carry = old.carry.take(rows), new.carry.take(rows)
        new_open = rules.open_rows(new_carry)
        dropped, retold = retagged(old.motion, new.motion)
        old_rows = self._with_lapses({"fixes": dropped} | old.derived, slots[rows], old_carry)
        new_rows = self._with_lapses({"fixes": retold} | new.derived, slots[rows], new_carry)
        new_rows = _joined(new_rows, new_open)
        # The old open rows may not have been written yet, so they are not compared, only retracted.
        gone = {
            name: absent(name, table, new_rows[name]) for name, table in rules.open_rows(old_carry).items()
        }
        self._outbox.add(gone, retracted=True)
        self._outbox.replace(old_rows, new_rows)
        self.held.remove(slots[rows])
        self._keep(slots, rows, new, now_ms)

    def _keep(self, slots: Ints, rows: Ints, step: Step, now_ms: int) -> None:
        notes, ours = self._vehicles.notes, slots[rows]
        self._vehicles.carry.put(ours, step.carry if len(rows) == len(slots) else step.carry.take(rows))
        notes["newest"][slots] = _newest(notes["newest"][slots], step.distinct)
        notes["unwritten"][ours] = True
        notes["held_since"][ours] = FOREVER
        if len(step.held):
            notes["held_since"][slots[step.held.vehicle]] = now_ms
            self.held.add(step.held.rows())
        self._vehicles.touch(ours)
        latest = step.latest.select(LATEST.names)
        self.latest.append(latest.append_column("slot", [slots[step.kept.vehicle[step.kept.last]]]))

    def _holding(self, slots: Ints) -> Mask:
        return np.not_equal(self._vehicles.notes["held_since"][slots], FOREVER)

    def _with_lapses(self, tables: Tables, slots: Ints, carry: Carry) -> Tables:
        notes = self._vehicles.notes
        rows = np.flatnonzero(notes["lapse_epoch"][slots] >= 0)
        if not len(rows):
            return tables
        as_of = notes["lapse_epoch"][slots[rows]], notes["lapse_clock"][slots[rows]]
        return _joined(tables, {"fence_events": self._rules.lapsed_visits(carry.take(rows), *as_of)})

    def _merged(self, late: Track, recalled: Recalled, slots: Ints) -> tuple[Track, Track]:
        """The known fixes, and those with the late ones. Both are of one table, which `late` begins."""
        both = _track(pa.concat_tables([late.rows(), recalled.fixes]), slots)
        known = _distinct_since(recalled.anchors.carry, both.where(both.row >= len(late)))
        wanted = np.arange(len(both)) < len(late)
        wanted[known.row] = True
        merged = both.where(wanted[both.row])

        # A late fix is judged by the fences that judged the next fix in time.
        is_late = merged.row < len(late)
        following, time = np.cumsum(~is_late, dtype=np.int64)[is_late], merged.time[is_late]
        vehicles, times = np.append(known.vehicle, -1), np.append(known.time, NEVER)
        ties = (vehicles[following - 1] == merged.vehicle[is_late]) & (times[following - 1] == time)
        following = np.where(ties, following - 1, following)
        epochs = both.table["epoch"].to_numpy().copy()
        next_epoch = np.append(epochs[known.row], 0)[following]
        has_next = vehicles[following] == merged.vehicle[is_late]
        epochs[merged.row[is_late]] = np.where(has_next, next_epoch, self._rules.fences.epoch)
        table = both.table.drop_columns("epoch").append_column("epoch", [epochs])
        return replace(known, table=table), replace(merged, table=table)


def _track(fixes: pa.Table, slots: Ints) -> Track:
    return Track.of(fixes, np.searchsorted(slots, slots_in(fixes)))


def _after(carry: Carry, track: Track) -> Track:
    return track.where(track.time > carry.judged["time"][track.vehicle])


def _distinct_since(carry: Carry, track: Track) -> Track:
    track = _after(carry, track)
    return track.where(~find_duplicates(track))


def _newest(before: Ints, track: Track) -> Ints:
    newest = before.copy()
    newest[track.vehicle[track.last]] = track.time[track.last]
    return np.maximum(before, newest)


def _joined(a: Tables, b: Tables) -> Tables:
    return a | {name: pa.concat_tables([a[name], rows]) if name in a else rows for name, rows in b.items()}
