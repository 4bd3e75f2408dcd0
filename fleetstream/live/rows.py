"""Rows by their keys: which are the same, which changed, and which are gone."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.live.outputs import ROWS
from fleetstream.rules.arrays import Ints, Mask, bytes_and_bounds, changes, millis_of, order_by, taken

_ODD_NUMBER = 0x1E3779B97F4A7C15


def keys_of(name: str, rows: pa.Table) -> pa.ChunkedArray:
    """Each key has at most one part that is free text, so joining them is unambiguous."""
    parts = [rows[column] for column in ROWS[name].key]
    parts = [
        part if pa.types.is_string(part.type) else part.cast(pa.int64()).cast(pa.string()) for part in parts
    ]
    return pc.binary_join_element_wise(*parts, "/", null_handling="replace")


def last_of_each_key(name: str, rows: pa.Table) -> pa.Table:
    columns = [rows[column] for column in ROWS[name].key]
    if len(rows) < 2 or not _may_repeat(columns):
        return rows
    parts = list(map(_numbered, columns))
    order = order_by(*parts) if len(parts) == 2 else np.lexsort(parts)
    first = np.logical_or.reduce([changes(part[order]) for part in parts])
    return rows if first.all() else taken(rows, np.sort(np.maximum.reduceat(order, np.flatnonzero(first))))


def _may_repeat(key: list[pa.ChunkedArray]) -> bool:
    """Mostly none does, and numbers show that several times as fast as text."""
    if len(key) == 1:
        return len(key[0].unique()) < len(key[0])
    if any(part.null_count for part in key):
        return True
    mixed = np.zeros(len(key[0]), np.int64)
    for part in key:
        mixed = mixed * _ODD_NUMBER + (
            _last_bytes(part) if pa.types.is_string(part.type) else millis_of(part)
        )
    return not changes(np.sort(mixed)).all()


def _last_bytes(texts: pa.ChunkedArray) -> Ints:
    """Up to eight, as a number."""
    text, bounds = bytes_and_bounds(texts)
    padded = np.concatenate([np.zeros(8, np.uint8), text[bounds[0] : bounds[-1]]])
    eights = np.ndarray(len(padded) - 7, "<i8", padded, strides=(1,))[bounds[1:] - bounds[0]]
    numbers: Ints = eights >> np.maximum(8 - np.diff(bounds), 0) * 8
    return numbers * (np.diff(bounds) > 0)


def _numbered(part: pa.ChunkedArray) -> Ints:
    if not pa.types.is_string(part.type):
        return millis_of(part)
    numbers: Ints = part.combine_chunks().dictionary_encode("encode").indices.to_numpy()
    return numbers.astype(np.int64)


def find(name: str, rows: pa.Table, among: pa.Table) -> Ints:
    """Where each row's key is in `among`, or -1."""
    if not len(rows) or not len(among):
        return np.full(len(rows), -1)
    found: Ints = pc.index_in(keys_of(name, rows), keys_of(name, among)).fill_null(-1).to_numpy()
    return found


def absent(name: str, rows: pa.Table, among: pa.Table) -> pa.Table:
    return rows.filter(find(name, rows, among) < 0) if len(rows) else rows


def differing(name: str, rows: pa.Table, old: pa.Table) -> pa.Table:
    """The rows that `old` does not have just as they are."""
    match = find(name, rows, old)
    paired = np.flatnonzero(match >= 0)
    if not len(paired):
        return rows
    ours, theirs = rows.take(paired), old.take(match[paired])
    same = np.zeros(len(rows), dtype=bool)
    same[paired] = np.logical_and.reduce(
        [_equal(ours[column], theirs[column]) for column in rows.schema.names]
    )
    return rows.filter(~same)


def _equal(a: pa.ChunkedArray, b: pa.ChunkedArray) -> Mask:
    if a.null_count == b.null_count == len(a):
        return np.ones(len(a), dtype=bool)
    if pa.types.is_list(a.type):
        a, b = pc.binary_join(a, "\0"), pc.binary_join(b, "\0")
    equal: Mask = pc.coalesce(pc.equal(a, b), pc.and_(a.is_null(), b.is_null())).to_numpy()
    return equal


def versioned(parts: Sequence[tuple[pa.Table, bool]], revision: int) -> pa.Table:
    """Joins tables, each with whether its rows are retracted, and adds the columns of VERSION."""
    tables, retracted = zip(*parts, strict=True)
    rows = pa.concat_tables(tables).combine_chunks()
    rows = rows.append_column("revision", [np.full(len(rows), revision)])
    return rows.append_column("retracted", [np.repeat(retracted, list(map(len, tables)))])


def revision_of(rows: Mapping[str, pa.Table]) -> int:
    """Of rows that were drained together."""
    revision: int = next(iter(rows.values()))["revision"][0].as_py()
    return revision


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Rows from before a metric was added have null for it."""
    columns = [rows[f.name] if f.name in rows.schema.names else pa.nulls(len(rows), f.type) for f in schema]
    return pa.table(columns, schema=schema)
