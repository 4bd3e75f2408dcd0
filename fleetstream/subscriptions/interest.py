"""A job's copy of what anyone subscribes to."""

from fleetstream.subscriptions import caches, journal
from fleetstream.subscriptions.keyspace import Keyspace
from fleetstream.subscriptions.matching import Matcher
from fleetstream.subscriptions.resources import TABLES, Resource


class Interest:
    def __init__(self, keyspace: Keyspace) -> None:
        self._keyspace = keyspace
        self._version: bytes | None = None
        self._matched_version: bytes | None = None
        self.tables: frozenset[str] = frozenset()
        self.journal_is_open = False
        self.resources: list[Resource] = []
        self.matchers = {data_class: Matcher((), keyspace) for data_class in TABLES}

    @property
    def matchers_are_stale(self) -> bool:
        return self._matched_version != self._version

    def read_tables(self) -> None:
        """One small round trip, unless something has changed."""
        redis, key = self._keyspace.redis, self._keyspace.key
        version, head = redis.mget(key(caches.VERSION), key(journal.HEAD))
        self.journal_is_open = head is not None
        if version != self._version:
            self.tables = frozenset(name.decode() for name in redis.hkeys(key(caches.TABLES)))
            self._version = version

    def read_resources(self) -> None:
        wanted = self._keyspace.redis.smembers(self._keyspace.key(caches.WANTED))
        resources = [Resource.of_key(key.decode()) for key in sorted(wanted)]
        self.matchers = {
            data_class: Matcher((r for r in resources if r.data_class == data_class), self._keyspace)
            for data_class in TABLES
        }
        self.resources, self._matched_version = resources, self._version
