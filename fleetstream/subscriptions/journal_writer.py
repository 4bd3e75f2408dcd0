"""A subtask's end of the journal: it holds events while Redis is down, and marks a gap where it lost any."""

from collections import deque

import pyarrow as pa

from fleetstream.live.erased import Erased
from fleetstream.settings.stores import RedisSettings
from fleetstream.subscriptions.journal import Journal
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.labels import Labels

_MOST_HELD_ROWS = 100_000


class JournalWriter:
    def __init__(self, settings: RedisSettings, keyspace: Keyspace, name: str) -> None:
        self._journal, self._labels, self._name = Journal(keyspace), Labels(settings, keyspace.nodes), name
        self._held: deque[tuple[str, pa.Table]] = deque()
        self._held_rows = 0
        self._has_joined = self._lost_some = False

    @property
    def is_behind(self) -> bool:
        return bool(self._held) or self._lost_some

    def hold(self, table: str, rows: pa.Table) -> None:
        self._held.append((table, rows))
        self._held_rows += len(rows)

    def erase(self, erased: Erased) -> None:
        self._labels.forget(erased.ranges)
        kept = ((table, erased.without(table, rows)) for table, rows in self._held)
        self._held = deque((table, rows) for table, rows in kept if len(rows))
        self._held_rows = sum(len(rows) for _, rows in self._held)

    def note_loss(self) -> None:
        self._lost_some = True

    def shed(self) -> None:
        while self._held_rows > _MOST_HELD_ROWS:
            self._drop_oldest()
            self.note_loss()

    def write(self, is_open: bool, can_label: bool) -> None:
        if not is_open:
            self._held.clear()
            self._held_rows, self._has_joined, self._lost_some = 0, False, False
            return
        if not self._has_joined:
            self._journal.join(self._name)
            self._has_joined = True
        if self._lost_some:
            self._journal.mark_gap()
            self._lost_some = False
        while self._held and can_label:
            table, rows = self._held[0]
            self._journal.append(self._name, table, rows, self._labels.of(table, rows))
            self._drop_oldest()

    def leave(self) -> None:
        if self._has_joined and not self.is_behind:
            self._journal.leave(self._name)

    def _drop_oldest(self) -> None:
        self._held_rows -= len(self._held.popleft()[1])
