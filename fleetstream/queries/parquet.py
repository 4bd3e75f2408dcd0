"""The Parquet history as an archive."""

from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.clients.retry import Unavailable
from fleetstream.live.rows import conformed
from fleetstream.rules.arrays import NEVER
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.reader import Selection, dates_within, rows_of_date


class ParquetArchive:
    def __init__(self, folder: HistoryFolder, schemas: Mapping[str, pa.Schema]) -> None:
        self._folder, self._schemas = folder, schemas

    def rows(self, table: str, vehicle_id: str, start_ms: int, end_ms: int) -> Iterator[pa.Table]:
        return self._by_date(table, self._schemas[table], Selection(start_ms, end_ms, vehicle_id))

    def span_before(self, vehicle_id: str, time_ms: int) -> pa.Table:
        schema = self._schemas["spans"]
        for spans in self._by_date("spans", schema, Selection(NEVER, time_ms, vehicle_id), backwards=True):
            return spans.sort_by("start_time")[-1:]
        return schema.empty_table()

    def spans_named(self, span_ids: Sequence[str]) -> pa.Table:
        schema, wanted = self._schemas["spans"], pa.array(set(span_ids), pa.string())
        found = schema.empty_table()
        for spans in self._by_date("spans", schema, Selection(), backwards=True):
            found = pa.concat_tables([found, spans.filter(pc.is_in(spans["span_id"], wanted))])
            if len(found) == len(wanted):
                break
        return found

    def fleet_rows(
        self, table: str, columns: Sequence[str], start_ms: int, end_ms: int
    ) -> Iterator[pa.Table]:
        schema = pa.schema([self._schemas[table].field(name) for name in columns])
        return self._by_date(table, schema, Selection(start_ms, end_ms, columns=columns))

    def _by_date(
        self, table: str, schema: pa.Schema, selection: Selection, backwards: bool = False
    ) -> Iterator[pa.Table]:
        try:
            for date in sorted(dates_within(self._folder, table, selection), reverse=backwards):
                rows = rows_of_date(self._folder, table, date, selection)
                if rows is not None and len(rows):
                    yield conformed(rows, schema)
        except (OSError, pa.ArrowInvalid) as error:
            raise Unavailable(f"cannot read the history: {error}") from None
