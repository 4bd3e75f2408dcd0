"""Delimited text files: finds the delimiter and the header, and reads stretches of rows."""

import codecs
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.errors import UserError
from fleetstream.rules.arrays import Ints
from fleetstream.settings.input import InputSettings
from fleetstream.sources import limits
from fleetstream.sources.columns import values
from fleetstream.sources.formats.csv_rows import Dialect
from fleetstream.sources.formats.lines import Stretch
from fleetstream.sources.guessing import names
from fleetstream.sources.guessing.encodings import as_utf8
from fleetstream.sources.guessing.headerless import roles_by_values
from fleetstream.sources.guessing.layout import Layout
from fleetstream.sources.guessing.parts import SAMPLE_BYTES, Opened
from fleetstream.sources.guessing.roles import NoColumns, Sample, find_layout, is_time, opened_table
from fleetstream.sources.guessing.times import TimeReader

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "pipes", ",": "commas", " ": "spaces"}
_UNIT_WORDS = {*values.UNIT_OF, "deg", "degrees", "utc", "m", "km", "s"}
_ESSENTIAL = ("vehicle", "time", "date", "lat", "lon", "position")
_TITLE_LINES = 100
_HEADER_LINES = 8  # that one header may take, with line breaks in its names


@dataclass(frozen=True)
class CsvPart:
    stretch: Stretch
    dialect: Dialect
    layout: Layout

    @property
    def weight(self) -> int:
        return self.stretch.size

    def read(self, times: TimeReader) -> Iterator[pa.Table]:
        return (table for table, _ in self.read_with_offsets(times))

    def read_with_offsets(self, times: TimeReader) -> Iterator[tuple[pa.Table, Ints | None]]:
        """With where in the file each row's text is, unless that had to be made UTF-8."""
        line = self.stretch.first_line
        for offset, block in self.stretch.blocks_with_offsets(self.dialect.boundary):
            rows = self.dialect.rows(text := as_utf8(block))
            if len(rows.raw):
                origin = {"position": pa.array(rows.line + line), "raw": rows.raw, "fault": rows.fault}
                offsets = rows.start.astype(np.int64) + offset if text is block else None
                yield self.layout.read(rows.columns, origin, times), offsets
            line += rows.line_count


@dataclass(frozen=True)
class _Start:
    delimiter: str
    header: list[str] | None
    width: int
    lines_before_rows: int


def open_csv(path: Path, file_name: str, settings: InputSettings) -> Opened:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(SAMPLE_BYTES)
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    mark = len(head) - sum(map(len, lines))
    if size > len(head) and len(lines) > 1:
        lines.pop()
    texts = [as_utf8(line).decode() for line in lines[: 3 * _TITLE_LINES]]
    start = _with_units_row(_find_start(texts, settings), texts)
    if start.width > limits.FIELDS:
        raise UserError(f"{start.width:,} columns are over the limit of {limits.FIELDS:,}")

    skipped = start.lines_before_rows
    body = Stretch(path, mark + sum(map(len, lines[:skipped])), size, skipped + 1)
    dialect = Dialect(start.delimiter, start.width)
    samples = body.samples(dialect.boundary)
    blocks = [as_utf8(block) for piece in samples for block in piece.blocks()]
    rows = dialect.rows(b"".join(blocks))
    columns = [column.filter(pc.is_null(rows.fault)) for column in rows.columns]
    sample = Sample(start.header or [""] * start.width, columns)
    chosen = names.chosen_columns(settings.columns)
    guessed, warnings = ({}, []) if start.header else roles_by_values(sample, chosen)
    layout = find_layout(sample, settings, file_name, guessed)

    # Some writers drop the empty cells at a row's end. In other files, a short row has lost something.
    short = pc.less(pc.count_substring(rows.raw, start.delimiter), start.width - 1)
    essential = 1 + max(layout.roles.get(role, 0) for role in _ESSENTIAL)
    dialect = replace(dialect, needed=essential if short.true_count * 100 >= len(short) else start.width)
    form = [_DELIMITERS[start.delimiter]] * (start.delimiter != ",") + ["no header"] * (not start.header)
    part = CsvPart(body, dialect, layout)
    opened = opened_table(
        [replace(part, stretch=piece) for piece in body.split(dialect.boundary)],
        [replace(part, stretch=piece) for piece in samples],
        form,
        layout,
    )
    opened.warnings += warnings
    if len(rows.raw) and not rows.fault.null_count:
        opened.doubt = f"no row fits the header: {rows.fault[0].as_py()} in {rows.raw[0].as_py()[:80]!r}"
    return opened


def _find_start(lines: list[str], settings: InputSettings) -> _Start:
    """The header is the line, above the first row of values, that names the most roles."""
    chosen = {names.simplified(name) for name in names.chosen_columns(settings.columns).values()}
    chosen = {name for name in chosen if name and not name.isdigit()}
    best, best_score = None, (1, 0)
    for number, line in enumerate(lines[:_TITLE_LINES]):
        splits = [(mark, *_row_at(lines, number, mark)) for mark in _DELIMITERS if mark in line]
        if any(_holds_values(cells) and mark != " " for mark, cells, _ in splits) and best:
            break
        for delimiter, cells, taken in splits:
            if delimiter == " " and (len(splits) > 1 or best):
                continue
            if _holds_values(cells) or len(cells) > 10 * limits.FIELDS:
                continue
            cells[0] = cells[0].lstrip("# ")
            roles = sum(bool(groups) for groups in names.candidates([(cell,) for cell in cells]).values())
            roles += sum(names.simplified(cell) in chosen for cell in cells)
            if len(cells) > 1 and roles > 1 and (roles, len(cells)) > best_score:
                best, best_score = _Start(delimiter, cells, len(cells), number + taken), (roles, len(cells))
    by_shape = None if best and best_score[0] > 2 else _start_by_shape(lines)
    if best and (not by_shape or (best.delimiter, best.width) == (by_shape.delimiter, by_shape.width)):
        return best
    if by_shape is None:
        first = next((line.strip() for line in lines if line.strip()), "")
        raise NoColumns(f"no columns found: it is not a table or a known format, and starts {first[:60]!r}")
    return by_shape


def _with_units_row(start: _Start, lines: list[str]) -> _Start:
    """Loggers put the units on a line under the names, and the speed's must not be missed."""
    if start.header is None or start.lines_before_rows >= len(lines):
        return start
    cells, taken = _row_at(lines, start.lines_before_rows, start.delimiter)
    units = [names.simplified(cell) for cell in cells]
    has_units = not _UNIT_WORDS.isdisjoint(units) or (not any(units) and "-" in "".join(cells))
    if len(cells) > start.width or any(map(str.isdigit, units)) or not has_units:
        return start
    header = list(start.header)
    for index, unit in enumerate(units):
        if (unit in values.UNIT_OF or unit in ("utc", "gmt")) and names.takes_unit(header[index], unit):
            header[index] += f" ({cells[index].strip('[]() ')})"
    return replace(start, header=header, lines_before_rows=start.lines_before_rows + taken)


def _start_by_shape(lines: list[str]) -> _Start | None:
    """With no known names: the delimiter under which most lines have one width."""
    found = []
    for preference, delimiter in enumerate(_DELIMITERS):
        rows = [Dialect(delimiter, 1).cells(line.rstrip("\r\n")) or [] for line in lines]
        widths = Counter(len(cells) for cells in rows if len(cells) > 2 and any(cells))
        for width, count in widths.most_common(1):
            if count * 2 >= sum(any(map(str.strip, cells)) for cells in rows):
                found.append(
                    (delimiter != " ", round(count / len(lines), 1), -preference, width, delimiter, rows)
                )
    if not found:
        return None
    *_, width, delimiter, rows = max(found)
    fitting = [number for number, cells in enumerate(rows) if len(cells) == width and any(cells)]
    first_row = next((number for number in fitting if _holds_values(rows[number])), None)
    above = [
        n for n in fitting if (first_row is None or n < first_row) and all(map(str.strip, rows[n][1:-1]))
    ]
    above = [n for n in above if not any(values.number(cell) for cell in rows[n])]
    if above:
        line = above[0] if first_row is None else above[-1]
        return _Start(delimiter, rows[line], width, line + 1)
    return _Start(delimiter, None, width, fitting[0])


def _row_at(lines: list[str], number: int, delimiter: str) -> tuple[list[str], int]:
    for taken in range(1, _HEADER_LINES + 1):
        text = "".join(lines[number : number + taken]).rstrip("\r\n")
        if (cells := Dialect(delimiter, 1).cells(text)) is not None:
            return cells, taken
    return [""], 1


def _holds_values(cells: list[str]) -> bool:
    """Two numbers with decimals, or one and a time: no header looks like that."""
    cells = cells[: limits.FIELDS]
    decimals = sum(bool(re.fullmatch(r"\s*[-+]?\d+[.,]\d+\s*[NSEW]?\s*", cell)) for cell in cells)
    return decimals >= 2 or (
        len(cells) > 3 and sum(values.number(c) is not None for c in cells) >= 2 and any(map(is_time, cells))
    )
