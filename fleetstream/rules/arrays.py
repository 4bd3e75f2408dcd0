"""Small tools for numpy columns, and their conversion to and from Arrow."""

from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from fleetstream.rules.schema import TIME

Ints = NDArray[np.int64]
Reals = NDArray[np.float64]
Mask = NDArray[np.bool_]
Column = NDArray[Any]
Records = NDArray[Any]  # of a structured type

# Times before and after every real one, with room to subtract without overflow.
NEVER = -(2**61)
FOREVER = 2**61


def changes(values: Column) -> Mask:
    """True at the first value, and wherever a value differs from the one before."""
    changed = np.ones(len(values), dtype=bool)
    changed[1:] = values[1:] != values[:-1]
    return changed


def ends(starts: Mask) -> Mask:
    """From the first rows of groups to their last rows."""
    last = np.ones(len(starts), dtype=bool)
    last[:-1] = starts[1:]
    return last


def sizes(starts: Ints, end: int) -> Ints:
    """Of groups that follow each other, from their first rows."""
    counts = np.empty(len(starts), np.int64)
    counts[:-1], counts[-1:] = starts[1:], end
    counts -= starts
    return counts


def order_by(group: Ints, time: Ints) -> Ints:
    """The order by group, which is not negative, and then by time. Ties come in any order."""
    if len(time):
        earliest = int(time.min())
        width = int(time.max()) - earliest + 1
        # One key sorts several times faster than two, where both fit into it.
        if width * (int(group.max()) + 1) < 2**63:
            return np.argsort(group * width + (time - earliest))
    order: Ints = np.lexsort((time, group))
    return order


def expand(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """For ranges of integers: which range each member is in, and the members."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - (np.cumsum(counts) - counts))[owner]


def put(target: Column, rows: Ints | slice, values: Column) -> None:
    """`target[rows] = values`, but copying records whole, which is many times faster than by field."""
    if target.dtype.names:
        target, values = target.view(whole := _whole(target.itemsize)), values.view(whole)
    target[rows] = values


def copied(records: Records) -> Records:
    """Whole, as in `put`."""
    if not records.dtype.names:
        return records.copy()
    return records.view(_whole(records.itemsize)).copy().view(records.dtype)


@cache
def _whole(size: int) -> np.dtype[np.void]:
    return np.dtype((np.void, size))


def blank(**fields: tuple[DTypeLike, object]) -> Records:
    """One record, from each field's type and first value."""
    kinds = [(name, kind) for name, (kind, _) in fields.items()]
    return np.array(tuple(value for _, value in fields.values()), kinds)


def grown(values: Column, size: int) -> Column:
    """`with_room`, and zeros in it."""
    if (longer := with_room(values, size)) is not values:
        longer[len(values) :] = np.zeros((), values.dtype)
    return longer


def with_room(values: Column, size: int) -> Column:
    """At least `size` long. Doubling keeps the cost of a row constant; memory that is not set costs none."""
    if size <= len(values):
        return values
    longer = np.empty(max(size, 2 * len(values)), values.dtype)
    put(longer, slice(len(values)), values)
    return longer


def to_millionths(values: Reals) -> Reals:
    """Whole numbers add up exactly, so a sum does not depend on where the batches were cut."""
    millionths: Reals = values * 1e6
    return np.rint(millionths, out=millionths)


def ratio(total: Column, count: Column) -> Reals:
    """NaN where there is nothing to divide by."""
    quotient: Reals = np.divide(total, count, out=np.full(len(total), np.nan), where=count != 0)
    return quotient


def reals_of(column: pa.ChunkedArray) -> Reals:
    """Null becomes NaN."""
    values: Reals = column.to_numpy()
    return values


def millis_of(column: pa.ChunkedArray, null: int = NEVER) -> Ints:
    if isinstance(column, pa.ChunkedArray) and column.num_chunks == 1 and not column.null_count:
        as_they_are: Ints = column.chunk(0).view(pa.int64()).to_numpy()
        return as_they_are
    numbers = column.cast(pa.int64())
    values: Ints = (numbers.fill_null(null) if column.null_count else numbers).to_numpy()
    return values


def bytes_and_bounds(texts: pa.Array | pa.ChunkedArray) -> tuple[Column, Ints]:
    """Row n is from `bounds[n]` up to `bounds[n + 1]`."""
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.chunk(0) if texts.num_chunks == 1 else texts.combine_chunks()
    _, offsets, data = texts.buffers()
    text = np.frombuffer(data or b"", np.uint8)
    text.flags.writeable = False  # or a kernel is compiled for each case
    if not len(texts):
        return text, np.zeros(1, np.int64)
    return text, np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset).astype(np.int64)


def taken(table: pa.Table, rows: Ints) -> pa.Table:
    """`table.take(rows)`, with no work on empty columns: most fleets leave most of them so."""
    if not len(rows):
        return table.slice(0, 0)
    indices = pa.array(rows)
    return pa.Table.from_arrays([column_at(column, indices) for column in table.columns], schema=table.schema)


def column_at(column: pa.ChunkedArray, rows: pa.Array) -> pa.ChunkedArray | pa.Array:
    return pa.nulls(len(rows), column.type) if column.null_count == len(column) else column.take(rows)


def real_array(values: Reals) -> pa.Array:
    """NaN becomes null."""
    return pa.array(values, pa.float64(), from_pandas=True)


def time_array(millis: Ints) -> pa.Array:
    return pa.array(millis, pa.int64()).view(TIME)


def fixed_text_array(values: NDArray[np.bytes_]) -> pa.Array:
    """ASCII values that all fill their width, without a Python object for each."""
    offsets = np.arange(len(values) + 1, dtype=np.int32) * np.int32(values.dtype.itemsize)
    text = np.ascontiguousarray(values).view(np.uint8)
    return pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets), pa.py_buffer(text))
