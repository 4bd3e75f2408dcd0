"""The rows that a sink has not yet taken. They wait in state, a queue for each sink and bucket."""

from collections import defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

import msgspec
import pyarrow as pa

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live import state
from fleetstream.live.outputs import VERSION
from fleetstream.live.rows import last_of_each_key, revision_of
from fleetstream.live.state import Store
from fleetstream.rules.engine import Tables

_LIST = "backlogs"
_BATCHES_AT_ONCE = 200  # each is a call to the JVM, for which the job waits


class Extent(msgspec.Struct):
    name: str  # of the sink, as the user knows it
    first: int = 0
    end: int = 0
    size_bytes: int = 0
    oldest_revision: int = 0  # no row that waits is older
    skipped_from: int = 0  # the revision from which rows were left out, while that goes on


class Front(NamedTuple):
    """The first batches of a backlog."""

    batches: int
    last_revision: int


class Backlog:
    def __init__(self, store: Store, schemas: dict[str, pa.Schema], sink: str, extent: Extent) -> None:
        self._store, self._schemas, self._sink, self.extent = store, schemas, sink, extent
        self._sizes: dict[int, int] = {}  # of the batches that have been read or written
        # What to take out of the batches below some number, and the first that may still have any of it.
        self._removals: list[tuple[Callable[[Tables], Tables], int]] = []
        self._unswept = 0
        self.has_stale_front = False  # something was removed since the last `peek`

    def __len__(self) -> int:
        return self.extent.end - self.extent.first

    def append(self, rows: Tables) -> Front:
        """Returns the front that it would be by itself."""
        if not len(self):
            self.extent.oldest_revision, self.has_stale_front = revision_of(rows), False
        self._put(self.extent.end, rows)
        self.extent.end += 1
        return Front(1, revision_of(rows))

    def peek(self, about_rows: int) -> tuple[Tables, Front]:
        """Several batches as one, in which a row has only its last revision."""
        parts, count, front = defaultdict(list), 0, Front(0, self.extent.oldest_revision)
        self.has_stale_front = False
        while front.batches < min(len(self), _BATCHES_AT_ONCE) and count < about_rows:
            rows = self._without_removed(self.extent.first + front.batches)[0]
            for name, table in rows.items():
                parts[name].append(table)
                count += len(table)
            front = Front(front.batches + 1, revision_of(rows) if rows else front.last_revision)
        joined = {name: pa.concat_tables(tables).combine_chunks() for name, tables in parts.items()}
        return {name: last_of_each_key(name, rows) for name, rows in joined.items()}, front

    def remove(self, front: Front) -> None:
        for number in range(self.extent.first, self.extent.first + front.batches):
            self._store.delete_batch(f"{self._sink}/{number}")
            self.extent.size_bytes -= self._sizes.pop(number, 0)
        self.extent.first += front.batches
        self.extent.oldest_revision = front.last_revision

    def take_out(self, without: Callable[[Tables], Tables]) -> None:
        """`peek` follows at once, and the store as `sweep` gets to it."""
        if len(self):
            self._removals.append((without, self.extent.end))
            self._unswept, self.has_stale_front = self.extent.first, True

    def sweep(self, count: int) -> bool:
        """Returns whether there is more to do."""
        end = self._removals[-1][1] if self._removals else 0
        start = max(self._unswept, self.extent.first)
        self._unswept = min(start + count, end)
        for number in range(start, self._unswept):
            rows, has_changed = self._without_removed(number)
            if has_changed:
                self._put(number, rows)
        if self._unswept == end:
            self._removals.clear()
        return bool(self._removals)

    def _put(self, number: int, rows: Tables) -> None:
        batch = state.encode({name: pack(table, compress=False) for name, table in rows.items()})
        self._store.put_batch(f"{self._sink}/{number}", batch)
        self.extent.size_bytes += len(batch) - self._sizes.get(number, 0)
        self._sizes[number] = len(batch)

    def _without_removed(self, number: int) -> tuple[Tables, bool]:
        """Also whether the store has more."""
        if (batch := self._store.batch(key := f"{self._sink}/{number}")) is None:
            raise LookupError(f"the batch {key} is missing from the job's state")
        self._sizes[number] = len(batch)
        rows = stored = {n: unpack(packed, self._schemas[n]) for n, packed in state.decode(batch).items()}
        for without, end in self._removals:
            rows = without(rows) if number < end else rows
        has_changed = any(len(rows[name]) < len(table) for name, table in stored.items())
        return {name: table for name, table in rows.items() if len(table)}, has_changed


class Backlogs:
    def __init__(self, store: Store, schemas: dict[str, pa.Schema]) -> None:
        self._store = store
        self._schemas = {name: pa.schema([*schema, *VERSION]) for name, schema in schemas.items()}
        stored = [msgspec.convert(state.decode(entry), dict[str, Extent]) for entry in store.entries(_LIST)]
        self._extents: dict[str, Extent] = stored[-1] if stored else {}
        self._saved = self._to_save()
        self._open: dict[str, Backlog] = {}

    def of(self, sink: str, name: str) -> Backlog:
        extent = self._extents.setdefault(sink, Extent(name))
        extent.name = name
        return self._open.setdefault(sink, Backlog(self._store, self._schemas, sink, extent))

    def take_out(self, without: Callable[[Tables], Tables]) -> None:
        for backlog in self._open.values():
            backlog.take_out(without)

    def sweep(self, count: int) -> bool:
        return any([backlog.sweep(count) for backlog in self._open.values()])  # noqa: C419 (each has a turn)

    def drop_all_but(self, sinks: Collection[str]) -> list[Extent]:
        """Returns those of the others that had rows, as they were."""
        dropped = []
        for sink in self._extents.keys() - set(sinks):
            dropped.append(msgspec.structs.replace(extent := self._extents.pop(sink)))
            backlog = Backlog(self._store, self._schemas, sink, extent)
            backlog.remove(Front(len(backlog), 0))
        return [extent for extent in dropped if extent.size_bytes]

    def save(self) -> None:
        if (extents := self._to_save()) != self._saved:
            self._store.clear(_LIST)
            self._store.append(_LIST, state.encode(extents))
            self._saved = extents

    def _to_save(self) -> object:
        return msgspec.to_builtins({k: e for k, e in self._extents.items() if e.size_bytes or e.skipped_from})
