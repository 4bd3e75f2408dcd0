"""JSON text, made a column at a time."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NEED_NO_ESCAPE = bytes(byte for byte in range(32, 256) if byte not in b'"\\')
_NULL_IF_ANY, _NULL_AS_JSON = pc.JoinOptions(), pc.JoinOptions("replace", "null")
_TO_TEXT = pc.CastOptions(pa.string())


class Json(NamedTuple):
    """A column whose values are JSON already."""

    texts: pa.Array


Member = tuple[str, pa.Array | pa.ChunkedArray | Json]


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def joined(*parts: pa.Array | str) -> pa.Array:
    """Null where any part is."""
    return _joined(parts, _NULL_IF_ANY)


def listed(texts: pa.Array) -> list[Any]:
    """`to_pylist` for text or bytes, several times as fast."""
    values: list[Any] = flat(texts).to_numpy(zero_copy_only=False).tolist()
    return values


def millis(times: pa.Array | pa.ChunkedArray) -> pa.Array:
    return flat(times).view(pa.int64())


def plain_times(times: pa.Array | pa.ChunkedArray) -> pa.Array:
    """As 2025-01-06 08:00:00.000, in UTC."""
    return as_text(flat(times).view(pa.timestamp("ms")))


def iso_times(times: pa.Array | pa.ChunkedArray) -> pa.Array:
    return joined(pc.binary_replace_slice(plain_times(times), 10, 11, "T"), "Z")


def as_text(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.call_function("cast", [flat(values)], _TO_TEXT)


def json_values(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Null stays null, and so does a number that JSON cannot hold."""
    before, values, after = _in_parts(flat(column))
    return joined(before, values, after) if before else values


def json_objects(members: Iterable[Member], nulls: bool, rest: pa.Array | str = "") -> pa.Array:
    """From names and columns. A null is written only if `nulls`, or if it is the first member.

    `rest` is more members, each after a comma.
    """
    # Each call into Arrow costs as much as hundreds of rows, so all that can waits for the last.
    parts: list[pa.Array | str] = []
    text = ""
    for name, column in members:
        key = f"{',' if parts or text else '{'}{msgspec.json.encode(name).decode()}:"
        before, values, after = (
            ("", column.texts, "") if isinstance(column, Json) else _in_parts(flat(column))
        )
        if not values.null_count:
            parts, text = [*parts, text + key + before, values], after
        elif nulls or key[0] == "{":
            if parts and values.null_count == len(values):
                text += f"{key}null"
            else:
                parts, text = [*parts, text + key, joined(before, values, after) if before else values], ""
        elif values.null_count < len(values):
            parts, text = [*parts, text, joined(key + before, values, after).fill_null("")], ""
    return _joined([*parts, text, rest, "}"], _NULL_AS_JSON)


def json_rows(rows: pa.Table, *first: Member) -> list[bytes]:
    """Every column. Times are ISO, and `attributes` is an object."""
    members = [
        # A user's metric may have any name in small letters.
        (name, Json(flat(column)) if name == "attributes" and pa.types.is_string(column.type) else column)
        for name, column in zip(rows.column_names, rows.columns, strict=True)
    ]
    return listed(json_objects([*first, *members], nulls=True).view(pa.binary()))


def _in_parts(column: pa.Array) -> tuple[str, pa.Array, str]:
    """The JSON of each value, between what all begin and end with."""
    kind = column.type
    if column.null_count == len(column):
        return "", pa.nulls(len(column), pa.string()), ""
    if pa.types.is_timestamp(kind):
        return '"', pc.binary_replace_slice(plain_times(column), 10, 11, "T"), 'Z"'
    if pa.types.is_string(kind):
        data = column.buffers()[2]
        if data is None or not data.to_pybytes().translate(None, _NEED_NO_ESCAPE):
            return '"', column, '"'
        encoded = [None if text is None else msgspec.json.encode(text) for text in listed(column)]
        return "", pa.array(encoded, pa.binary()).view(pa.string()), ""
    if pa.types.is_list(kind):
        items = json_values(column.values).fill_null("null")
        lists = pc.binary_join(pa.ListArray.from_arrays(column.offsets, items), ",")
        return "[", pc.if_else(column.is_valid(), lists, None), "]"
    if pa.types.is_floating(kind):
        finite = np.isfinite(column.to_numpy(zero_copy_only=False))
        if np.count_nonzero(finite) + column.null_count < len(column):
            column = pc.if_else(finite, column, None)
    return "", as_text(column), ""


def _joined(parts: Iterable[pa.Array | str], options: pc.JoinOptions) -> pa.Array:
    arguments = [_scalar(part) if isinstance(part, str) else part for part in (*parts, "")]
    return pc.call_function("binary_join_element_wise", arguments, options)


@lru_cache(maxsize=256)
def _scalar(text: str) -> pa.Scalar:
    """Arrow is slow to make one."""
    return pa.scalar(text, pa.string())
