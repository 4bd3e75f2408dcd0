"""A replay's tables: one Parquet file for each table and bucket."""

from collections import Counter
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fleetstream.encoding.parquet import parquet_options
from fleetstream.rules.engine import Tables
from fleetstream.rules.fence_events import ENTER

_ROW_GROUP_ROWS = 131_072


class PartWriter:
    def __init__(self, directory: Path, bucket: int, schemas: dict[str, pa.Schema]) -> None:
        self._writers = {}
        for name, schema in schemas.items():
            (directory / name).mkdir(exist_ok=True)
            path = directory / name / f"part-{bucket:04}.parquet"
            self._writers[name] = pq.ParquetWriter(str(path), schema, **parquet_options(schema))
        self._totals: Counter[str] = Counter()

    def write(self, tables: Tables) -> None:
        for name, table in tables.items():
            if len(table) and (writer := self._writers.get(name)):
                writer.write_table(table.select(writer.schema.names), _ROW_GROUP_ROWS)
                self._totals.update(_totals(name, table))

    def close(self) -> dict[str, Any]:
        for writer in self._writers.values():
            writer.close()
        return dict(self._totals)


def _totals(name: str, table: pa.Table) -> dict[str, Any]:
    if name == "rejected":
        return {f"rejected:{c['values']}": c["counts"] for c in pc.value_counts(table["reason"]).to_pylist()}
    if name == "spans":
        sums = {column: pc.sum(table[column]).as_py() for column in ("distance_m", "unseen_m", "idling_s")}
        return {column: total for column, total in sums.items() if total is not None}
    if name == "fence_events":
        return {"visits": pc.sum(pc.equal(table["type"], ENTER)).as_py()}
    return {name: len(table)}
