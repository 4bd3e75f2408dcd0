"""A text file as blocks of whole lines. A line ends with LF, CRLF or CR."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.sources import limits
from fleetstream.sources.guessing import parts

_LF, _CR = 10, 13
_LINE_END = re.compile(rb"\r\n?|\n")
_SCAN_BYTES = 256 * 1024  # stays in the processor's cache

Boundary = Callable[[BinaryIO, int], int]


def next_line(file: BinaryIO, offset: int) -> int:
    """Where the line after the one at `offset` starts, or the end of the file."""
    step = 4096
    while True:
        file.seek(offset)
        chunk = file.read(step + 1)
        if (end := _LINE_END.search(chunk)) and end.start() < step:
            return offset + end.end()
        if len(chunk) <= step:
            return offset + len(chunk)
        offset, step = offset + step, _SCAN_BYTES


@dataclass(frozen=True)
class Stretch:
    """Whole rows of a file, from byte `start` up to byte `end`."""

    path: Path
    start: int
    end: int
    first_line: int

    @property
    def size(self) -> int:
        return self.end - self.start

    def split(self, boundary: Boundary = next_line) -> list["Stretch"]:
        count = -(-self.size // parts.SPLIT_BYTES)
        pieces, start, line = [], self.start, self.first_line
        with self.path.open("rb") as file:
            for number in range(1, count):
                end = boundary(file, max(start, self.start + self.size * number // count))
                if end >= self.end:
                    break
                pieces.append(Stretch(self.path, start, end, line))
                start, line = end, line + _count_lines(file, start, end)
        return [*pieces, Stretch(self.path, start, self.end, line)]

    def samples(self, boundary: Boundary = next_line) -> list["Stretch"]:
        """The start, the end and places between. Only the first has true line numbers."""
        if self.size <= parts.SAMPLE_BYTES * parts.SAMPLE_PLACES:
            return [self]
        step = (self.size - parts.SAMPLE_BYTES) // (parts.SAMPLE_PLACES - 1)
        pieces, end = [], self.start
        with self.path.open("rb") as file:
            for place in range(parts.SAMPLE_PLACES):
                start = max(end, boundary(file, self.start + place * step)) if place else self.start
                if start < self.end:
                    # A large fleet's file must be read some way before a vehicle comes up again.
                    size = parts.SAMPLE_BYTES if place else min(self.size // 32, parts.BLOCK_BYTES // 2)
                    end = min(self.end, boundary(file, start + max(size, parts.SAMPLE_BYTES)))
                    pieces.append(Stretch(self.path, start, end, self.first_line))
        return pieces

    def blocks(self, boundary: Boundary = next_line) -> Iterator[bytes]:
        return (block for _, block in self.blocks_with_offsets(boundary))

    def blocks_with_offsets(self, boundary: Boundary = next_line) -> Iterator[tuple[int, bytes]]:
        """A line over the limit is cut short, and is still over the limit."""
        start, most = self.start, parts.BLOCK_BYTES + limits.RECORD_BYTES + 3
        with self.path.open("rb") as file:
            while start < self.end:
                end = start + parts.BLOCK_BYTES
                end = self.end if end >= self.end else min(self.end, boundary(file, end))
                file.seek(start)
                yield start, file.read(min(end - start, most))
                start = end


def line_starts(block: bytes) -> npt.NDArray[np.int32]:
    """The offset of each line, and then the size of the block."""
    ends = np.flatnonzero(_line_ends(block)) + 1
    unended = [len(block)] if block and block[-1] not in (_LF, _CR) else []
    return np.concatenate([[0], ends, unended], dtype=np.int32, casting="unsafe")


def lines_of(block: bytes, starts: npt.NDArray[np.int32]) -> pa.Array:
    """The lines without their ends, as strings that are not checked to be UTF-8."""
    whole = pa.Array.from_buffers(
        pa.string(), len(starts) - 1, [None, pa.py_buffer(starts), pa.py_buffer(block)]
    )
    return pc.ascii_rtrim(whole, "\r\n")


def _line_ends(block: bytes) -> npt.NDArray[np.bool_]:
    data = np.frombuffer(block, np.uint8)
    ends: npt.NDArray[np.bool_] = data == _LF
    if b"\r" in block:
        lone = data == _CR
        lone[:-1] &= ~ends[1:]
        ends |= lone
    return ends


def _count_lines(file: BinaryIO, start: int, end: int) -> int:
    file.seek(start)
    count, after_cr = 0, False
    while start < end and (chunk := file.read(min(_SCAN_BYTES, end - start))):
        count += int(np.count_nonzero(_line_ends(chunk))) - (after_cr and chunk[0] == _LF)
        start, after_cr = start + len(chunk), chunk[-1] == _CR
    return count
