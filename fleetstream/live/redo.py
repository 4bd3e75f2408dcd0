"""Runs all that the fix log has of some vehicles again, because an order has changed what it means.

As in a correction the rules run twice, here before and after the order, and what differs is written. The
vehicles then have a new fix log, and nothing leads to their old pages.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.corrections import suspects_where, unjudged
from fleetstream.live.erased import Erased
from fleetstream.live.fix_list import NO_FIXES, slots_in, track_of
from fleetstream.live.fix_log import FixLog
from fleetstream.live.outbox import Outbox
from fleetstream.live.pages import NO_PAGE
from fleetstream.live.provisional import ProvisionalEvents
from fleetstream.live.rows import absent, find
from fleetstream.live.snapshots import Snapshots
from fleetstream.live.tracker import Tracker
from fleetstream.live.vehicles import Vehicles
from fleetstream.rules.arrays import FOREVER, NEVER, Ints, Mask, millis_of
from fleetstream.rules.duplicates import without_redundant
from fleetstream.rules.engine import Rules, Step, Tables, joined
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.spikes import Hold
from fleetstream.rules.track import Track

NO_HISTORY = NO_FIXES.drop_columns("epoch")


class Quiet(NamedTuple):
    """Events that a backfill puts in the history. Nobody is alerted of them."""

    tables: Collection[str] = ()
    before_ms: int = NEVER


class Redo:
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

    def run(
        self,
        slots: Ints,
        change: Callable[[pa.Table], Erased],
        history: pa.Table | None,
        quiet: Callable[[Ints], Quiet],
        now_ms: int,
    ) -> Ints:
        """Returns, for each vehicle, the time up to which its fixes were out of the log's reach.

        `change` is shown the fixes, changes the rules' decisions, and says what is erased. `history` has
        fixes from before the log, with slots. It is None while they are still to come.
        """
        rules, hold = self._rules, suspects_where(self._tracker.held.has(slots))
        snapshots, known = self._whole_log(slots)
        old = rules.advance(snapshots.rule_state, known, hold)
        reach = _reach(snapshots, known)

        late = self._tracker.late.take(slots)
        erased = change(pa.concat_tables([known.rows(), late]))
        self._tracker.late.add(erased.without("fixes", late), now_ms)
        fixes = erased.without("fixes", known.rows())
        self._start_afresh(snapshots.rule_state, erased, history_may_come=history is None)
        if history is not None and len(history := erased.without("fixes", history)):
            fixes = self._take_in(history, fixes, slots, snapshots, reach)
        new = rules.advance(snapshots.rule_state, track_of(fixes, slots), hold)

        self._write_differences(slots, old, new, erased, quiet(reach))
        self._tracker.held.fixes.remove(slots)
        self._vehicles.notes["newest"][slots] = snapshots.newest
        self._tracker.commit(new, slots, np.arange(len(slots)), now_ms)
        no_pages = np.full(len(slots), NO_PAGE)
        self._log.begin_again(slots, Snapshots(snapshots.rule_state, snapshots.newest, no_pages), fixes)
        return reach

    def reach(self, slots: Ints) -> Ints:
        return _reach(*self._whole_log(slots))

    def _whole_log(self, slots: Ints) -> tuple[Snapshots, Track]:
        rewound = self._log.rewind(slots, np.full(len(slots), NEVER))
        fixes = unjudged(rewound.snapshots.rule_state, track_of(rewound.fixes, slots))
        return rewound.snapshots, without_redundant(fixes)

    def _start_afresh(self, start: RuleState, erased: Erased, history_may_come: bool) -> None:
        """Blanks the rule states that remember a fix which is erased."""
        newest = start.judged["time"]
        oldest = newest if history_may_come else _oldest_remembered(start)
        rows = [
            row
            for row, vehicle_id in enumerate(start.vehicle_ids)
            for gone, _ in erased.ranges.get(vehicle_id, ())
            if newest[row] != NEVER and gone.start_ms <= newest[row] and oldest[row] < gone.end_ms
        ]
        if len(tainted := np.unique(np.array(rows, np.int64))):
            blank = self._rules.start(start.vehicle_ids[tainted])
            blank.owner[:], blank.tenures[:] = start.owner[tainted], start.tenures[tainted]
            start.put(tainted, blank)

    def _take_in(
        self, history: pa.Table, fixes: pa.Table, slots: Ints, snapshots: Snapshots, reach: Ints
    ) -> pa.Table:
        """Moves `snapshots` to where the history leads. Returns the fixes that follow them."""
        history = history.append_column("epoch", pa.repeat(self._rules.fences.epoch, len(history)))
        time, row = millis_of(history["time"]), np.searchsorted(slots, slots_in(history))
        is_newer_than_job = time > self._vehicles.notes["newest"][slots][row]
        unknown = absent("fixes", history.filter((time > reach[row]) & ~is_newer_than_job), fixes)

        start, earlier = snapshots.rule_state, track_of(history.filter(time <= reach[row]), slots)
        led = self._rules.advance(self._rules.start(start.vehicle_ids), earlier, Hold.UNSETTLED)
        rows = np.unique(earlier.vehicle)
        for each in rows.tolist():  # the history cannot say which fences there were
            since_ms = self._last_decision(start.vehicle_ids[each], reach[each])
            led.rule_state.visits[each] = tuple(v for v in start.visits[each] if v.start_ms >= since_ms)
        start.put(rows, led.rule_state.take(rows))
        snapshots.newest[:] = led.distinct.newest(snapshots.newest)
        self._tracker.note_positions(led, slots)
        return _with_epochs_of_next(pa.concat_tables([led.held.rows(), unknown]), fixes, slots)

    def _last_decision(self, vehicle_id: str, up_to_ms: int) -> int:
        decisions = self._rules.decisions
        moments = [*decisions.assigned.get(vehicle_id, ()), *decisions.erased_until.get(vehicle_id, ())]
        return max((time_ms for time_ms, _ in moments if time_ms <= up_to_ms), default=NEVER)

    def _write_differences(self, slots: Ints, old: Step, new: Step, erased: Erased, quiet: Quiet) -> None:
        """A retraction repeats its row, so an erased row gets none. It is removed where it is stored."""

        def told(step: Step) -> Tables:
            tables = joined(step.tables, self._provisional.standing(slots, step.rule_state))
            return tables | {
                name: tables[name].filter(millis_of(tables[name]["time"]) >= quiet.before_ms)
                for name in tables.keys() & quiet.tables
            }

        new_rows = joined(told(new), self._rules.open_rows(new.rule_state))
        were_open = erased.without_in(self._rules.open_rows(old.rule_state))
        self._outbox.add({n: absent(n, rows, new_rows[n]) for n, rows in were_open.items()}, retracted=True)
        self._outbox.replace(_without_former_drivers(erased.without_in(told(old)), new_rows), new_rows)


def _without_former_drivers(old: Tables, new: Tables) -> Tables:
    """In the events that are to be retracted. That driver may be another owner's now, or erased."""
    if (events := old.get("vehicle_events")) is None:
        return old
    stays = find("vehicle_events", events, new.get("vehicle_events", events[:0])) >= 0
    at = events.schema.get_field_index("previous_driver_id")
    return old | {
        "vehicle_events": events.set_column(at, events.field(at), pc.if_else(stays, events[at], None))
    }


def _reach(snapshots: Snapshots, known: Track) -> Ints:
    """A log that begins with the job's first fix of a vehicle may still have a past in the history."""
    first = np.full(len(snapshots.newest), FOREVER)
    first[known.vehicle[known.first]] = known.time[known.first]
    judged = snapshots.rule_state.judged["time"]
    return np.where(judged == NEVER, first - 1, judged)


def _oldest_remembered(rule_state: RuleState) -> Ints:
    times = np.stack(
        [
            np.where(rule_state.span["fixes"] > 0, rule_state.span["start"], NEVER),
            *(rule_state.judged["time"], rule_state.segment["start"], rule_state.place["since"]),
        ]
    )
    oldest: Ints = np.where(times == NEVER, FOREVER, times).min(axis=0)
    return oldest


def _with_epochs_of_next(added: pa.Table, fixes: pa.Table, slots: Ints) -> pa.Table:
    """Both together. As a late fix is, an added one is judged by the fences that judged the next in time."""
    both = track_of(pa.concat_tables([NO_FIXES, added, fixes]), slots)
    has_own: Mask = (both.row >= len(added)) | both.last
    following = np.minimum.accumulate(np.where(has_own, np.arange(len(both)), len(both))[::-1])[::-1]
    rows = both.rows()
    return rows.drop_columns("epoch").append_column("epoch", rows["epoch"].take(following))
