"""Takes in late fixes.

1. The fix log is rewound to a snapshot of the vehicle's rule state from before its oldest late fix.
2. The rules run from there up to that fix. So far nothing differs.
3. They run on to the present twice: without the late fixes, which gives the rows as they were written,
   and with them.
4. Rows that differ are written again, rows that are gone are retracted, and the second run's state stands.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.fix_list import track_of
from fleetstream.live.fix_log import FixLog, Rewound
from fleetstream.live.outbox import Outbox
from fleetstream.live.provisional import ProvisionalEvents
from fleetstream.live.rows import absent
from fleetstream.live.snapshots import Snapshots
from fleetstream.live.tracker import TOO_LATE, Tracker
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import NEVER, Column, Ints, Mask
from fleetstream.rules.duplicates import find_duplicates, set_aside_unused, without_redundant
from fleetstream.rules.engine import Rules, Step, Tables, joined
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.screening import set_aside
from fleetstream.rules.spikes import Hold
from fleetstream.rules.tagging import retagged, tagged_fixes
from fleetstream.rules.track import Track

# How much of vehicles' time one pass of corrections goes back over, and the least that a vehicle counts for.
_REWIND_MS, _LEAST_REWIND_MS = 500 * 3_600_000, 60_000
_WRITTEN_ANEW = ("spans", "minutes", "transitions", "segments", "vehicle_events")  # nobody is alerted twice


@dataclass(frozen=True)
class Recount:
    """Every row that some vehicles have since their snapshots."""

    tables: Tables
    complete_after: Ints  # by vehicle; the rows of earlier times are out of reach


class Corrections:
    def __init__(
        self,
        rules: Rules,
        vehicles: Vehicles,
        log: FixLog,
        tracker: Tracker,
        provisional: ProvisionalEvents,
        outbox: Outbox,
    ) -> None:
        self._rules, self._vehicles, self._log = rules, vehicles, log
        self._tracker, self._provisional, self._outbox = tracker, provisional, outbox

    def correct(self, slots: Ints, now_ms: int) -> None:
        """Takes in all the late fixes of these vehicles."""
        if not len(slots):
            return
        notes = self._vehicles.notes
        late = track_of(self._tracker.late.take(slots), slots)
        # A share of the vehicles at a time, so that memory does not grow with the fleet.
        lateness_ms = np.maximum(notes["newest"][slots] - late.time[late.first], 0)
        share = np.cumsum(np.minimum(lateness_ms + _LEAST_REWIND_MS, _REWIND_MS)) // _REWIND_MS
        for number in np.unique(share):
            self._correct(slots[share == number], late.where(share[late.vehicle] == number).rows(), now_ms)

    def recount(self, slots: Ints, since: Ints) -> Recount:
        rewound = self._log.rewind(slots, since)
        rule_state = rewound.snapshots.rule_state
        known = without_redundant(unjudged(rule_state, track_of(rewound.fixes, slots)))
        step = self._rules.advance(rule_state, known, suspects_where(self._tracker.held.has(slots)))
        tables = joined(
            step.tables,
            self._provisional.standing(slots, step.rule_state),
            self._rules.open_rows(step.rule_state),
        )
        return Recount(tables, rewound.snapshots.newest)

    def _correct(self, slots: Ints, late_fixes: pa.Table, now_ms: int) -> None:
        late = track_of(late_fixes, slots)
        since = late.time[late.first]
        rewound = self._log.rewind(slots, since)

        within_reach = late.time > rewound.snapshots.newest[late.vehicle]
        too_late, late = set_aside(late.where(~within_reach).rows(), TOO_LATE), late.where(within_reach)
        known, merged = self._merged(late, rewound, slots)
        _, redundant = find_duplicates(merged)
        repeats, merged = set_aside_unused(merged.where(redundant)), merged.where(~redundant)
        added = merged.where(merged.row < len(late))

        # A vehicle that only repeated itself has nothing to correct.
        changed = np.isin(np.arange(len(slots)), added.vehicle)
        if changed.any():
            self._outbox.counts["corrections"] += int(np.count_nonzero(changed))
            known, merged = known.where(changed[known.vehicle]), merged.where(changed[merged.vehicle])
            earlier = known.where(known.time < since[known.vehicle])
            unchanged = self._rules.advance(rewound.snapshots.rule_state, earlier, Hold.UNSETTLED)
            self._rerun(slots, np.flatnonzero(changed), unchanged, known, merged, now_ms)
            self._move_snapshots(slots, changed & rewound.from_pages, rewound, unchanged)
            self._log.recent.add(added.rows())
        # Last, since a spike that is now a duplicate was just retracted.
        self._outbox.add({"rejected": pa.concat_tables([too_late, repeats])})

    def _rerun(
        self, slots: Ints, rows: Ints, unchanged: Step, known: Track, merged: Track, now_ms: int
    ) -> None:
        """`unchanged` has gone as far as the late fixes make no difference."""
        start, tracker, holding = unchanged.rule_state, self._tracker, self._tracker.held.has(slots)
        known, merged = unjudged(start, known), unjudged(start, merged)
        newest = self._vehicles.notes["newest"][slots]
        has_newer = merged.where(merged.has_position).newest(newest) > newest
        old = self._rules.advance(start, known, suspects_where(holding))
        new = self._rules.advance(start, merged, suspects_where(holding | has_newer))

        self._write_differences(slots[rows], old, new, old.rule_state.take(rows), new.rule_state.take(rows))
        if (of_old_rules := start.judged["time"] < self._vehicles.notes["upgraded_at"][slots]).any():
            self._write_anew(slots, rows[of_old_rules[rows]], new)
        if len(np.setdiff1d(old.kept.vehicle, new.kept.vehicle)):  # its latest fix has proved to be a spike
            tracker.note_positions(unchanged, slots)
        tracker.held.fixes.remove(slots[rows])
        tracker.commit(new, slots, rows, now_ms)

    def _write_differences(
        self, slots: Ints, old: Step, new: Step, old_state: RuleState, new_state: RuleState
    ) -> None:
        dropped, retold = retagged(old.motion, new.motion)
        old_rows = joined({"fixes": dropped} | old.derived, self._provisional.standing(slots, old_state))
        new_rows = joined({"fixes": retold} | new.derived, self._provisional.standing(slots, new_state))
        new_rows = joined(new_rows, self._rules.open_rows(new_state))
        # The old open rows may not have been written yet, so they are not compared, only retracted.
        self._retract_open_rows(old_state, new_rows)
        self._outbox.replace(old_rows, new_rows)

    def _write_anew(self, slots: Ints, rows: Ints, new: Step) -> None:
        """An earlier release wrote these vehicles' rows by other rules, so none is known to be there."""
        ours = self._vehicles.ids(slots[rows])
        tables = {"fixes": tagged_fixes(new.motion)} | {name: new.derived[name] for name in _WRITTEN_ANEW}
        tables = {name: table.filter(pc.is_in(table["vehicle_id"], ours)) for name, table in tables.items()}
        everything = joined(tables, self._rules.open_rows(new.rule_state.take(rows)))
        self._retract_open_rows(self._vehicles.rule_state.take(slots[rows]), everything)
        self._outbox.add(tables)

    def _retract_open_rows(self, rule_state: RuleState, standing: Tables) -> None:
        gone = {
            name: absent(name, rows, standing[name])
            for name, rows in self._rules.open_rows(rule_state).items()
        }
        self._outbox.add(gone, retracted=True)

    def _move_snapshots(self, slots: Ints, moved: Mask, rewound: Rewound, unchanged: Step) -> None:
        """The snapshots after a late fix are spoilt, so its vehicle gets one from just before it."""
        newest, rows = unchanged.distinct.newest(rewound.snapshots.newest), np.flatnonzero(moved)
        snapshots = Snapshots(unchanged.rule_state, newest, rewound.page)
        self._log.move_snapshots(slots[rows], snapshots.take(rows), rewound.pages_read)

    def _merged(self, late: Track, rewound: Rewound, slots: Ints) -> tuple[Track, Track]:
        """The known fixes, and those with the late ones. Both are of one table, which `late` begins."""
        both = track_of(pa.concat_tables([late.rows(), rewound.fixes]), slots)
        known = without_redundant(unjudged(rewound.snapshots.rule_state, both.where(both.row >= len(late))))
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


def unjudged(rule_state: RuleState, track: Track) -> Track:
    return track.where(track.time > rule_state.judged["time"][track.vehicle])


def suspects_where(holds: Mask) -> Column:
    return np.where(holds, Hold.SUSPECTS, Hold.NOTHING)
