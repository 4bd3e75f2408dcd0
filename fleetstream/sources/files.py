"""Files as splits that any subtask can read. Whatever needs a view of a whole file is settled here, once."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path

import pyarrow as pa

from fleetstream.errors import UserError
from fleetstream.rules.schema import READING
from fleetstream.settings.input import InputSettings
from fleetstream.sources.columns.readings import with_column
from fleetstream.sources.formats.csv_files import CsvPart
from fleetstream.sources.formats.messages import check_settings
from fleetstream.sources.guessing.parts import Part
from fleetstream.sources.guessing.repeated_hour import Retiming, settle_repeated_hours
from fleetstream.sources.guessing.survey import Survey
from fleetstream.sources.guessing.times import TimeReader
from fleetstream.sources.guessing.vehicles import SharedIds, check_vehicle
from fleetstream.sources.paths import find_files

RAW_OFFSET = "raw_offset"
_SNAPSHOTS_SAMPLED = 20  # Files that hold one fix of each vehicle show movement only together.
_ROWS_TO_BE_SURE = 100  # A smaller file with no usable row is bad rows, and does not stop the others.


@dataclass(frozen=True)
class Split:
    source: str
    part: Part
    times: TimeReader
    retiming: Retiming

    @property
    def weight(self) -> int:
        """About the bytes that its rows take as CSV text."""
        return self.part.weight

    @property
    def path_of_offsets(self) -> Path | None:
        return self.part.stretch.path if isinstance(self.part, CsvPart) else None


@dataclass(frozen=True)
class Plan:
    sources: list[str] = field(default_factory=list)
    splits: list[Split] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def plan(paths: Sequence[str], settings: InputSettings, scratch: Path) -> Plan:
    """Splits may point into `scratch`, so it must outlive them."""
    check_settings(settings)
    files, passed_over = find_files(paths)
    planner = _Planner(settings, scratch)
    for path in passed_over:
        planner.warnings["not read, as it is not telemetry"].append(_shown(path))
    for path in files:
        planner.add(path)
    return planner.finish()


def read(split: Split) -> Iterator[pa.Table]:
    return (table.drop_columns(RAW_OFFSET) for table in read_with_offsets(split))


def read_with_offsets(split: Split) -> Iterator[pa.Table]:
    """With the column RAW_OFFSET: where in its file each row's text is. In a table, all have one or none."""
    part, times, row = split.part, replace(split.times, seen=Counter()), 0
    with blaming(split.source):
        found = (
            part.read_with_offsets(times)
            if isinstance(part, CsvPart)
            else zip(part.read(times), repeat(None))
        )
        for table, offsets in found:
            if len(table):
                named = with_column(table, "source", pa.repeat(split.source, len(table)))
                column = pa.nulls(len(table), pa.int64()) if offsets is None else pa.array(offsets)
                yield split.retiming.applied(named, row).append_column(RAW_OFFSET, column)
            row += len(table)


class _Planner:
    """Takes a file at a time and keeps no sample, so that memory does not follow the number of files."""

    def __init__(self, settings: InputSettings, scratch: Path) -> None:
        self._settings, self._scratch = settings, scratch
        self._plan = Plan()
        self._notes: dict[str, list[str]] = defaultdict(list)  # the sources that each line is about
        self.warnings: dict[str, list[str]] = defaultdict(list)
        self._date_orders: dict[tuple[str, ...], set[str]] = defaultdict(set)  # by what was guessed
        self._waiting: list[Survey] = []  # for another file to show the order of their dates
        self._snapshots: list[Survey] = []
        self._doubts: list[str] = []
        self._shared_ids = SharedIds()
        self._splits: dict[str, list[Split]] = {}  # by source
        self._has_usable_rows = False

    def add(self, path: Path) -> None:
        from fleetstream.sources.formats.detection import (
            open_file,  # Subtasks, which only read, do without it.
        )

        with blaming(_shown(path)):
            members = open_file(path, self._settings, self._scratch)
        for name, opened in members.items():
            source = f"{_shown(path)}[{name}]" if name else _shown(path)
            self._plan.sources.append(source)
            if opened.is_snapshot and len(self._snapshots) >= _SNAPSHOTS_SAMPLED:
                opened.samples = []
            with blaming(source):
                survey = Survey.of(source, opened, self._settings)
                if shown := survey.date_order_shown():
                    self._date_orders[tuple(opened.guesses)].add(shown)
            if survey.times.undecided_date and not shown and not self._settings.date_order:
                survey.sample = READING.empty_table()
                self._waiting.append(survey)
            else:
                self._settle(survey)

    def finish(self) -> Plan:
        for survey in self._waiting:
            self._settle(survey)
        for survey, why in self._shared_ids.parted():
            for sources in (*self._notes.values(), *self.warnings.values()):
                if survey.source in sources:
                    sources.remove(survey.source)
            self.warnings[why].append(survey.source)
            self._describe(survey)
        self._plan.splits.extend(split for splits in self._splits.values() for split in splits)
        if self._snapshots:
            together = pa.concat_tables([survey.sample for survey in self._snapshots])
            for warning in self._snapshots[0].warnings(together):
                self.warnings[warning] += [survey.source for survey in self._snapshots]
        if not self._has_usable_rows:
            raise UserError(
                self._doubts[0] if self._doubts else f"{_some(self._plan.sources)}: no rows to read"
            )
        for lines, about in ((self._plan.notes, self._notes), (self._plan.warnings, self.warnings)):
            lines += [_one_line(f"{_some(sources)}: {text}") for text, sources in about.items() if sources]
        return self._plan

    def _settle(self, survey: Survey) -> None:
        orders = self._date_orders[tuple(survey.opened.guesses)]
        with blaming(survey.source):
            survey.settle_date_order("dmy" if orders == {"dmy"} else "mdy" if orders == {"mdy"} else None)
            check_vehicle(survey)
        self._shared_ids.add(survey)
        self._describe(survey)

    def _describe(self, survey: Survey) -> None:
        opened, source = survey.opened, survey.source
        with blaming(source):
            doubt = survey.doubt()
            if doubt and len(survey.sample) >= _ROWS_TO_BE_SURE:
                raise UserError(doubt)
            retimings, warnings = [Retiming()] * len(opened.parts), list[str]()
            if survey.times.seen["local"] and self._settings.timezone:
                retimings, warnings = settle_repeated_hours(opened.parts, survey.times, survey.sample)
        self._splits[source] = [
            Split(source, part, survey.times, retiming)
            for part, retiming in zip(opened.parts, retimings, strict=True)
        ]
        if doubt:
            self._doubts.append(_one_line(f"{source}: {doubt}"))
            warnings.append(doubt)
        elif len(survey.sample) or opened.is_snapshot:
            self._has_usable_rows |= bool(len(survey.sample))
            # A snapshot that was not sampled is described as the first of them is.
            like = self._snapshots[0] if opened.is_snapshot and self._snapshots else survey
            self._notes[like.guesses()].append(source)
            if not opened.is_snapshot:
                warnings += survey.warnings(survey.sample)
            elif len(survey.sample):
                self._snapshots.append(survey)
        else:
            warnings.append("no rows to read")
        for warning in [*opened.warnings, *warnings]:
            self.warnings[warning].append(source)


@contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(_one_line(f"{source}: {error}")) from None
    except OSError as error:
        raise UserError(_one_line(f"{source}: {error.strerror or error}")) from None


def _shown(path: Path) -> str:
    return str(path).encode(errors="backslashreplace").decode()


def _some(sources: Sequence[str]) -> str:
    return " and ".join(sources) if len(sources) <= 2 else f"{sources[0]} and {len(sources) - 1:,} more"


def _one_line(text: str) -> str:
    """A file's own text can hold line breaks, and codes that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)
