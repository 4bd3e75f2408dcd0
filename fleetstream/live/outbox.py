"""Rows on their way to the sinks. They wait in state, so that they can be written in large batches."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import groupby
from operator import itemgetter
from typing import Protocol

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.packing import pack, unpack
from fleetstream.live import state
from fleetstream.live.rows import absent, differing, last_of_each_key, versioned
from fleetstream.live.state import Store
from fleetstream.rules.engine import Tables


class Watcher(Protocol):
    """Is shown each row as it is made, without the wait."""

    def wants(self, table: str) -> bool: ...

    def see(self, table: str, rows: pa.Table, retracted: bool) -> None: ...


def _length(parts: list[tuple[pa.Table, bool]]) -> int:
    return sum(len(table) for table, _ in parts)


class Outbox:
    def __init__(
        self, store: Store, schemas: dict[str, pa.Schema], wanted: Collection[str], watcher: Watcher | None
    ) -> None:
        """Rows of a table that no sink wants are dropped."""
        self._store, self._schemas, self._watcher = store, schemas, watcher
        self._rows: dict[str, list[tuple[pa.Table, bool]]] = {name: [] for name in schemas if name in wanted}
        for name, rows in self._rows.items():
            for entry in store.entries(f"outbox:{name}"):
                packed, retracted = state.decode(entry)
                rows.append((unpack(packed, schemas[name]), retracted))
        self._saved = {name: len(rows) for name, rows in self._rows.items()}
        self._lengths = {name: _length(rows) for name, rows in self._rows.items()}
        self.fence_events: list[tuple[pa.Table, bool]] = []  # since the caller last emptied it
        self.counts: Counter[str] = Counter()  # for the metrics, likewise

    def __len__(self) -> int:
        return sum(self._lengths.values())

    def has_any(self, names: Iterable[str]) -> bool:
        return any(map(self._rows.get, names))

    def wants(self, name: str) -> bool:
        return name in self._rows or (self._watcher is not None and self._watcher.wants(name))

    def add(self, tables: Tables, retracted: bool = False) -> None:
        for name, table in tables.items():
            if not len(table) or name not in self._schemas:
                continue
            rows = table if table.schema == self._schemas[name] else table.select(self._schemas[name].names)
            if name in self._rows:
                self._rows[name].append((rows, retracted))
                self._lengths[name] += len(rows)
            if self._watcher:
                self._watcher.see(name, rows, retracted)
            if name == "fence_events":
                self.fence_events.append((table, retracted))
            if name == "rejected" and not retracted:
                for entry in pc.value_counts(table["reason"]).to_pylist():
                    self.counts[f"rejected:{entry['values']}"] += entry["counts"]

    def replace(self, old: Tables, new: Tables) -> None:
        """Writes what differs, and retracts what is gone."""
        self.add(
            {name: absent(name, rows, new.get(name, rows[:0])) for name, rows in old.items()}, retracted=True
        )
        self.add(
            {name: differing(name, rows, old[name]) if name in old else rows for name, rows in new.items()}
        )

    def take_out(self, without: Callable[[str, pa.Table], pa.Table]) -> None:
        for name, waiting in self._rows.items():
            kept = ((without(name, rows), retracted) for rows, retracted in waiting)
            self._rows[name] = [(rows, retracted) for rows, retracted in kept if len(rows)]
            self._lengths[name] = _length(self._rows[name])
            if self._saved[name]:
                self._store.clear(f"outbox:{name}")
                self._saved[name] = 0

    def drain(self, names: Iterable[str], next_revision: Callable[[], int]) -> Tables:
        drained, revision = {}, 0
        for name in names:
            if not (waiting := self._rows.get(name)):
                continue
            revision = revision or next_revision()
            drained[name] = last_of_each_key(name, versioned(waiting, revision))
            if self._saved[name]:
                self._store.clear(f"outbox:{name}")
            self._rows[name], self._saved[name], self._lengths[name] = [], 0, 0
        return drained

    def save(self) -> None:
        for name, rows in self._rows.items():
            for retracted, alike in groupby(rows[self._saved[name] :], itemgetter(1)):
                table = pa.concat_tables(table for table, _ in alike).combine_chunks()
                self._store.append(f"outbox:{name}", state.encode((pack(table, compress=False), retracted)))
            self._saved[name] = len(rows)
