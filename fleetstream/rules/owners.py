"""Whose each row is, and the breaks at which a vehicle starts afresh.

A row that names an owner gives the vehicle to it, and one that names none keeps the owner before it. From an
assignment on, what rows say no longer counts. A change of owner is a break, and so is the end of an erased
range: no span, trip, stop or visit reaches across one, so nothing of one side shows on the other.
"""

from bisect import bisect_right
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from fleetstream.rules import schema
from fleetstream.rules.arrays import NEVER, Column, Ints, Mask, changes, time_array
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.track import Track

Timeline = list[tuple[int, str | None]]  # owners, each from a time on, in order
_UNSAID, _NOBODY = -1, -2
_TENURES_KEPT = 8


@dataclass
class Decisions:
    """What an admin has decided, by vehicle."""

    assigned: dict[str, Timeline] = field(default_factory=dict)
    # Where erased ranges end. The row that named the owner may be gone, so each has the owner then, if known.
    erased_until: dict[str, Timeline] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.assigned or self.erased_until)

    def __contains__(self, vehicle_id: str) -> bool:
        return vehicle_id in self.assigned or vehicle_id in self.erased_until


@dataclass(frozen=True)
class Ownership:
    """One value for each row of a track."""

    breaks: Mask
    begins: Mask  # a break, or its vehicle's first row
    owner: pa.Array | None = None  # None if no row has one
    is_as_said: bool = True

    def rows(self, track: Track) -> pa.Table:
        """The table `owners`."""
        if not len(at := np.flatnonzero(self.begins)):
            return _NO_ROWS
        owners = pa.nulls(len(at), pa.string()) if self.owner is None else self.owner.take(at)
        columns = [track.table["vehicle_id"].take(track.row[at]), time_array(track.time[at]), owners]
        return pa.table(columns, schema=schema.OWNERS)

    def stamped(self, track: Track) -> Track:
        """With each row's owner in its table."""
        if self.owner is None or self.is_as_said:
            return track
        place = np.full(len(track.table), -1)
        place[track.row] = np.arange(len(track))
        column, table = self.owner.take(pa.array(place, mask=place < 0)), track.table
        return replace(
            track, table=table.set_column(table.schema.get_field_index("owner_id"), "owner_id", column)
        )

    def names(self, rows: Ints) -> Column | None:
        return None if self.owner is None else self.owner.take(rows).to_numpy(zero_copy_only=False)


_NO_ROWS = schema.OWNERS.empty_table()


def follow_owners(rows: Track, duplicate: Mask, before: RuleState, decisions: Decisions) -> Ownership:
    heads = np.flatnonzero(rows.first)
    time_before = rows.before(rows.time, before.judged["time"])
    is_first, breaks = time_before == NEVER, np.zeros(len(rows), bool)
    vehicle_ids, carried = before.vehicle_ids[rows.vehicle[heads]], before.owner[rows.vehicle[heads]]
    decided = [nth for nth, name in enumerate(vehicle_ids) if name in decisions] if decisions else []
    column = rows.table["owner_id"]
    if column.null_count == len(column) and not decided and not any(carried):
        return Ownership(breaks, is_first)

    encoded = pa.concat_arrays([*column.chunks, pa.array(carried, pa.string())]).dictionary_encode()
    numbers = encoded.indices.fill_null(_NOBODY).to_numpy()
    as_said, carried_number = numbers[rows.row], numbers[len(column) :]
    # Rows of one time have one owner: that of the row which is no duplicate.
    nth, said = np.arange(len(rows)), np.full(len(rows), _UNSAID)
    counts = ~duplicate & (as_said != _NOBODY)
    said[np.maximum.accumulate(nth * (rows.first | changes(rows.time)))[counts]] = as_said[counts]

    names = encoded.dictionary
    if decided:
        number_of = {name: number for number, name in enumerate(names.to_pylist())}
        bounds = np.append(heads, len(rows))
        for vehicle in decided:
            own = slice(bounds[vehicle], bounds[vehicle + 1])
            times = time_before[own.start], rows.time[own]
            _decide(decisions, vehicle_ids[vehicle], *times, said[own], breaks[own], number_of)
        names = pa.array(number_of, pa.string())

    said[heads] = np.where(said[heads] == _UNSAID, carried_number, said[heads])
    number = said[np.maximum.accumulate(nth * (said != _UNSAID))]
    number_before = np.roll(number, 1)
    number_before[heads] = carried_number
    breaks = (breaks | (number != number_before)) & ~is_first
    owner = names.take(pa.array(number, mask=number == _NOBODY))
    return Ownership(breaks, breaks | is_first, owner, np.array_equal(number, as_said))


def _decide(
    decisions: Decisions,
    vehicle_id: str,
    time_before: int,
    time: Ints,
    said: Ints,
    breaks: Mask,
    number_of: dict[str, int],
) -> None:
    """Changes one vehicle's `said` and `breaks`."""

    def number(owner: str | None) -> int:
        return _NOBODY if owner is None else number_of.setdefault(owner, len(number_of))

    for end_ms, owner in reversed(decisions.erased_until.get(vehicle_id, ())):
        if time_before < end_ms <= time[-1]:
            breaks[at := np.searchsorted(time, end_ms)] = True
            if owner is not None and said[at] == _UNSAID:
                said[at] = number(owner)
    for since_ms, owner in decisions.assigned.get(vehicle_id, ()):
        said[np.searchsorted(time, since_ms) :] = number(owner)


def note_tenures(rule_state: RuleState, rows: Track, ownership: Ownership) -> None:
    """Moves `owner` and `tenures` on, past these rows."""
    if (names := ownership.names(at := np.flatnonzero(ownership.begins))) is None:
        return
    columns = rows.vehicle[at].tolist(), rows.time[at].tolist(), ownership.breaks[at].tolist(), names
    for vehicle, time, is_break, owner in zip(*columns, strict=True):
        if is_break and owner != (former := rule_state.owner[vehicle]):
            earlier = rule_state.tenures[vehicle] or [(NEVER, former)]
            rule_state.tenures[vehicle] = [*earlier[1 - _TENURES_KEPT :], (time, owner)]
        rule_state.owner[vehicle] = owner


def owner_at(timeline: Timeline, time_ms: int) -> str | None:
    at = bisect_right(timeline, time_ms, key=lambda tenure: tenure[0])
    return timeline[at - 1][1] if at else None


def changes_in(timeline: Timeline) -> Timeline:
    return [next(alike) for _, alike in groupby(timeline, key=lambda tenure: tenure[1])]


def as_decided(timeline: Timeline, assigned: Timeline) -> Timeline:
    """Its moments stay, since spans begin at them, but from the first assignment on its owners do not."""
    if not assigned:
        return timeline
    kept = ((t, owner if t < assigned[0][0] else owner_at(assigned, t)) for t, owner in timeline)
    return sorted([*kept, *assigned], key=lambda tenure: tenure[0])


def with_assignments(timeline: Timeline, assigned: Timeline) -> Timeline:
    """Each assignment takes the place of all that was said of the time from then on."""
    for since_ms, owner in assigned:
        timeline = [*(tenure for tenure in timeline if tenure[0] < since_ms), (since_ms, owner)]
    return timeline
