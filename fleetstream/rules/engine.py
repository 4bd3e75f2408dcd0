"""All the rules in their order. Replay, the live job and backfill each call this and nothing else."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from fleetstream.rules import schema, spans, transitions
from fleetstream.rules.arrays import FOREVER, NEVER, Column, Ints, Mask, Records, copied
from fleetstream.rules.crossings import find_crossings
from fleetstream.rules.duplicates import find_duplicates, set_aside_unused
from fleetstream.rules.durations import millis
from fleetstream.rules.fence_events import FenceEvents
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.idling import idling_ends, idling_events
from fleetstream.rules.itinerary import NO_TRIP, STOP_ENDED, follow_trips
from fleetstream.rules.limits import Limits
from fleetstream.rules.metrics import BUILT_IN, MinuteMetric
from fleetstream.rules.minutes import Minutes
from fleetstream.rules.motion import NO_FIX, Motion, follow_motion
from fleetstream.rules.overspeed import follow_overspeed
from fleetstream.rules.owners import Decisions, Ownership, follow_owners, note_tenures
from fleetstream.rules.places import NO_PLACE
from fleetstream.rules.rollup import Groups, open_groups
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.screening import set_aside
from fleetstream.rules.segments import NO_SEGMENT, follow_segments, open_segments, segment_rows
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.signals import NO_SIGNALS, OFF, follow_ignition
from fleetstream.rules.spells import NO_SPELL
from fleetstream.rules.spikes import NONE_JUDGED, Hold, find_spikes
from fleetstream.rules.tagging import tagged_fixes
from fleetstream.rules.track import Track
from fleetstream.rules.vehicle_events import VehicleEvents
from fleetstream.rules.visits import cut_visits, end_visits, follow_visits

Tables = dict[str, pa.Table]
_NONE_REJECTED: dict[tuple[str, ...], pa.Table] = {}  # by the columns of the input


@dataclass(frozen=True)
class Step:
    """What one batch did."""

    rule_state: RuleState
    motion: Motion  # of the fixes that were kept
    derived: Tables  # `tables` without the fixes, which cost the most to make
    distinct: Track  # all but the duplicates that say nothing new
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
        self.decisions = Decisions()
        self.settings, self.limits = settings, Limits.of(settings)
        self.fences = FenceSet(settings) if fences is None else fences
        self._minutes = Minutes([*BUILT_IN, *metrics])
        self.schemas = schema.TABLES | {"minutes": self._minutes.schema}
        self._no_rows = {name: its_own.empty_table() for name, its_own in self.schemas.items()}

    def with_settings(self, settings: RuleSettings) -> "Rules":
        """A copy, with the same fences, metrics and decisions."""
        other = copy(self)
        other.settings, other.limits, other.fences = settings, Limits.of(settings), FenceSet(settings)
        other.fences.epoch = self.fences.epoch
        other.fences.restore(*sorted(self.fences.versions(), key=lambda version: version.number))
        return other

    def start(self, vehicle_ids: Sequence[str] | Column) -> RuleState:
        """The rule state of vehicles that have sent nothing yet."""
        count = len(vehicle_ids)
        visits = np.empty(count, object)
        visits.fill(())
        return RuleState(
            vehicle_ids=np.array(vehicle_ids, dtype=object),
            judged=NONE_JUDGED.repeat(count),
            signals=NO_SIGNALS.repeat(count),
            driver=np.empty(count, object),
            owner=np.empty(count, object),
            tenures=np.empty(count, object),
            last_fix=NO_FIX.repeat(count),
            place=NO_PLACE.repeat(count),
            span=np.zeros(count, spans.ROLLUP.dtype),
            minute=np.zeros(count, self._minutes.rollup.dtype),
            run=np.zeros(count, transitions.ROLLUP.dtype),
            segment=NO_SEGMENT.repeat(count),
            trip=NO_TRIP.repeat(count),
            idling=NO_SPELL.repeat(count),
            overspeed=NO_SPELL.repeat(count),
            visits=visits,
        )

    def advance(self, before: RuleState, track: Track, hold: Hold | Column) -> Step:
        """Takes rows that are later than those already judged. `hold` is for all vehicles, or for each."""
        rule_state, limits = before.copy(), self.limits
        duplicate, redundant = find_duplicates(track)
        is_fix = track.has_position & ~duplicate
        spike = np.zeros(len(track), bool)
        spike[is_fix], held_from = find_spikes(
            track.where(is_fix), rule_state.judged, np.full(len(rule_state), hold, np.int8), limits
        )
        waits = track.time >= held_from[track.vehicle]
        judged, kept = track.where(~waits), is_fix & ~(spike | waits)
        rule_state.judged["time"][judged.vehicle[judged.last]] = judged.time[judged.last]

        ownership = follow_owners(judged, duplicate[~waits], before, self.decisions)
        note_tenures(rule_state, judged, ownership)
        owned = ownership.stamped(judged)
        if ownership.breaks.any():
            motion, tables = self._follow_across_breaks(rule_state, before, owned, kept[~waits], ownership)
        else:
            motion, tables = self._follow(rule_state, before.last_fix, owned, kept[~waits])
        tables["owners"] = ownership.rows(judged)
        tables["rejected"] = _rejected(track, redundant | ~(is_fix | waits), spike & ~waits)
        return Step(rule_state, motion, tables, track.where(~redundant), track.where(waits & ~redundant))

    def open_rows(self, rule_state: RuleState) -> Tables:
        """Each vehicle's last span, minute, transition and segment, as they stand."""
        rollups = map(open_groups, (rule_state.span, rule_state.minute, rule_state.run))
        return self._rows(rule_state, *rollups, open_segments(rule_state.segment))

    def lapsed_visits(self, rule_state: RuleState, epoch: int | Ints, clock_ms: int | Ints) -> pa.Table:
        """The exits from fences deleted by `epoch` or expired by `clock_ms`, which no fix has shown yet."""
        events = FenceEvents(rule_state.vehicle_ids)
        epochs, clocks = np.broadcast_to(epoch, len(rule_state)), np.broadcast_to(clock_ms, len(rule_state))
        end_visits(self.fences, rule_state.visits, rule_state.last_fix, epochs, clocks, events)
        return events.rows()

    def patience_ms(self, rule_state: RuleState) -> Ints:
        """How long a silence it takes to end each vehicle's trip or overspeed; FOREVER with neither."""
        limits = self.limits
        may_be_in_tunnel = min(max(limits.trip_gap_ms, limits.tunnel_ms), 2 * limits.trip_gap_ms)
        patience = np.where(rule_state.place["since"] == NEVER, may_be_in_tunnel, limits.trip_gap_ms)
        if limits.parked_ms:
            patience[rule_state.signals["ignition"] == OFF] = min(limits.trip_gap_ms, limits.parked_off_ms)
        is_on_trip: Mask = rule_state.trip["told"] % 2 == 1
        return np.where(is_on_trip | rule_state.overspeed["announced"], patience, FOREVER)

    def events_of_silence(self, rule_state: RuleState) -> pa.Table:
        """The ends of the trips and the overspeed that these vehicles were in when they were last heard."""
        events = VehicleEvents(rule_state.vehicle_ids)
        marks = follow_trips(
            copied(rule_state.trip), open_segments(rule_state.segment), self.limits, then_silence=True
        )
        events.add_trips(_untold(marks, rule_state.trip))
        events.add_overspeed_ends(
            Groups(np.arange(len(rule_state)), rule_state.overspeed).where(rule_state.overspeed["announced"])
        )
        return events.rows()

    def _follow(
        self, rule_state: RuleState, fix_before: Records, rows: Track, is_fix: Mask
    ) -> tuple[Motion, Tables]:
        """The rules that come after cleaning. Updates `rule_state`."""
        fixes, limits = rows.where(is_fix), self.limits
        ignition = follow_ignition(rows, is_fix, rule_state.signals, limits.span_gap_ms)
        motion = follow_motion(
            fixes, ignition, rule_state.vehicle_ids, rule_state.last_fix, rule_state.place, limits
        )
        events = VehicleEvents(rule_state.vehicle_ids)
        events.add_signals(rows, fixes, ignition, fix_before, rule_state.driver)
        tables = self._follow_motion(rule_state, motion, events)
        return motion, tables | {"vehicle_events": events.rows()}

    def _follow_across_breaks(
        self, rule_state: RuleState, before: RuleState, rows: Track, is_fix: Mask, ownership: Ownership
    ) -> tuple[Motion, Tables]:
        """To the rules, each stretch between two breaks is a vehicle of its own."""
        breaks = np.flatnonzero(ownership.breaks)
        stretch = rows.vehicle + np.cumsum(ownership.breaks)
        counts = 1 + np.bincount(rows.vehicle[breaks], minlength=len(before))
        stretches, fresh = before.take(np.repeat(np.arange(len(before)), counts)), stretch[breaks]
        stretches.put(fresh, self.start(stretches.vehicle_ids[fresh]))
        stretches.owner[stretch[ownership.begins]] = ownership.names(np.flatnonzero(ownership.begins))
        motion, tables = self._follow(
            stretches, copied(stretches.last_fix), replace(rows, vehicle=stretch), is_fix
        )
        last_rows = self._last_rows(stretches.take(fresh - 1), _epochs(rows)[breaks], rows.time[breaks])
        final = stretches.take(np.cumsum(counts) - 1)
        final = replace(final, judged=rule_state.judged, owner=rule_state.owner, tenures=rule_state.tenures)
        rule_state.put(np.arange(len(before)), final.copy())
        tables = {name: _in_time_order(table) for name, table in joined(tables, last_rows).items()}
        return replace(motion, track=rows.where(is_fix)), tables

    def _last_rows(self, rule_state: RuleState, epoch: Ints, break_ms: Ints) -> Tables:
        """Ends all that these vehicles have open."""
        exits = FenceEvents(rule_state.vehicle_ids)
        cut_visits(self.fences, rule_state.visits, rule_state.last_fix, epoch, break_ms, exits)
        return self.open_rows(rule_state) | {
            "vehicle_events": self.events_of_silence(rule_state),
            "idling_events": idling_ends(rule_state.idling, rule_state.vehicle_ids),
            "fence_events": exits.rows(),
        }

    def _follow_motion(self, rule_state: RuleState, motion: Motion, events: VehicleEvents) -> Tables:
        segments = follow_segments(rule_state.segment, motion)
        tables = self._rows(
            rule_state,
            spans.follow_spans(rule_state.span, motion),
            self._minutes.follow(rule_state.minute, motion),
            transitions.follow_runs(rule_state.run, motion),
            segments,
        )
        # The open segment may show that a trip has begun or ended. It can only grow, so that is final.
        closed = follow_trips(rule_state.trip, segments, self.limits)
        for marks in (
            closed,
            follow_trips(copied(rule_state.trip), open_segments(rule_state.segment), self.limits),
        ):
            events.add_trips(news := _untold(marks, rule_state.trip))
            np.maximum.at(rule_state.trip["told"], news["vehicle"], news["number"])

        tables["fence_events"], inside = self._fence_events(rule_state, motion)
        follow_overspeed(rule_state.overspeed, motion, self.fences, inside, self.settings, events)
        idling_ms = millis(self.settings.idling_alert_after)
        return tables | {
            "idling_events": idling_events(rule_state.idling, motion, rule_state.vehicle_ids, idling_ms)
        }

    def _rows(self, rule_state: RuleState, *groups: Groups) -> Tables:
        vehicle_ids = pa.array(rule_state.vehicle_ids, pa.string())
        makers = {
            "spans": spans.span_rows,
            "minutes": self._minutes.rows,
            "transitions": transitions.transition_rows,
            "segments": segment_rows,
        }
        return {
            name: make(its_own, vehicle_ids) if len(its_own) else self._no_rows[name]
            for (name, make), its_own in zip(makers.items(), groups, strict=True)
        }

    def _fence_events(self, rule_state: RuleState, motion: Motion) -> tuple[pa.Table, tuple[Ints, Ints]]:
        """Also each pair of a fix and a fence that holds it."""
        events, track = FenceEvents(rule_state.vehicle_ids), motion.track
        if not (len(self.fences) and len(track)):
            return events.rows(), (np.arange(0), np.arange(0))
        epoch = _epochs(track)
        inside = self.fences.holding(track, motion.blur_m, epoch, rule_state.vehicle_ids)
        inside = self.fences.of_their_owners(*inside, track, rule_state.owner)
        stays = follow_visits(self.fences, motion, epoch, inside, rule_state.visits, events)
        if self.settings.fence_crossings:
            find_crossings(self.fences, motion, epoch, rule_state, stays, events)
        return events.rows(), inside


def joined(*parts: Tables) -> Tables:
    together: Tables = {}
    for tables in parts:
        for name, rows in tables.items():
            together[name] = pa.concat_tables([together[name], rows]) if name in together else rows
    return together


def _rejected(track: Track, unused: Mask, spike: Mask) -> pa.Table:
    if unused.any() or spike.any():
        return pa.concat_tables(
            [set_aside_unused(track.where(unused)), set_aside(track.where(spike).rows(), "spike")]
        )
    if (names := tuple(track.table.schema.names)) not in _NONE_REJECTED:
        _NONE_REJECTED[names] = set_aside(track.table.schema.empty_table(), "")
    return _NONE_REJECTED[names]


def _epochs(track: Track) -> Ints:
    has_epochs = "epoch" in track.table.schema.names
    return track.table["epoch"].to_numpy()[track.row] if has_epochs else np.zeros(len(track), np.int64)


def _in_time_order(rows: pa.Table) -> pa.Table:
    time = next(name for name in ("time", "start_time", "minute") if name in rows.schema.names)
    return rows.sort_by([("vehicle_id", "ascending"), (time, "ascending")])


def _untold(marks: Records, trips: Records) -> Records:
    untold: Records = marks.compress(
        (marks["kind"] != STOP_ENDED) & (marks["number"] > trips["told"][marks["vehicle"]])
    )
    return untold
