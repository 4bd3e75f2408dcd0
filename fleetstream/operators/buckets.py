"""Flink keys by a bucket of vehicles, not by vehicle, so that only batches cross into Python."""

import zlib
from collections.abc import Iterator
from functools import cache
from itertools import count

import numpy as np
import pyarrow as pa

from fleetstream.rules.arrays import Column, Ints, bytes_and_bounds, taken
from fleetstream.rules.compiled import kernel

# Flink's key groups. Stored state depends on this number and on both hashes below.
MAX_PARALLELISM = 128
_ROW_HASH = 62  # PyFlink wraps a key in a Row, whose hash is this much more than its one integer
_CRC_STEPS = np.array([zlib.crc32(bytes([byte]), 0xFFFFFFFF) ^ 0xFFFFFFFF for byte in range(256)])


def bucket_of(vehicle_id: str, buckets: int) -> int:
    return zlib.crc32(vehicle_id.encode()) % buckets


def buckets_of(vehicle_ids: pa.ChunkedArray, buckets: int) -> Ints:
    """A row with no vehicle goes where the empty id would."""
    text, bounds = bytes_and_bounds(vehicle_ids.fill_null("") if vehicle_ids.null_count else vehicle_ids)
    _find_buckets(text, bounds, buckets, found := np.empty(len(vehicle_ids), np.int64))
    return found


@kernel
def _find_buckets(text: Column, bounds: Ints, buckets: int, found: Ints) -> None:
    for row in range(len(found)):
        crc = 0xFFFFFFFF
        for at in range(bounds[row], bounds[row + 1]):
            crc = _CRC_STEPS[(crc ^ text[at]) & 0xFF] ^ crc >> 8
        found[row] = (crc ^ 0xFFFFFFFF) % buckets


def warm_up_routing() -> None:
    buckets_of(pa.chunked_array([["a"]]), 1)


def by_bucket(table: pa.Table, buckets: int) -> Iterator[tuple[int, pa.Table]]:
    if not len(table):
        return
    if buckets == 1:
        yield 0, table
        return
    bucket = buckets_of(table["vehicle_id"], buckets).astype(np.uint8)
    table, start = taken(table, np.argsort(bucket, kind="stable")), 0
    for number, size in enumerate(np.bincount(bucket).tolist()):
        if size:
            yield number, table.slice(start, size)
        start += size


@cache
def flink_keys(buckets: int) -> list[int]:
    """A key for each bucket, chosen so that Flink's own hash spreads the buckets evenly over subtasks."""
    return [
        next(key for key in count() if _key_group(key) == (2 * bucket + 1) * MAX_PARALLELISM // (2 * buckets))
        for bucket in range(buckets)
    ]


def _key_group(key: int) -> int:
    """As Flink assigns key groups: MurmurHash3 of the key's Java hash, made positive."""

    def times(value: int, factor: int) -> int:
        return value * factor & 0xFFFFFFFF

    def rotated(value: int, bits: int) -> int:
        return (value << bits | value >> 32 - bits) & 0xFFFFFFFF

    code = times(rotated(times(key + _ROW_HASH, 0xCC9E2D51), 15), 0x1B873593)
    code = (rotated(code, 13) * 5 + 0xE6546B64 & 0xFFFFFFFF) ^ 4
    code = times(code ^ code >> 16, 0x85EBCA6B)
    code = times(code ^ code >> 13, 0xC2B2AE35)
    code ^= code >> 16
    return min(code, 2**32 - code) % MAX_PARALLELISM
