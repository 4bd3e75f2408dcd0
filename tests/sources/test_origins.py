import codecs
import gzip
import json

import pyarrow as pa
import pytest

from fleetstream.errors import UserError
from fleetstream.rules.screening import set_aside
from fleetstream.settings.input import InputSettings
from fleetstream.sources.files import plan, read_with_offsets
from fleetstream.sources.origins import Origins

HEADER = "vehicle_id,time,lat,lon,note"


def rows_of(van, note="x", count=200):
    return [f"{van},2025-01-06T08:{n // 60:02}:{n % 60:02}Z,45.{8000 + n},15.9,{note}" for n in range(count)]


def by_reference(folder):
    splits = plan([str(folder)], InputSettings(), folder / ".scratch").splits
    origins = Origins(splits)
    tables = [origins.by_reference(split, table) for split in splits for table in read_with_offsets(split)]
    return origins, set_aside(pa.concat_tables(tables), "duplicate")


def written(path, rows, end="\n", encoding="utf-8", start=b""):
    data = start + end.join([HEADER, *rows]).encode(encoding)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return [(str(path), row) for row in rows if row]


def test_every_row_gets_its_own_text_and_file_back_in_any_order(tmp_path, small_splits):
    record = json.dumps({"vehicle_id": "json", "time": "2025-01-06T08:00:00Z", "lat": 45.8, "lon": 15.9})
    (tmp_path / "h.jsonl").write_text(record)
    expected = [
        *written(tmp_path / "a.csv", rows_of("plain", "čaj")),
        *written(tmp_path / "b.csv", rows_of("marked"), "\r\n", start=codecs.BOM_UTF8),
        *written(tmp_path / "c.csv", rows_of("lines", '"two\nlines"')),
        *written(tmp_path / "d.csv", [line for row in rows_of("gaps") for line in (row, "")], "\r"),
        *written(tmp_path / "e.csv", rows_of("west")[:100] + rows_of("west", "é")[100:], encoding="cp1252"),
        *written(tmp_path / "f.csv", rows_of("wide", "čaj"), encoding="utf-16"),
        *written(tmp_path / "g.csv.gz", rows_of("zipped")),
        (str(tmp_path / "h.jsonl"), record),
    ]
    origins, rows = by_reference(tmp_path)
    assert 1200 < rows["raw"].null_count < 1400
    order = [n * 37 % len(rows) for n in range(len(rows))]
    found = origins.spelt_out(rows.take(order)).to_pylist()
    assert [(row["source"], row["raw"]) for row in found] == [expected[n] for n in order]


def test_a_file_may_grow_meanwhile(tmp_path):
    expected = written(tmp_path / "a.csv", rows_of("van"))
    origins, rows = by_reference(tmp_path)
    with (tmp_path / "a.csv").open("a") as file:
        file.write("\n" + rows_of("late")[0])
    assert origins.spelt_out(rows)["raw"].to_pylist() == [row for _, row in expected]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda path: path.write_bytes(b""), "cut short or rewritten"),
        (lambda path: path.write_bytes(b"\xff" * 100_000), "cut short or rewritten"),
        (lambda path: path.unlink(), "No such file"),
    ],
)
def test_a_file_that_is_lost_meanwhile_is_named(tmp_path, change, cause):
    written(tmp_path / "a.csv", rows_of("van"))
    origins, rows = by_reference(tmp_path)
    change(tmp_path / "a.csv")
    with pytest.raises(UserError, match=rf"a\.csv: .*{cause}"):
        origins.spelt_out(rows)
