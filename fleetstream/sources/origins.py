"""Where rows came from, by reference.

A row's text and its file's name are two thirds of its bytes, and only the few rows that are set aside need
them. So a file goes by its number, and text that stands in the file as it is by its offset there.
"""

import mmap
import os
from bisect import bisect_left
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.errors import UserError
from fleetstream.rules.arrays import Ints
from fleetstream.rules.schema import REJECTED, REPORTED
from fleetstream.sources.files import RAW_OFFSET, Split, blaming

_RAW_BYTES = "raw_bytes"
FIX_BY_REFERENCE = pa.schema(
    [
        *REPORTED,
        *(("source", pa.int32()), ("position", pa.int64()), ("raw", pa.string())),
        *((RAW_OFFSET, pa.int64()), (_RAW_BYTES, pa.int32())),
    ]
)


class Origins:
    def __init__(self, splits: Iterable[Split]) -> None:
        # In the order of their names, since that settles which of two equal rows is the duplicate.
        self._files = sorted({_file_of(split) for split in splits})

    def by_reference(self, split: Split, fixes: pa.Table) -> pa.Table:
        """Takes fixes of one table from `read_with_offsets`."""
        columns = dict(zip(fixes.schema.names, fixes.columns, strict=True))
        columns["source"] = np.full(len(fixes), bisect_left(self._files, _file_of(split)), np.int32)
        columns[_RAW_BYTES] = pa.nulls(len(fixes), pa.int32())
        if not fixes[RAW_OFFSET].null_count:
            columns |= {_RAW_BYTES: pc.binary_length(fixes["raw"]), "raw": pa.nulls(len(fixes), pa.string())}
        return pa.table(columns, FIX_BY_REFERENCE)

    def spelt_out(self, rejected: pa.Table) -> pa.Table:
        """Takes rows by reference that were set aside, and gives them as REJECTED."""
        rejected = rejected.combine_chunks()
        files = rejected["source"].chunk(0).dictionary_encode()
        numbers, of_row = files.dictionary.to_pylist(), files.indices.to_numpy()
        in_file = rejected[RAW_OFFSET].is_valid().to_numpy()
        offsets, sizes = (rejected[name].fill_null(0).to_numpy() for name in (RAW_OFFSET, _RAW_BYTES))
        texts, place, count = [rejected["raw"].chunk(0)], np.arange(len(rejected)), len(rejected)
        for nth, number in enumerate(numbers):
            if len(rows := np.flatnonzero(in_file & (of_row == nth))):
                source, path = self._files[number]
                with blaming(source):
                    texts.append(_texts_at(path, offsets[rows], sizes[rows]))
                place[rows], count = count + np.arange(len(rows)), count + len(rows)
        spelt = {
            "source": pa.array([self._files[number][0] for number in numbers]).take(files.indices),
            "raw": pa.concat_arrays(texts).take(place),
        }
        return pa.table([spelt.get(name, rejected[name]) for name in REJECTED.names], REJECTED)


def _file_of(split: Split) -> tuple[str, Path]:
    return split.source, split.path_of_offsets or Path()


def _texts_at(path: Path, offsets: Ints, sizes: Ints) -> pa.Array:
    changed = UserError("it was cut short or rewritten during the run")
    with path.open("rb") as file:
        size, ends = file.seek(0, os.SEEK_END), offsets + sizes
        if ends.max() > size:
            raise changed
        with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as data:
            texts = [data[at:end] for at, end in zip(offsets.tolist(), ends.tolist(), strict=True)]
    try:
        return pa.array(texts, pa.binary()).cast(pa.string())
    except pa.ArrowInvalid:
        raise changed from None
