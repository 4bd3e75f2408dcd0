"""Whose a row is: whoever owned its vehicle at its time."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.erased import extent
from fleetstream.rules import ids
from fleetstream.rules.arrays import Column, Ints
from fleetstream.rules.owners import Timeline, changes_in

_MINUTE_MS = 60_000


def owners_of_rows(
    table: str, rows: pa.Table, timelines_of: Callable[[list[str]], list[Timeline]]
) -> pa.Array:
    """A timeline must begin before any row. A change of an owner's fence is that owner's.

    A row that reaches across a move, as one does until it is computed again, is nobody's.
    """
    if table == "erasures":
        return rows["owner_id"].combine_chunks()
    vehicles = rows["vehicle_id"].combine_chunks().dictionary_encode()
    number, vehicle_ids = vehicles.indices.fill_null(-1).to_numpy(), vehicles.dictionary.to_pylist()
    timelines = timelines_of(vehicle_ids)
    owners = np.array([*(timeline[-1][1] if timeline else None for timeline in timelines), None], object)[
        number
    ]
    changed_hands = [nth for nth, timeline in enumerate(timelines) if len(timeline) > 1]
    if changed_hands:
        (begins, ends), order = extent(table, rows), np.argsort(number, kind="stable")
        firsts, lasts = (np.searchsorted(number[order], changed_hands, side) for side in ("left", "right"))
        for nth, first, last in zip(changed_hands, firsts, lasts, strict=True):
            timeline, at = timelines[nth], order[first:last]
            times = begins[at], ends[at]
            if table == "minutes":
                times = (_within_minutes(vehicle_ids[nth], timeline, times[0], rows["span_id"].take(at)),) * 2
            owners[at] = _throughout(changes_in(timeline), *times)
    found = pa.array(owners, pa.string())
    return pc.coalesce(rows["owner_id"].combine_chunks(), found) if table == "fence_changes" else found


def _throughout(timeline: Timeline, begins: Ints, ends: Ints) -> Column:
    first, last = np.searchsorted([since for since, _ in timeline], [begins, ends], "right") - 1
    owners = np.array([*(owner for _, owner in timeline), None], object)
    return owners.take(np.where(first == last, first, -1))


def _within_minutes(vehicle_id: str, timeline: Timeline, minutes: Ints, span_ids: pa.ChunkedArray) -> Ints:
    """In the minute of a change each owner has a row. The new one's is of the span that the change begins."""
    minutes = minutes.copy()
    for since_ms, _ in timeline[1:]:
        for at in np.flatnonzero((minutes < since_ms) & (since_ms < minutes + _MINUTE_MS)).tolist():
            if span_ids[at].as_py().encode() == ids.span_ids([vehicle_id], [since_ms])[0]:
                minutes[at] = since_ms
    return minutes
