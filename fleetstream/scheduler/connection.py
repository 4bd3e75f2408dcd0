"""The scheduler's database and queue, for a process that need not run a scheduler."""

import threading
from pathlib import Path

from fleetstream.errors import UserError
from fleetstream.scheduler.errors import Unavailable
from fleetstream.scheduler.requests import TaskSubmitter
from fleetstream.scheduler.storage.database import open_configured_database
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.tasks.queue import TaskQueue, connect
from fleetstream.settings.load import Settings


class Connection:
    """Each is opened when it is first needed, so that the rest of the process works while it is down."""

    def __init__(self, settings: Settings, directory: Path | None) -> None:
        self._settings, self._directory, self._lock = settings, directory, threading.Lock()
        self._store: Store | None = None
        self._submitter: TaskSubmitter | None = None

    def store(self) -> Store:
        own = self._settings.scheduler
        if not (own.database_url or self._directory):
            raise Unavailable(
                "there is no schedule here: set scheduler.database_url to the scheduler's database"
            )
        with self._lock:
            try:
                self._store = self._store or Store(open_configured_database(own, self._directory), own)
            except UserError as error:  # which is not the caller's
                raise Unavailable(str(error)) from None
            return self._store

    def submitter(self) -> TaskSubmitter:
        if not self._settings.redis.url:
            raise Unavailable(
                "the schedule cannot be changed from here: set redis.url to the scheduler's Redis"
            )
        if self._submitter is None:
            try:
                queue = TaskQueue(connect(self._settings.redis), self._settings.scheduler)
                queue.check_format()
            except UserError as error:
                raise Unavailable(str(error)) from None
            self._submitter = TaskSubmitter(self.store(), queue)
        return self._submitter
