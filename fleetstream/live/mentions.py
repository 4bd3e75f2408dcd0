"""Which vehicles a rejected row tells of. What could not be read is no vehicle's, but its text has ids."""

import re

import msgspec
import numpy as np
import pyarrow as pa

from fleetstream.rules.arrays import Ints

_VALUE = r'"\s*:\s*(?:"((?:[^"\\]|\\.)*+)|([^\s",}\]]+))'
_VEHICLE = re.compile(r'"(?i:(?:vehicle|device|unique)_?id|driverId|vehicle|device|imei|ident)' + _VALUE)
_PLAIN_ID = re.compile(r'"(?i:id)' + _VALUE)  # beside one of those, it is the message's


def mentions(rejected: pa.Table) -> tuple[Ints, pa.ChunkedArray]:
    """Pairs of a row and an id. A broken list of fixes may name many."""
    rows, named = np.arange(len(rejected)), rejected["vehicle_id"]
    if not named.null_count:
        return rows, named
    nameless = np.flatnonzero(named.is_null().to_numpy())
    found = [_ids_in(text or "") for text in rejected["raw"].take(nameless).to_pylist()]
    more = pa.array([name for names in found for name in names], pa.string())
    its_rows = np.repeat(nameless, list(map(len, found)))
    return np.concatenate([rows, its_rows]), pa.chunked_array([*named.chunks, more])


def _ids_in(text: str) -> set[str]:
    return {bare or _unescaped(quoted) for quoted, bare in _VEHICLE.findall(text) or _PLAIN_ID.findall(text)}


def _unescaped(quoted: str) -> str:
    try:
        return msgspec.json.decode(f'"{quoted}"', type=str)
    except msgspec.DecodeError:
        return quoted
