"""The rows on their way from the telemetry job to the fan-out job: capped Redis streams of Arrow batches.

Each subtask of the fan-out job has a stream, its lane. A vehicle's rows keep to one lane, and all events
to the first, so both stay in order. A layout is a set of lanes: `1` is STREAM alone, and `<lanes>:<name>`
is any other. After a rescale the former layout is emptied before the current one is read.
"""

import secrets
import zlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fleetstream.encoding.json_columns import listed
from fleetstream.encoding.packing import pack, unpack
from fleetstream.errors import UserError
from fleetstream.live.outputs import EVENTS
from fleetstream.subscriptions.caches import FORMAT_VERSION
from fleetstream.subscriptions.keyspace import OWN, Keyspace

STREAM = f"{OWN}rows"
COUNTS = f"{OWN}counts"  # the rows that are `waiting` in each lane, and those dropped for each cause
_LAYOUTS = f"{OWN}layouts"  # the `current` one, and the `former` while it has rows
CAUSES = ("not_passed_on", "overflow", "expired", "undeliverable")
MOST_ENTRIES, ENTRY_BYTES = 1000, 128 * 1024
_KEEP_MS = 60_000
_UNDIVIDED = "1"


class Entry(NamedTuple):
    id: bytes
    fields: dict[bytes, bytes]


class Backlog:
    """An entry stays until it is delivered, so the next fan-out job has what a crashed one had in hand."""

    def __init__(self, keyspace: Keyspace) -> None:
        self._keyspace, self._layout = keyspace, _UNDIVIDED
        self._script = keyspace.script("backlog.lua", STREAM, COUNTS, _LAYOUTS)

    def append(self, tables: Mapping[str, pa.Table]) -> bool:
        """Returns False if a lane is full, so that its oldest rows are dropped."""
        while True:
            entries = _arguments(tables, lanes=int((tried := self._layout).partition(":")[0]))
            current, excess = self._script("append", tried, _KEEP_MS, *entries)
            self._layout = current.decode()
            if self._layout == tried:
                return not excess

    def streams_of(self, subtask: int, parallelism: int) -> list[str]:
        """The keys to deliver from for now. It asks writers for a lane for each subtask."""
        layout = _UNDIVIDED if parallelism == 1 else f"{parallelism}:{secrets.token_hex(4)}"
        lanes, are_former = self._script("divide", layout)
        own = [lane.decode() for lane in lanes[subtask::parallelism]]
        if subtask == 0 and parallelism > 1 and not are_former:
            own.append("")  # a live job of an earlier release knows no other
        return [self._keyspace.key(STREAM + lane) for lane in own]

    def remove(self, stream: str, entries: Sequence[Entry], delivered: bool) -> None:
        lane = stream.removeprefix(self._keyspace.key(STREAM))
        counted = chain(*((entry.id, entry.fields.get(b"count", 0)) for entry in entries))
        self._script("remove", lane, "" if delivered else "undeliverable", *counted)

    def count_dropped(self, cause: str, rows: int) -> None:
        self._keyspace.redis.hincrby(self._keyspace.key(COUNTS), cause, rows)

    def dropped(self) -> dict[str, int]:
        """Rows by cause, since Redis was last empty."""
        counts = self._script("counts")
        found = dict(zip(counts[::2], counts[1::2], strict=True))
        return {cause: int(found.get(cause.encode(), 0)) for cause in CAUSES}


def entries_of(table: str, rows: pa.Table) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number of rows and the fields of each."""
    head = {"format": FORMAT_VERSION, "table": table, "schema": rows.schema.serialize().to_pybytes()}
    return ((count, head | {"rows": packed}) for count, packed in _packed(rows))


def by_table(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """In groups that `rows_of` takes."""

    def layout(entry: Entry) -> tuple[bytes, ...]:
        return tuple(entry.fields.get(name, b"") for name in (b"table", b"schema", b"format"))

    return (list(group) for _, group in groupby(sorted(entries, key=lambda e: layout(e)[0]), layout))


def rows_of(entries: Sequence[Entry]) -> tuple[str, pa.Table]:
    first = entries[0].fields
    if int(first[b"format"]) > FORMAT_VERSION:
        raise UserError(f"the rows have a newer format than {FORMAT_VERSION}: upgrade fleetstream here")
    schema = pa.ipc.read_schema(pa.py_buffer(first[b"schema"]))
    parts = [unpack(entry.fields[b"rows"], schema) for entry in entries]
    return first[b"table"].decode(), pa.concat_tables(parts).combine_chunks()


def _arguments(tables: Mapping[str, pa.Table], lanes: int) -> Iterator[Any]:
    for name, rows in tables.items():
        for lane, its_rows in [(0, rows)] if lanes == 1 or name in EVENTS else _by_vehicle(rows, lanes):
            for count, fields in entries_of(name, its_rows):
                # A row too large for an entry takes the room of several.
                room = max(1, MOST_ENTRIES * ENTRY_BYTES // max(len(fields["rows"]), ENTRY_BYTES))
                yield from (lane, room, count, *chain(*fields.items()))


def _by_vehicle(rows: pa.Table, lanes: int) -> Iterator[tuple[int, pa.Table]]:
    vehicles = rows["vehicle_id"].combine_chunks().dictionary_encode()
    hashes = np.array([zlib.crc32(name.encode()) for name in listed(vehicles.dictionary)], np.int64)
    lane_of_row = hashes[vehicles.indices.to_numpy()] % lanes
    return ((lane, rows.filter(lane_of_row == lane)) for lane in np.unique(lane_of_row).tolist())


def _packed(rows: pa.Table) -> Iterator[tuple[int, bytes]]:
    step = max(1, len(rows) * 2 * ENTRY_BYTES // max(rows.nbytes, 1))  # packing about halves them
    for start in range(0, len(rows), step):
        part = rows.slice(start, step)
        if len(packed := pack(part)) <= ENTRY_BYTES or len(part) == 1:
            yield len(part), packed
        else:
            yield from _packed(part.slice(0, len(part) // 2))
            yield from _packed(part.slice(len(part) // 2))
