"""What a bucket knows of each of its vehicles now."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.live import state
from fleetstream.live.journal import Slices
from fleetstream.live.row_owners import owners_of_rows
from fleetstream.live.slots import Slots
from fleetstream.rules.arrays import FOREVER, NEVER, Column, Ints, Mask, Records, blank, grown, put, with_room
from fleetstream.rules.engine import Rules
from fleetstream.rules.fence_names import owner_in
from fleetstream.rules.owners import Timeline, as_decided, owner_at
from fleetstream.rules.rule_state import RuleState

# What the live job notes of a vehicle, beside the state of its rules. Times are epoch milliseconds.
_BLANK = blank(
    newest=("i8", NEVER),  # the latest fix that the rules have seen, held or not
    heard=("i8", NEVER),  # when its last message was processed
    heard_after=("i8", 0),  # and how long after the one before, unless the job started in between
    offline=("?", False),
    status_time=("i8", NEVER),
    held_since=("i8", FOREVER),
    # When its late fixes began to wait, and when the last of them came.
    late_since=("i8", FOREVER),
    late_last=("i8", FOREVER),
    # The exits from deleted or expired fences that were given without a fix are those as of these.
    lapse_epoch=("i8", -1),
    lapse_clock=("i8", NEVER),
    # When a silence will have ended its trip; and, once that has been told, the time of its last fix.
    trip_ends_at=("i8", FOREVER),
    silent_from=("i8", NEVER),
    upgraded_at=("i8", NEVER),  # its rows up to this time were written by the rules of state format 2
    told_revision=("i8", 0),  # of the last change to its position, status or silence
    unwritten=("?", False),  # its open rows have changed
)
NOTES = _BLANK.dtype
# Work on the whole fleet goes a slice at a time. Its copies then stay in the cache, and need no new memory.
_SLICE = 4096


def in_slices(slots: Ints) -> Iterator[Ints]:
    return (slots[start : start + _SLICE] for start in range(0, len(slots), _SLICE))


class Vehicles:
    """Arrays with a row for each vehicle. A vehicle's slot is its row, which it keeps for good.

    Whoever changes a slot's notes or status calls `touch`, so that they are saved.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._slots = Slots()
        self._notes: Records = np.zeros(0, NOTES)
        self._touched: list[Ints] = []
        self._saved_count = 0
        self._unsaved_states: list[tuple[Ints, RuleState]] = []
        self._all_written = self._any_was_owned = False
        self.lacked_owners = False
        self.rule_state: RuleState = rules.start([])
        self._sealed = self.rule_state
        self.status: Column = np.empty(0, object)

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def notes(self) -> Records:
        return self._notes[: len(self)]

    def slot_of(self, vehicle_id: str) -> int | None:
        return self._slots.get(vehicle_id)

    def slots_of(self, vehicle_ids: pa.ChunkedArray) -> Ints:
        """Gives slots to the vehicles that have none."""
        known, slot = len(self), self._slots.give(vehicle_ids)
        if len(self) > known:
            of_new = np.flatnonzero(slot >= known)
            slots, firsts = np.unique(slot[of_new], return_index=True)
            self._start(slots, vehicle_ids.take(of_new[firsts]).to_numpy())
        return slot

    def ids(self, slots: Ints) -> pa.Array:
        return pa.array(self.rule_state.vehicle_ids[slots], pa.string())

    def owners_of(self, table: str, rows: pa.Table) -> pa.Array:
        """At each row's time. Few vehicles have changed hands, and only those need a timeline."""

        def by_timeline(some: pa.Table) -> pa.Array:
            return owners_of_rows(table, some, lambda names: list(map(self.timeline, names)))

        if table in ("fence_changes", "erasures"):  # whose vehicles may be unknown
            return by_timeline(rows)
        if not (self._rules.decisions or self._any_was_owned):
            return pa.nulls(len(rows), pa.string())
        slot = self.slots_of(rows["vehicle_id"])
        owners, has_changed = self.rule_state.owner[slot], self._has_changed_hands(slot)
        if has_changed.any():
            owners[has_changed] = by_timeline(rows.filter(has_changed)).to_numpy(zero_copy_only=False)
        # A move that is dated back retracts visits to the old owner's fences, which stay its own.
        for row in np.flatnonzero(has_changed).tolist() if table == "fence_events" else ():
            version = self._rules.fences.get(fence_id := rows["fence_id"][row].as_py())
            owners[row] = (version.fence.owner_id if version else owner_in(fence_id)) or owners[row]
        return pa.array(owners, pa.string())

    def statuses_at(self, slots: Ints, times: Ints) -> Column:
        """For whoever owns each vehicle at that time: None where the status is of another owner's."""
        statuses, status_time = self.status[slots], self.notes["status_time"][slots]
        if self._rules.decisions or self._any_was_owned:
            at = np.flatnonzero((status_time != NEVER) & (status_time != times) & (times != NEVER))
            for row in at[self._has_changed_hands(slots[at])].tolist():
                timeline = self.timeline(self.rule_state.vehicle_ids[slots[row]])
                if owner_at(timeline, status_time[row]) != owner_at(timeline, times[row]):
                    statuses[row] = None
        return statuses

    def _has_changed_hands(self, slots: Ints) -> Mask:
        has_changed: Mask = self.rule_state.tenures[slots].astype(bool)
        if assigned := self._rules.decisions.assigned:
            has_changed |= np.fromiter(map(assigned.__contains__, self.rule_state.vehicle_ids[slots]), bool)
        return has_changed

    def timeline(self, vehicle_id: str) -> Timeline:
        """Its owners, as far back as they are kept."""
        slot, assigned = self._slots.get(vehicle_id), self._rules.decisions.assigned.get(vehicle_id, [])
        if slot is None:
            return as_decided([(NEVER, None)], assigned)
        return as_decided(self.rule_state.tenures[slot] or [(NEVER, self.rule_state.owner[slot])], assigned)

    def put_rule_state(self, slots: Ints, rule_state: RuleState) -> None:
        self.rule_state.put(slots, rule_state)
        self._any_was_owned = self._any_was_owned or any(rule_state.owner) or any(rule_state.tenures)

    def save_rule_state(self, slots: Ints, rule_state: RuleState) -> None:
        """Without this, a rule state is saved only by the next seal."""
        self._unsaved_states.append((slots, rule_state))

    def give_owners(self, slots: Ints, owners: Column) -> None:
        """Only before a seal."""
        self.rule_state.owner[slots] = owners
        self._any_was_owned |= bool(len(slots))

    def seal(self) -> RuleState:
        """A copy of all rule states, which is also the one that is saved."""
        self._sealed = self.rule_state.take(np.arange(len(self)))
        return self._sealed

    def touch(self, slots: Ints) -> None:
        if len(slots):
            self._touched.append(slots)

    def mark_written(self, slots: slice) -> None:
        """Of all, it is saved as one flag. Of some it is not saved, and a restore writes their rows again."""
        self.notes["unwritten"][slots] = False
        self._all_written |= slots == slice(0, len(self))

    def changes(self, everything: bool = False) -> dict[str, Any] | Slices | None:
        """What changed since the last call, for `load`. `everything` comes only right after `seal`."""
        touched, self._touched, states, self._unsaved_states = self._touched, [], self._unsaved_states, []
        all_written, self._all_written = self._all_written, False
        added, self._saved_count = self.rule_state.vehicle_ids[self._saved_count : len(self)], len(self)
        if everything:
            return Slices(map(self._sealed_slice, in_slices(np.arange(len(self)))))
        if not (touched or states or len(added) or all_written):
            return None
        return self._notes_of(np.unique(np.concatenate([np.arange(0), *touched])), all_written) | {
            "added": added.tolist(),
            "carries": [
                (slots.tobytes(), state.rule_state_to_plain(rule_state)) for slots, rule_state in states
            ],
        }

    def load(self, saved: dict[str, Any]) -> None:
        if saved["all_written"]:
            self.notes["unwritten"] = False
        slots = np.frombuffer(saved["slots"], np.int64)
        notes = state.records_from_plain(saved["notes"], _BLANK.repeat(len(slots)))
        if carry := saved.get("carry"):  # a seal's entry, or any from before format 5
            self._add(np.array(carry["vehicle_ids"], object)[slots >= len(self)])
            self._load_rule_state(slots, carry)
            if state.is_of_old_rules(carry):
                notes["upgraded_at"] = notes["newest"]
            self.lacked_owners |= state.lacks_owners(carry)
        else:
            self._add(np.array(saved["added"], object))
            for its_slots, plain in saved["carries"]:
                self._load_rule_state(np.frombuffer(its_slots, np.int64), plain)
        put(self._notes, slots, notes)
        self.status[slots], self._saved_count = saved["status"], len(self)

    def _sealed_slice(self, slots: Ints) -> Callable[[], dict[str, Any]]:
        notes, sealed = self._notes_of(slots, all_written=False), self._sealed
        return lambda: notes | {"carry": state.rule_state_to_plain(sealed.take(slots))}

    def _load_rule_state(self, slots: Ints, plain: dict[str, Any]) -> None:
        self.put_rule_state(slots, state.rule_state_from_plain(plain, self._rules))

    def _notes_of(self, slots: Ints, all_written: bool) -> dict[str, Any]:
        return {
            "all_written": all_written,
            "slots": slots.tobytes(),
            "notes": state.records_to_plain(self._notes.take(slots)),
            "status": self.status[slots].tolist(),
        }

    def _add(self, names: Column) -> None:
        if len(names):
            self._start(self._slots.give(pa.array(names, pa.string())), names)

    def _start(self, slots: Ints, names: Column) -> None:
        self.rule_state, self._notes = self.rule_state.grown(len(self)), with_room(self._notes, len(self))
        self.status = grown(self.status, len(self))
        self.rule_state.put(slots, self._rules.start(names))
        put(self._notes, slots, _BLANK.repeat(len(names)))
        self.status[slots] = None
