"""What orders need of the Parquet history. Each call takes its time, so none is made on the job's thread."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from fleetstream.backfill.archive import STORED, as_received, rows_of_vehicles
from fleetstream.backfill.plan import Backfill
from fleetstream.backfill.recount import Recount
from fleetstream.backfill.windows import find_windows
from fleetstream.live import outputs
from fleetstream.live.erased import Erased
from fleetstream.live.inputs import RECEIVED
from fleetstream.live.orders import Order
from fleetstream.live.repair import REPAIRED
from fleetstream.live.rows import conformed
from fleetstream.rules.arrays import FOREVER, millis_of
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sinks.repairs import write_repairs
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.removal import erase_rows, forget_former_drivers


class HistoryWork:
    def __init__(self, settings: Settings, rulebook: Rulebook) -> None:
        self._settings, self._rulebook = settings, replace(rulebook, fences=())
        self._folder = HistoryFolder(settings.history.path or "", settings.aws)
        self._fixes = outputs.row_schemas(pa.schema([]))["fixes"]

    def fixes_leading_to(self, time_ms: int, vehicle_ids: Sequence[str], erased: Erased) -> pa.Table:
        """From far enough back to bring the rules into their state at that time, and all that follow."""
        windows = replace(find_windows(self._folder, time_ms, vehicle_ids), start_ms=0)
        parts = [RECEIVED.empty_table()]
        for rows in rows_of_vehicles(self._folder, "fixes", windows, vehicle_ids):
            rows = rows.filter(millis_of(rows["time"]) >= windows.read_from(rows))
            parts.append(erased.without("fixes", as_received(conformed(rows, self._fixes))))
        return pa.concat_tables(parts)

    def erase(self, erased: Erased, up_to_revision: int) -> None:
        erase_rows(self._folder, erased, up_to_revision)

    def recount(
        self, vehicle_id: str, span_ms: tuple[int, int], orders: Sequence[Order], revision: int
    ) -> None:
        """From the start of `span_ms` on. Up to its end, another store may lack rows that the history has."""
        start_ms, now_ms = max(span_ms[0], 0), revision // outputs.WRITERS
        # With no span before the start, there may still be the first fixes of one that is erased.
        windows = replace(
            find_windows(self._folder, start_ms, [vehicle_id]), start_ms=self._kept_from_ms(now_ms)
        )
        backfill = Backfill(self._settings, FOREVER, FOREVER, now_ms, windows, orders, has_fences=False)
        recount = Recount(backfill, self._rulebook.rules(), revision)
        for table in REPAIRED:
            for rows in rows_of_vehicles(self._folder, table, windows, [vehicle_id]):
                recount.add(STORED + table, conformed(rows, recount.kinds[STORED + table]))
        write_repairs(self._settings, recount.changes(rewrite_until_ms=span_ms[1]), revision)
        if span_ms[1] > span_ms[0]:
            forget_former_drivers(self._folder, vehicle_id, start_ms)

    def _kept_from_ms(self, now_ms: int) -> int:
        return max(self._settings.history.kept_from_ms(now_ms), 0)
