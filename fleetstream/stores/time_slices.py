"""Puts any number of rows in slices of time, in bounded memory."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.packing import pack, unpack
from fleetstream.rules.arrays import FOREVER, millis_of

SLICE_ROWS = 400_000


class TimeSlicer:
    """What fits in one slice stays in memory. More is written out in sorted blocks, and merged."""

    def __init__(self, schema: pa.Schema, slice_rows: int = SLICE_ROWS, by: str = "time") -> None:
        """`by` may be any column of times or whole numbers."""
        self._schema, self._slice_rows, self._by = schema, slice_rows, by
        self._buffer: list[pa.Table] = []
        self._buffered = 0
        self._file: IO[bytes] | None = None
        self._blocks: list[tuple[int, int, int]] = []  # first time, offset, length
        self._vehicle_ids = pa.array([], pa.string())

    def add(self, rows: pa.Table) -> None:
        self._buffer.append(rows)
        self._buffered += len(rows)
        if self._buffered > self._slice_rows:
            self._spill()

    def vehicle_ids(self) -> pa.Array:
        chunks = [chunk for table in self._buffer for chunk in table["vehicle_id"].chunks]
        return pc.unique(pa.chunked_array([self._vehicle_ids, *chunks]))

    def slices(self) -> Iterator[pa.Table]:
        """Rows of one time are in one slice."""
        if self._file is None:
            yield self._drained()
            return
        self._spill()
        self._blocks.sort()
        next_times = [first_time for first_time, _, _ in self._blocks[1:]] + [FOREVER]
        loaded = 0
        with self._file as file:
            for (_, offset, length), next_time in zip(self._blocks, next_times, strict=True):
                file.seek(offset)
                self._buffer.append(unpack(file.read(length), self._schema))
                loaded += len(self._buffer[-1])
                if loaded >= self._slice_rows or next_time == FOREVER:
                    rows, loaded = self._drained(), 0
                    complete = millis_of(rows[self._by]) < next_time
                    self._buffer.append(rows.filter(~complete))
                    rows = rows.filter(complete)
                    yield rows

    def _drained(self) -> pa.Table:
        tables, self._buffer, self._buffered = self._buffer, [], 0
        return pa.concat_tables(tables or [self._schema.empty_table()]).combine_chunks()

    def _spill(self) -> None:
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (closed by `slices`)
        self._vehicle_ids = self.vehicle_ids()
        rows = self._drained()
        time = millis_of(rows[self._by])
        order, block_rows = np.argsort(time), max(1, self._slice_rows // 64)
        for start in range(0, len(rows), block_rows):
            block = pack(rows.take(order[start : start + block_rows]))
            self._blocks.append((int(time[order[start]]), self._file.tell(), len(block)))
            self._file.write(block)
