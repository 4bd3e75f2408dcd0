"""The tables of a replay, read a batch at a time."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fleetstream.rules import schema

_BATCH_ROWS = 131_072


def part_files(directory: Path, table: str) -> list[Path]:
    return sorted((directory / table).glob("part-*.parquet"))


class Tables:
    """Batches have times in ms, text as dictionaries, and `vehicle`: a position in `vehicle_ids`."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._ids = {path.name: _vehicle_ids(path) for path in part_files(directory, "latest")}
        ids = pa.chunked_array(self._ids.values(), pa.string()).combine_chunks()
        order = pc.sort_indices(ids).to_numpy()
        self.vehicle_ids: pa.Array = ids.take(order)
        ends = np.cumsum([len(of_part) for of_part in self._ids.values()], dtype=np.intp)
        self._numbers = dict(zip(self._ids, np.split(np.argsort(order), ends)[:-1], strict=True))

    def batches(self, table: str, *columns: str) -> Iterator[pa.Table]:
        """Each vehicle's rows come in time order. The first batch is empty, so that there always is one."""
        return chain.from_iterable(self.parts(table, *columns))

    def parts(self, table: str, *columns: str) -> list[Iterator[pa.Table]]:
        """`batches` by file. No two have a vehicle in common."""
        empty = schema.TABLES[table].empty_table().select(["vehicle_id", *columns])
        files = [self._read(path, empty.schema) for path in part_files(self._directory, table)]
        return [iter([_plain(empty, np.empty(0, np.intp))]), *files]

    def _read(self, path: Path, fields: pa.Schema) -> Iterator[pa.Table]:
        texts = [field.name for field in fields if field.type == pa.string()]
        with pq.ParquetFile(path, read_dictionary=texts) as file:
            if file.metadata.num_rows == 0:
                return
            for batch in file.iter_batches(_BATCH_ROWS, columns=fields.names, use_threads=False):
                ids = batch["vehicle_id"]
                in_part = pc.index_in(ids.dictionary, self._ids[path.name]).take(ids.indices)
                yield _plain(batch, self._numbers[path.name][in_part.to_numpy()])


def _vehicle_ids(path: Path) -> pa.Array:
    with pq.ParquetFile(path) as file:
        return file.read(["vehicle_id"])["vehicle_id"].combine_chunks()


def _plain(batch: pa.Table | pa.RecordBatch, vehicle: object) -> pa.Table:
    columns = {"vehicle": vehicle}
    for name in batch.column_names[1:]:
        column = batch[name]
        if column.type == pa.string():
            column = column.dictionary_encode()
        columns[name] = column.cast(pa.int64()) if column.type == schema.TIME else column
    return pa.table(columns)


def as_text(batch: pa.Table, name: str) -> pa.Table:
    """With one dictionary column spelt out, so that its rows can join those of other batches."""
    return batch.set_column(batch.column_names.index(name), name, batch[name].cast(pa.string()))
