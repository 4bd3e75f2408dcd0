"""The history's table `owners`, which is read for each request of an owner."""

import threading
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients.retry import Unavailable
from fleetstream.rules.schema import OWNERS
from fleetstream.stores.history.folder import HistoryFile, HistoryFolder, uncovered
from fleetstream.stores.history.reader import despite_compaction, file_parts, newest_revisions
from fleetstream.stores.history.writer import date_of


class OwnersInParquet:
    """Each file is read once."""

    def __init__(self, folder: HistoryFolder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._files: dict[HistoryFile, list[pa.Table]] = {}

    def owners(self, vehicle_ids: Sequence[str]) -> pa.Table:
        try:
            with self._lock:
                parts = despite_compaction(self._parts, date_of(0))
        except (OSError, pa.ArrowInvalid) as error:
            raise Unavailable(f"cannot read the history: {error}") from None
        if not parts:
            return OWNERS.empty_table()
        rows = pa.concat_tables(parts)
        rows = rows.filter(pc.is_in(rows["vehicle_id"], pa.array(vehicle_ids, pa.string())))
        rows = newest_revisions("owners", [rows])
        return rows.filter(pc.invert(rows["retracted"])).select(OWNERS.names)

    def _parts(self, date: str) -> list[pa.Table]:
        files = uncovered(self._folder.files("owners", date))
        self._files = {file: self._files.get(file) or list(file_parts(self._folder, file)) for file in files}
        return [part for parts in self._files.values() for part in parts]
