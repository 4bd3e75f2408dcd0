"""All the rules in their order. Replay, the live job and backfill each call this and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from fleetstream.rules import cleaning, schema, spans, transitions
from fleetstream.rules.arrays import Column, Ints, Mask
from fleetstream.rules.carry import Carry
from fleetstream.rules.crossings import find_crossings
from fleetstream.rules.durations import millis
from fleetstream.rules.fence_events import FenceEvents
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.idling import idling_events
from fleetstream.rules.metrics import BUILT_IN, MinuteMetric
from fleetstream.rules.minutes import Minutes
from fleetstream.rules.motion import NO_FIX, Motion, follow_motion
from fleetstream.rules.rollup import Groups, open_groups
from fleetstream.rules.screening import set_aside
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.tagging import tagged_fixes
from fleetstream.rules.track import Track
from fleetstream.rules.visits import end_visits, follow_visits

Tables = dict[str, pa.Table]


@dataclass(frozen=True)
class Step:
    """What one batch did."""

    carry: Carry
    motion: Motion  # of the fixes that were kept
    derived: Tables  # `tables` without the fixes, which cost the most to make
    distinct: Track  # all but the duplicates
    held: Track  # to be given again with the vehicle's next fixes

    @property
    def kept(self) -> Track:
        return self.motion.track

    @cached_property
    def tables(self) -> Tables:
        """The rows that no later fix can change; `Rules.open_rows` gives the others."""
        return {"fixes": tagged_fixes(self.motion)} | self.derived

    @cached_property
    def latest(self) -> pa.Table:
        if self.kept.last.all():
            return self.tables["fixes"]
        return tagged_fixes(self.motion, np.flatnonzero(self.kept.last))


class Rules:
    def __init__(
        self, settings: RuleSettings, fences: FenceSet | None = None, metrics: Sequence[MinuteMetric] = ()
    ) -> None:
        self.settings = settings
        self.fences = FenceSet(settings) if fences is None else fences
        self._minutes = Minutes([*BUILT_IN, *metrics])
        self.schemas = schema.TABLES | {"minutes": self._minutes.schema}

    def start(self, vehicle_ids: Sequence[str] | Column) -> Carry:
        """The carry of vehicles that have sent nothing yet."""
        count = len(vehicle_ids)
        visits = np.empty(count, object)
        visits.fill(())
        return Carry(
            vehicle_ids=np.array(vehicle_ids, dtype=object),
            judged=cleaning.NONE_JUDGED.repeat(count),
            last_fix=NO_FIX.repeat(count),
            span=np.zeros(count, spans.ROLLUP.dtype),
            minute=np.zeros(count, self._minutes.rollup.dtype),
            run=np.zeros(count, transitions.ROLLUP.dtype),
            visits=visits,
        )

    def advance(self, before: Carry, track: Track, may_hold: bool | Mask) -> Step:
        """Takes fixes that are all later than those already judged.

        A vehicle's last fix is held if it jumps and `may_hold` allows, since it may prove to be a spike.
        """
        carry, settings = before.copy(), self.settings
        duplicate = cleaning.find_duplicates(track)
        distinct = track.where(~duplicate)
        spike, held = cleaning.find_spikes(
            distinct, carry.judged, np.broadcast_to(may_hold, len(carry)), settings
        )
        kept = distinct.where(~(spike | held))

        motion = follow_motion(kept, carry.vehicle_ids, carry.last_fix, settings)
        runs = transitions.follow_runs(carry.run, motion)
        tables = self._rollup_rows(
            carry, spans.follow_spans(carry.span, motion), self._minutes.follow(carry.minute, motion), runs
        )
        tables["fence_events"] = self._fence_events(carry, motion)
        tables["idling_events"] = idling_events(
            before.run, runs, carry.run, carry.vehicle_ids, millis(settings.idling_alert_after)
        )
        tables["rejected"] = pa.concat_tables(
            [
                set_aside(track.where(duplicate).rows(), "duplicate"),
                set_aside(distinct.where(spike).rows(), "spike"),
            ]
        )
        return Step(carry, motion, tables, distinct, distinct.where(held))

    def open_rows(self, carry: Carry) -> Tables:
        """Each vehicle's last span, minute and transition, as they stand."""
        return self._rollup_rows(carry, *map(open_groups, (carry.span, carry.minute, carry.run)))

    def lapsed_visits(self, carry: Carry, epoch: int | Ints, clock_ms: int | Ints) -> pa.Table:
        """The exits from fences deleted by `epoch` or expired by `clock_ms`, which no fix has shown yet."""
        events = FenceEvents(carry.vehicle_ids)
        epochs, clocks = np.broadcast_to(epoch, len(carry)), np.broadcast_to(clock_ms, len(carry))
        end_visits(self.fences, carry.visits, carry.last_fix, epochs, clocks, events)
        return events.rows()

    def _rollup_rows(self, carry: Carry, span: Groups, minute: Groups, run: Groups) -> Tables:
        vehicle_ids = pa.array(carry.vehicle_ids, pa.string())
        return {
            "spans": spans.span_rows(span, vehicle_ids),
            "minutes": self._minutes.rows(minute, vehicle_ids),
            "transitions": transitions.transition_rows(run, vehicle_ids),
        }

    def _fence_events(self, carry: Carry, motion: Motion) -> pa.Table:
        events, track = FenceEvents(carry.vehicle_ids), motion.track
        if len(self.fences) and len(track):
            stamped = "epoch" in track.table.schema.names
            epoch = track.table["epoch"].to_numpy()[track.row] if stamped else np.zeros(len(track), np.int64)
            stays = follow_visits(self.fences, motion, epoch, carry.vehicle_ids, carry.visits, events)
            if self.settings.fence_crossings:
                find_crossings(self.fences, motion, epoch, carry.vehicle_ids, stays, events)
        return events.rows()
