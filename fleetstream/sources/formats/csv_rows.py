"""Delimited text as rows and columns. A broken row costs that row alone.

Arrow parses the rows that are well formed. The others are mended or given a fault here first, because
Arrow, like most parsers, would let one stray quote swallow every line after it.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO, NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fleetstream.sources import limits
from fleetstream.sources.columns.cells import text_bytes
from fleetstream.sources.formats.lines import line_starts, lines_of, next_line


class Rows(NamedTuple):
    columns: list[pa.Array]
    raw: pa.Array
    line: npt.NDArray[np.int64]  # within the block, from 0
    fault: pa.Array
    line_count: int
    start: npt.NDArray[np.int32]  # where in the block `raw` is


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    needed: int = 1  # a row may leave out the empty cells after this many

    def rows(self, block: bytes) -> Rows:
        """`block` is UTF-8 and holds whole rows. Lines with no value in them are not rows."""
        starts = line_starts(block)
        raw = lines_of(block, starts)
        count = len(raw)
        filled = pc.binary_length(pc.ascii_ltrim(raw, f' \t"\x1a\0{self.delimiter}')).to_numpy() > 0
        if b'"' not in block and filled.all() and np.diff(starts).max(initial=0) <= limits.RECORD_BYTES:
            try:
                no_faults = pa.nulls(count, pa.string())
                return Rows(self._parse(block), raw, np.arange(count), no_faults, count, starts[:-1])
            except pa.ArrowInvalid:
                pass  # Some row has too few or too many cells.

        irregular = filled & ~self._regular(raw, block)
        texts, mended, faults = [], [], []
        for line in np.flatnonzero(irregular).tolist():
            if not filled[line]:
                irregular[line] = False  # It is inside the row before.
                continue
            start, end = int(starts[line]), int(starts[line + 1])
            if (longer := self._multiline_end(block, start)) > end:
                end = longer
                filled[line + 1 : np.searchsorted(starts, np.int32(end))] = False
            text, row, fault = self._mend(block[start:end])
            texts.append(text)
            mended.append(row)
            faults.append(fault)
        regular, fault_column = raw, pa.nulls(count, pa.string())
        if texts:
            mask = pa.array(irregular)
            regular = pc.replace_with_mask(raw, mask, pa.array(mended, pa.string()))
            raw = pc.replace_with_mask(raw, mask, pa.array(texts, pa.string()))
            fault_column = pc.replace_with_mask(fault_column, mask, pa.array(faults, pa.string()))
        if not filled.all():
            regular, raw, fault_column = (
                column.filter(pa.array(filled)) for column in (regular, raw, fault_column)
            )
        columns = self._parse(text_bytes(pc.binary_join_element_wise(regular, "", "\n")))
        return Rows(columns, raw, np.flatnonzero(filled), fault_column, count, starts[:-1][filled])

    def boundary(self, file: BinaryIO, offset: int) -> int:
        """The first line start after `offset` that cannot be inside a quoted cell.

        A row of several lines has a limit, so looking that far back and ahead settles it.
        """
        cut = next_line(file, offset)
        while True:
            base = max(0, cut - limits.MULTILINE_ROW_BYTES - 1)
            file.seek(base)
            before = file.read(cut - base)
            if b'"' not in before:
                return cut
            window = before + file.read(limits.MULTILINE_ROW_BYTES)
            starts = line_starts(before)
            suspects = starts[:-1][~self._regular(lines_of(before, starts), before)].tolist()
            end = max((self._multiline_end(window, start) for start in suspects), default=0)
            if end <= len(before):
                return cut
            cut = next_line(file, base + end)

    def cells(self, row: str) -> list[str] | None:
        """The cells of one row, however many; None if a quote is left open."""
        if '"' not in row:
            return row.split(self.delimiter)
        found, at = [], 0
        while match := self._loose_cell.match(row, at):
            quoted, bare, more = match.groups()
            found.append(bare if quoted is None else re.sub(r'[\\"]"', '"', quoted))
            if not more:
                return found
            at = match.end()
        return None

    def _mend(self, data: bytes) -> tuple[str, str, str | None]:
        """A row's text, the same as a row that Arrow can parse, and its fault."""
        blank, row = self.delimiter * (self.width - 1), data.rstrip(b"\r\n")
        if len(row) > limits.RECORD_BYTES:
            text = row[: limits.REFUSED_RAW_BYTES].decode(errors="ignore")
            return text, blank, f"row is over {limits.size_text(limits.RECORD_BYTES)}"
        text = row.decode()
        cells = self.cells(text)
        if cells is None:
            return text, blank, "a quote is not closed"
        cut_off = len(cells) < self.width and row == data
        if cut_off or len(cells) < self.needed or any(map(str.strip, cells[self.width :])):
            return text, blank, f"{len(cells)} cells where {self.width} are expected"
        cells = cells[: self.width] + [""] * (self.width - len(cells))
        return text, self.delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells), None

    def _regular(self, lines: pa.Array, block: bytes) -> npt.NDArray[np.bool_]:
        lines = lines.view(pa.binary())
        if b'"' in block:
            mark = re.escape(self.delimiter)
            cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}]*)'
            fits = pc.match_substring_regex(lines, rf"^{cell}(?:{mark}{cell}){{{self.width - 1}}}$")
        else:
            fits = pc.equal(pc.count_substring(lines, self.delimiter), self.width - 1)
        fits = pc.and_(fits, pc.less_equal(pc.binary_length(lines), limits.RECORD_BYTES))
        return np.asarray(fits.to_numpy(zero_copy_only=False))

    def _multiline_end(self, block: bytes, start: int) -> int:
        match = self._whole_row.match(block, start, start + limits.MULTILINE_ROW_BYTES)
        return match.end() if match and match.end() < start + limits.MULTILINE_ROW_BYTES else 0

    def _parse(self, text: bytes) -> list[pa.Array]:
        if not text:
            return [pa.array([], pa.string())] * self.width
        names = [str(index) for index in range(self.width)]
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=b'"' in text, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]

    @cached_property
    def _whole_row(self) -> re.Pattern[bytes]:
        mark = re.escape(self.delimiter)
        cell = rf'(?: *+"(?:[^"]++|"")*+" *+|(?! *")[^{mark}\r\n]*+)'
        more = rf"(?:{mark}{cell}){{{self.needed - 1},{self.width - 1}}}"
        return re.compile(rf"{cell}{more}{mark}*+(?=[\r\n]|\Z)".encode())

    @cached_property
    def _loose_cell(self) -> re.Pattern[str]:
        """Allows padding around quotes, quotes that were not doubled, and quotes after a backslash."""
        mark = re.escape(self.delimiter)
        inside = rf'(?:[^"\\]++|\\"(?! *(?:{mark}|\Z))|\\|""|"(?! *(?:{mark}|\Z)))*+'
        return re.compile(rf'(?: *+"({inside})" *+|(?! *"[^"]*+\Z)([^{mark}]*+))(?:({mark})|\Z)')
