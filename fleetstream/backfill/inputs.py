"""The fixes that a backfill computes from: one of each origin, whether stored, set aside or read again."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.backfill.archive import as_received, read_again
from fleetstream.backfill.plan import Backfill
from fleetstream.live.erased import Erased
from fleetstream.live.inputs import RECEIVED
from fleetstream.live.rows import absent, find, last_of_each_key
from fleetstream.live.tracker import TOO_LATE
from fleetstream.rules.arrays import Mask, millis_of
from fleetstream.stores.time_slices import TimeSlicer

_JUDGED = pa.array(["spike", "duplicate", "no_position"])
_STORED, _SET_ASIDE, _READ = range(3)  # of one origin, the last stands
_RANKED = RECEIVED.append(pa.field("rank", pa.int64()))


class Inputs:
    def __init__(self, backfill: Backfill, erased: Erased, slice_rows: int) -> None:
        self._backfill, self._erased = backfill, erased
        self._by_origin = TimeSlicer(_RANKED, slice_rows, by="position")

    def add_read(self, fixes: pa.Table) -> None:
        self._add(fixes, _READ)

    def add_stored(self, fixes: pa.Table) -> None:
        self._add(as_received(fixes), _STORED)

    def add_rejected(self, rejected: pa.Table) -> Mask:
        """Returns which are judged again. A spike may be cleared, and what is no fix may have a signal."""
        time, backfill = millis_of(rejected["time"]), self._backfill
        is_judged = pc.is_in(rejected["reason"], _JUDGED).to_numpy()
        is_late = pc.equal(rejected["reason"], TOO_LATE).to_numpy()
        wanted: Mask = ~rejected["retracted"].to_numpy() & (
            (is_judged & (time >= backfill.windows.read_from(rejected)))
            | (is_late & (time >= backfill.start_ms) & (time < backfill.end_ms))
        )
        self._add(fixes := read_again(rejected.filter(wanted), backfill.settings), _SET_ASIDE)
        # Reading a row again gives no fix if it had neither a position nor a signal. It stays as it is.
        wanted &= ~(is_judged & (find("rejected", rejected, fixes) < 0))
        return wanted

    def fixes(self) -> Iterator[pa.Table]:
        """In no order of time."""
        for ranked in self._by_origin.slices():
            rank = ranked["rank"].to_numpy()
            fixes = ranked.drop_columns("rank")
            stored, set_aside, read = (fixes.filter(rank == each) for each in (_STORED, _SET_ASIDE, _READ))
            newer = last_of_each_key(
                "rejected", pa.concat_tables([set_aside, _with_first_arrivals(read, stored)])
            )
            fixes = pa.concat_tables([absent("rejected", stored, newer), newer])
            fixes = fixes.filter(millis_of(fixes["time"]) >= self._backfill.windows.read_from(fixes))
            yield self._erased.without("fixes", fixes)

    def _add(self, fixes: pa.Table, rank: int) -> None:
        self._by_origin.add(fixes.append_column("rank", [np.full(len(fixes), rank)]))


def _with_first_arrivals(fixes: pa.Table, known: pa.Table) -> pa.Table:
    """A record whose timestamp cannot be believed arrives when it is read, which differs each time."""
    match = find("rejected", fixes, known)
    arrival = pc.coalesce(known["arrival"].take(pa.array(match, mask=match < 0)), fixes["arrival"])
    return fixes.set_column(fixes.schema.get_field_index("arrival"), "arrival", arrival)
