import uuid

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fleetstream.encoding.parquet import parquet_file, parquet_of
from fleetstream.rules.schema import TIME

ROWS = 20_000


@pytest.mark.parametrize("is_by_vehicle", [False, True])
@pytest.mark.parametrize("vehicles", [10, 4000, ROWS])
def test_a_file_is_about_as_small_however_often_its_ids_repeat(tmp_path, vehicles, is_by_vehicle):
    vehicle, random = np.arange(ROWS) % vehicles, np.random.default_rng(1)
    vehicle = np.sort(vehicle) if is_by_vehicle else vehicle
    rows = pa.table(
        {
            "vehicle_id": [f"van-{n}" for n in vehicle],
            "span_id": [str(uuid.uuid5(uuid.NAMESPACE_OID, str(n))) for n in vehicle],
            "time": pa.array(np.arange(ROWS), TIME),
            "lat": random.uniform(45, 46, ROWS).round(6),
            "tags": [["refrigerated"]] * ROWS,
        }
    )
    (file := tmp_path / "rows.parquet").write_bytes(parquet_of(rows))
    assert pq.read_table(file).equals(rows)
    assert duckdb.sql(f"SELECT count(DISTINCT span_id) FROM '{file}'").fetchall() == [(vehicles,)]
    assert file.stat().st_size < 1.15 * parquet_file(rows.schema, [rows]).size
