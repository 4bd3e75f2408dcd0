"""Recent events, kept for subscribers that will ask for what they missed.

It is a Redis stream, and a cursor is an entry's id. Each entry names the one `before` it, so a reader can
tell that some are missing whatever the cause: age, size, a job that lost them, a flush or a failover.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import pyarrow as pa

from fleetstream.subscriptions.backlog import Entry, entries_of
from fleetstream.subscriptions.keyspace import OWN, Keyspace
from fleetstream.subscriptions.labels import LABEL, unlabelled

STREAM = f"{OWN}journal"
HEAD = f"{OWN}journal-head"  # the newest entry's id. The journal is open while this key lasts
WRITERS = f"{OWN}journal-writers"  # the subtasks that write, or that ended with events in hand
DELIVERED = f"{OWN}journal-delivered"  # the fan-out job's cursor
KEEP_MS, MOST_BYTES = 3_600_000, 64 * 2**20
_PAGE = 200


class Journal:
    def __init__(self, keyspace: Keyspace) -> None:
        self._keyspace, self._script = keyspace, keyspace.script("journal.lua", STREAM, HEAD, WRITERS)

    def keep_open(self) -> str:
        """For another KEEP_MS. Gives the cursor of its end."""
        return str(self._run("keep_open").decode())

    def join(self, writer: str) -> None:
        """Marks a gap if the last writer of this name did not leave."""
        self._run("join", writer)

    def leave(self, writer: str) -> None:
        self._keyspace.redis.srem(self._keyspace.key(WRITERS), writer)

    def append(self, writer: str, table: str, rows: pa.Table, labels: pa.Table) -> None:
        """Labels are kept, since the vehicle may have another owner by the time that it is read."""
        rows = unlabelled(rows)
        for name in labels.column_names:
            rows = rows.append_column(LABEL + name, labels[name])
        for _, fields in entries_of(table, rows):
            self._run("append", writer, *chain(*fields.items()))

    def mark_gap(self) -> None:
        self._run("mark_gap")

    def end(self) -> str:
        return str((self._keyspace.redis.get(self._keyspace.key(HEAD)) or b"0-0").decode())

    def pages(self, after: str, until: str) -> Iterator[list[Entry]]:
        redis, stream = self._keyspace.redis, self._keyspace.key(STREAM)
        while page := [Entry(*entry) for entry in redis.xrange(stream, f"({after}", until, _PAGE)]:
            yield page
            after = page[-1].id.decode()

    def _run(self, action: str, *arguments: object) -> Any:
        return self._script(action, KEEP_MS, MOST_BYTES, *arguments)


def follows(entry: Entry, cursor: str) -> bool:
    return entry.fields[b"before"].decode() == cursor


def has_rows(entry: Entry) -> bool:
    return b"rows" in entry.fields


def in_order(cursor: str) -> tuple[int, ...]:
    return tuple(map(int, cursor.split("-")))


def rows_and_labels(kept: pa.Table) -> tuple[pa.Table, pa.Table]:
    labels = [name for name in kept.column_names if name.startswith(LABEL)]
    plain = [name.removeprefix(LABEL) for name in labels]
    return kept.drop_columns(labels), kept.select(labels).rename_columns(plain)


def cursor_row(cursor: str) -> bytes:
    return b'{"table":"cursor","cursor":"%b"}' % cursor.encode()


GAP_ROW = b'{"table":"gap"}'
