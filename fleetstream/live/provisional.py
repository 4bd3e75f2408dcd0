"""Events that are given with no fix to show them. The vehicle's next fix confirms or retracts them.

There are two kinds: the exit from a fence that was deleted or has expired, and the end of a trip after
a silence.
"""

import numpy as np

from fleetstream.live.outbox import Outbox
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import FOREVER, NEVER, Ints, Mask
from fleetstream.rules.engine import Rules, Tables
from fleetstream.rules.rule_state import RuleState


class ProvisionalEvents:
    def __init__(self, rules: Rules, vehicles: Vehicles, outbox: Outbox) -> None:
        self._rules, self._vehicles, self._outbox = rules, vehicles, outbox

    def standing(self, slots: Ints, rule_state: RuleState) -> Tables:
        """Those that stand for these vehicles if their rules are in this state."""
        notes, tables = self._vehicles.notes, {}
        if len(rows := np.flatnonzero(notes["lapse_epoch"][slots] >= 0)):
            as_of = notes["lapse_epoch"][slots[rows]], notes["lapse_clock"][slots[rows]]
            tables["fence_events"] = self._rules.lapsed_visits(rule_state.take(rows), *as_of)
        if len(rows := np.flatnonzero(self._is_silent(slots, rule_state))):
            tables["vehicle_events"] = self._rules.events_of_silence(rule_state.take(rows))
        return tables

    def exit_lapsed_fences(self, slots: Ints, clock_ms: int | None) -> None:
        """Those that are now deleted, or expired by `clock_ms`."""
        notes, rule_state = self._vehicles.notes, self._vehicles.rule_state.take(slots)
        old = self.standing(slots, rule_state)
        notes["lapse_epoch"][slots] = self._rules.fences.epoch
        if clock_ms is not None:
            notes["lapse_clock"][slots] = np.maximum(notes["lapse_clock"][slots], clock_ms)
        self._outbox.replace(old, self.standing(slots, rule_state))
        self._vehicles.touch(slots)

    def schedule_trip_ends(self, slots: Ints, rule_state: RuleState) -> None:
        """Notes when a silence will have ended each vehicle's trip."""
        patience_ms = self._rules.patience_ms(rule_state)
        ends_at = np.minimum(rule_state.last_fix["time"] + patience_ms, FOREVER)
        nothing_to_end = (patience_ms == FOREVER) | self._is_silent(slots, rule_state)
        self._vehicles.notes["trip_ends_at"][slots] = np.where(nothing_to_end, FOREVER, ends_at)

    def end_silent_trips(self, clock_ms: int, least_quiet_ms: int) -> None:
        """A vehicle whose clock is slow, or that sends a backlog, is not silent while it keeps its pace."""
        notes = self._vehicles.notes
        slots = np.flatnonzero(notes["heard"] <= clock_ms - least_quiet_ms)
        slots = slots[notes["trip_ends_at"][slots] <= clock_ms]
        last_ms = self._vehicles.rule_state.last_fix["time"][slots]
        patience_ms, pace_ms = notes["trip_ends_at"][slots] - last_ms, notes["heard_after"][slots]
        usual_ms = np.where(pace_ms < patience_ms, np.minimum(2 * pace_ms, patience_ms), 0)
        is_quiet = clock_ms - notes["heard"][slots] >= usual_ms
        if len(slots := slots[is_quiet]):
            notes["silent_from"][slots], notes["trip_ends_at"][slots] = last_ms[is_quiet], FOREVER
            events = self._rules.events_of_silence(self._vehicles.rule_state.take(slots))
            self._outbox.add({"vehicle_events": events})
            self._vehicles.touch(slots)

    def _is_silent(self, slots: Ints, rule_state: RuleState) -> Mask:
        silent_from = self._vehicles.notes["silent_from"][slots]
        is_silent: Mask = (silent_from != NEVER) & (rule_state.last_fix["time"] <= silent_from)
        return is_silent
