"""A durable queue in one SQLite file: what `up` has in place of a broker."""

import sqlite3
import threading
import time
import uuid
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import msgspec

from fleetstream.sources.brokers.batches import Channel, batch_bytes

_SCHEMA = """
CREATE TABLE IF NOT EXISTS entries (
    last_position INTEGER PRIMARY KEY,
    channel INTEGER NOT NULL, arrival_ms INTEGER NOT NULL, records BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS marks (name TEXT PRIMARY KEY, value NOT NULL);
INSERT OR IGNORE INTO marks VALUES ('written', 0), ('read', 0);
"""
_READ_BYTES = 4_000_000


class Inbox:
    """Records are numbered from 1 on. Several threads and processes may add them."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        self._db = sqlite3.connect(path, timeout=60, check_same_thread=False)
        self._db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {_SCHEMA}")
        with self._db:
            self._db.execute(
                "INSERT OR IGNORE INTO marks VALUES ('source', ?)", [f"http:{uuid.uuid4().hex[:8]}"]
            )
        self._source = self._db.execute("SELECT value FROM marks WHERE name = 'source'").fetchone()[0]
        self.id: str = self._source.removeprefix("http:")

    def add(self, channel: Channel, records: list[bytes]) -> int:
        """Returns the last record's position, once all are on the disk."""
        with self._lock, self._db:
            count = "UPDATE marks SET value = value + ? WHERE name = 'written' RETURNING value"
            last: int = self._db.execute(count, [max(len(records), 1)]).fetchall()[0][0]
            entry = last, channel, time.time_ns() // 1_000_000, msgspec.msgpack.encode(records)
            self._db.execute("INSERT INTO entries VALUES (?, ?, ?, ?)", entry)
        return last

    def feed(self, channel: Channel, keyed: list[tuple[str, bytes]]) -> None:
        """As a broker takes records. One queue has no use for their keys."""
        self.add(channel, [record for _, record in keyed])

    def read(self, after: int) -> Iterator[tuple[int, bytes]]:
        """Some of what follows a position, as batches, each with its last position."""
        entries, size = [], 0
        cursor = self._db.execute("SELECT * FROM entries WHERE last_position > ? ORDER BY 1", [after])
        while size < _READ_BYTES and (entry := cursor.fetchone()):
            entries.append(entry)
            size += len(entry[3])
        cursor.close()
        for channel, group in groupby(entries, key=lambda entry: entry[1]):
            records = []
            for last, _, arrival_ms, packed in group:
                values = msgspec.msgpack.decode(packed)
                records += [
                    (self._source, n, arrival_ms, v) for n, v in enumerate(values, last - len(values) + 1)
                ]
            yield last, batch_bytes(Channel(channel), records)

    def discard(self, up_to: int) -> None:
        with self._lock, self._db:
            self._db.execute("DELETE FROM entries WHERE last_position <= ?", [up_to])

    def has_dropped_all_before(self, arrival_ms: int) -> bool:
        """And its files have no trace of them."""
        with self._lock:
            if self._db.execute(
                "SELECT 1 FROM entries WHERE arrival_ms < ? LIMIT 1", [arrival_ms]
            ).fetchall():
                return False
            self._db.execute("VACUUM")
            is_busy, *_ = self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            return not is_busy

    def close(self) -> None:
        self._db.close()

    def mark_read(self, position: int) -> None:
        with self._lock, self._db:
            self._db.execute("UPDATE marks SET value = ? WHERE name = 'read'", [position])

    def has_been_read(self, position: int) -> bool:
        with self._lock:
            return bool(
                self._db.execute("SELECT value >= ? FROM marks WHERE name = 'read'", [position]).fetchone()[0]
            )
