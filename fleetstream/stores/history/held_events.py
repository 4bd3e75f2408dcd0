"""Events that are in the history on a disk, and not yet in its Parquet files.

An event is told at once, and the history must have it first. A Parquet file for each batch's few events
would cost more than the rules do, so they are added to a log, which the next flush turns into files.
"""

import os
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
import pyarrow as pa

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live import state
from fleetstream.live.outputs import VERSION, WRITERS, row_schemas
from fleetstream.live.rows import revision_of
from fleetstream.rules.engine import Tables
from fleetstream.rules.schema import MINUTE_KEY

_FOLDER, _LENGTH = "_held", struct.Struct("<I")
_SCHEMAS = {name: pa.schema([*schema, *VERSION]) for name, schema in row_schemas(MINUTE_KEY).items()}


class HeldEvents:
    """Of one writer. Any call may be made again after an OSError."""

    def __init__(self, history: Path) -> None:
        self._folder = history / _FOLDER
        self._parts: list[Tables] = []
        self._logs: list[Path] = []
        self._size = 0  # of the whole records in the last log; 0 begins another

    def __bool__(self) -> bool:
        return bool(self._logs)

    def take_over(self, is_ours: Callable[[int], bool]) -> Iterator[None]:
        """Holds each log that a crash left of these writers in turn, for it to be written and cleared."""
        for log in sorted(self._folder.glob("*.log")):
            if log.stem.isdecimal() and is_ours(int(log.stem) % WRITERS):
                self._parts, self._logs = list(_records(log.read_bytes())), [log]
                yield

    def add(self, rows: Tables) -> None:
        record = state.encode({name: pack(table, compress=False) for name, table in rows.items()})
        if not self._size:
            self._folder.mkdir(exist_ok=True)
            self._logs.append(self._folder / f"{revision_of(rows)}.log")
        with self._logs[-1].open("r+b" if self._size else "wb") as log:
            log.seek(self._size)
            log.write(_LENGTH.pack(len(record)) + record)
            log.flush()
            os.fsync(log.fileno())
            self._size = log.tell()
        self._parts.append(rows)

    def before(self, rows: Tables) -> Tables:
        """`rows`, with all that is held in front of them."""
        parts = defaultdict(list)
        for tables in (*self._parts, rows):
            for name, table in tables.items():
                parts[name].append(table)
        return {name: pa.concat_tables(parts[name]) for name in _SCHEMAS if name in parts}

    def clear(self) -> None:
        """Once the files have them."""
        for log in self._logs:
            log.unlink(missing_ok=True)
        self._parts, self._logs, self._size = [], [], 0


def held_rows(history: Path, table: str) -> list[pa.Table]:
    """Of all writers, for a reader that cannot wait for the flush."""
    parts = []
    for log in sorted(Path(history, _FOLDER).glob("*.log")):
        with suppress(FileNotFoundError):  # the files have them now
            parts += [rows[table] for rows in _records(log.read_bytes()) if table in rows]
    return parts


def _records(log: bytes) -> Iterator[Tables]:
    """Nobody was told of one that a crash cut short. After a power cut its bytes may be zeros."""
    end = 0
    while (start := end + _LENGTH.size) <= len(log):
        end = start + _LENGTH.unpack_from(log, end)[0]
        try:
            packed = state.decode(log[start:end])
        except (msgspec.DecodeError, ValueError, TypeError, OSError):
            return
        yield {name: unpack(rows, _SCHEMAS[name]) for name, rows in packed.items()}
