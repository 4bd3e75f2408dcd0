"""Versions say which of two values is newer. Live stores keep them, so their form is fixed.

A version is 32 digits: 15 for the time in milliseconds plus TIME_OFFSET, and 17 for the revision.
The greater text is the newer value.
"""

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.json_columns import as_text, joined
from fleetstream.rules.arrays import millis_of

TIME_OFFSET = 10**14  # makes every time from year 1 to 9999 positive
NO_VERSION = "0" * 32
_NO_VERSION = pa.scalar(NO_VERSION)


def versions(times: pa.Array | pa.ChunkedArray, revision: int | pa.ChunkedArray) -> pa.Array:
    if times.null_count == len(times):
        return pa.repeat(_NO_VERSION, len(times))
    shifted = millis_of(times, null=0) + TIME_OFFSET
    digits = as_text(pa.array(shifted, mask=~times.is_valid().to_numpy(False) if times.null_count else None))
    if shifted.min() < TIME_OFFSET:
        digits = pc.ascii_lpad(digits, 15, "0")
    last = f"{revision:017}" if isinstance(revision, int) else pc.ascii_lpad(as_text(revision), 17, "0")
    both = joined(digits, last)
    return both.fill_null(NO_VERSION) if both.null_count else both


def time_of(version: str) -> int:
    return int(version[:15]) - TIME_OFFSET


def position_versions(positions: pa.Table, revision: int) -> list[pa.Array]:
    """The versions of each vehicle's position and status."""
    as_of = positions["as_of"]
    as_of = pc.coalesce(as_of, positions["time"]) if as_of.null_count else as_of
    return [versions(as_of, _revisions(positions, revision)), status_versions(positions, revision)]


def status_versions(rows: pa.Table, revision: int) -> pa.Array:
    return versions(rows["status_time"], _revisions(rows, revision))


def _revisions(rows: pa.Table, otherwise: int) -> int | pa.ChunkedArray:
    return rows["revision"] if "revision" in rows.schema.names else otherwise


def silence_versions(silent: pa.Table, revision: int) -> list[pa.Array]:
    """The versions of each vehicle's position and status, then the newest of each that its silence covers.

    The job forgets a vehicle that is long gone, and a store does not. So where a row has only one of
    the two times, that time is the limit for both.
    """
    time, status_time = silent["time"], silent["status_time"]
    columns = time, status_time, pc.coalesce(time, status_time), pc.coalesce(status_time, time)
    return [versions(times, revision) for times in columns]
