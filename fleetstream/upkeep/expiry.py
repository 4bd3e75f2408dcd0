"""Applies `history.keep`, again and again."""

from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from fleetstream.live.outputs import row_schemas
from fleetstream.rules.durations import millis
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.removal import expire_rows
from fleetstream.stores.history.writer import DAY_MS
from fleetstream.upkeep.chores import Chores

_LOOK_EVERY_MS = 3_600_000  # late fixes and corrections may bring rows that have expired


class Expiry:
    def __init__(self, settings: Settings, rulebook: Rulebook) -> None:
        self._history = settings.history
        self._in_parquet, self._in_dynamodb = Chores("expiry"), Chores("expiry in DynamoDB")
        self._folder = HistoryFolder(settings.history.path, settings.aws) if settings.history.path else None
        self._running: Future[None] | None = None
        self._next_ms = 0
        if prefix := settings.dynamodb.table_prefix:
            from fleetstream.stores.dynamodb.expiry import follow_setting

            schemas = row_schemas(replace(rulebook, fences=()).rules().schemas["minutes"])
            self._in_dynamodb.submit(
                partial(follow_setting, prefix, settings.aws, settings.history.keep, schemas)
            )

    def tick(self, now_ms: int) -> None:
        keep, is_running = self._history.keep, self._running and not self._running.done()
        if not (keep and self._folder) or is_running or now_ms < self._next_ms:
            return
        # In steps, since a part of a day means writing that day's files anew.
        step_ms = max(min(DAY_MS, millis(keep) // 10), 1)
        before_ms = self._history.kept_from_ms(now_ms) // step_ms * step_ms
        self._next_ms = now_ms + min(step_ms, _LOOK_EVERY_MS)
        self._running = self._in_parquet.submit(partial(expire_rows, self._folder, before_ms))

    def close(self) -> None:
        self._in_parquet.close()
        self._in_dynamodb.close()
