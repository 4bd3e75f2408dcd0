import json
import re
import time
from pathlib import Path

import duckdb
import pytest

from fleetstream.backfill.archive import ArchiveSplit
from fleetstream.backfill.windows import find_windows
from fleetstream.errors import UserError
from fleetstream.live.outputs import ROWS
from fleetstream.settings.stores import AwsSettings
from fleetstream.stores.history import compaction
from fleetstream.stores.history.compaction import compact
from fleetstream.stores.history.folder import HistoryFolder, uncovered
from fleetstream.stores.history.reader import current_rows
from fleetstream.stores.history.writer import write_rows
from testbed.http import HttpServer
from tests.support.fleets import fix, random_fleet
from tests.support.live import SCHEMAS, LiveRun, history_tables


def corrected_often(run):
    rows, _, _ = random_fleet(3, fixes=60)
    for start in range(0, len(rows), 10):
        run.send(*rows[start : start + 10])
        run.wait(2)
        run.flush()
    assert any(row["retracted"] for name, row in run.written if name == "spans")
    return run


def in_any_order(tables):
    return {name: sorted(map(repr, rows)) for name, rows in tables.items()}


def test_compaction_leaves_one_file_a_date_and_the_same_rows(tmp_path):
    run = corrected_often(LiveRun(tmp_path))
    before, partitions = in_any_order(history_tables(tmp_path)), list(tmp_path.glob("*/date=*"))
    assert max(len(list(partition.iterdir())) for partition in partitions) > 8
    for later_s in (0, 60, 600, 1200):
        for partition in partitions:
            compact(run.folder, partition.parent.name, partition.name[5:], 0, time.time() + later_s)
        assert in_any_order(history_tables(tmp_path)) == before
    assert {len(list(partition.iterdir())) for partition in partitions} == {1}


def test_large_merges_wait_while_the_job_is_behind(tmp_path, monkeypatch):
    run = LiveRun(tmp_path)
    for n in range(8):
        run.send(fix(10 * n, 50 * n))
        run.flush()
    [date] = run.folder.dates("fixes")
    size = sum(file.size for file in run.folder.files("fixes", date))
    monkeypatch.setattr(compaction, "_LARGEST_BYTES_WHILE_BEHIND", size - 1)
    counts = []
    for is_behind in (True, False):
        assert compact(run.folder, "fixes", date, 0, time.time(), is_behind=is_behind)
        counts.append(len(list(uncovered(run.folder.files("fixes", date)))))
    assert counts == [8, 1]


@pytest.mark.parametrize("table", ["spans", "fixes"])
def test_the_documented_query_gives_the_current_rows(tmp_path, table):
    corrected_often(LiveRun(tmp_path))
    page = (Path(__file__).parents[2] / "docs" / "history.md").read_text()
    query = re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1].replace("history/spans", f"{tmp_path}/{table}")
    query = query.replace("vehicle_id, start_time", ", ".join(ROWS[table].key)).rstrip().rstrip(";")
    found = duckdb.sql(f"SELECT span_id, revision, distance_m FROM ({query})").fetchall()
    wanted = [(row["span_id"], row["revision"], row["distance_m"]) for row in history_tables(tmp_path)[table]]
    assert sorted(found) == sorted(wanted)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "format.json").write_text(json.dumps({"history": 2}))
    with pytest.raises(UserError, match="has format 2"):
        HistoryFolder(str(tmp_path), AwsSettings()).check_format(create=True)


@pytest.mark.slow
def test_history_in_s3_equals_history_on_disk(tmp_path, moto_server):
    moto_server.client("s3").create_bucket(Bucket="fleet")
    in_s3 = LiveRun(tmp_path / "unused")
    in_s3.folder = HistoryFolder(
        "s3://fleet/history", AwsSettings(region="us-east-1", endpoint_url=moto_server.url)
    )
    in_s3.folder.check_format(create=True)
    corrected_often(in_s3)
    for date in in_s3.folder.dates("spans"):
        compact(in_s3.folder, "spans", date, 0, time.time())
    on_disk = corrected_often(LiveRun(tmp_path))
    spans = [
        current_rows(run.folder, "spans", SCHEMAS["spans"]).sort_by("span_id") for run in (in_s3, on_disk)
    ]
    assert len(spans[0]) > 4
    assert spans[0] == spans[1]


@pytest.mark.slow
@pytest.mark.parametrize("at", ["HEAD", "GET"])
@pytest.mark.parametrize("reader", ["query", "backfill"])
def test_a_file_that_compaction_removes_from_s3_is_read_where_it_went(tmp_path, moto_server, at, reader):
    bucket, run = f"compacted-{at.lower()}-{reader}", LiveRun(tmp_path)
    moto_server.client("s3").create_bucket(Bucket=bucket)
    run.folder = HistoryFolder(
        f"s3://{bucket}/h", AwsSettings(region="us-east-1", endpoint_url=moto_server.url)
    )
    for second in range(3):
        run.send(fix(second))
        write_rows(run.folder, {"fixes": run.bucket.drain(run.now_ms)["fixes"]})
    [date] = run.folder.dates("fixes")
    files = run.folder.files("fixes", date)

    def compacting_first(method, path, headers, body):
        if method == at and path.endswith(".parquet") and len(run.folder.files("fixes", date)) > 1:
            for later_s in (600, 1200):
                compact(run.folder, "fixes", date, 0, time.time() + later_s)
        return moto_server.answer(method, path, headers, body)

    with HttpServer(compacting_first) as s3:
        folder = HistoryFolder(f"s3://{bucket}/h", AwsSettings(region="us-east-1", endpoint_url=s3.url))
        if reader == "query":
            rows = current_rows(folder, "fixes", SCHEMAS["fixes"])
        else:
            [tables] = ArchiveSplit("fixes", files[0]).read(folder, find_windows(run.folder, 0))
            [rows] = tables.values()
    assert (len(files), len(run.folder.files("fixes", date)), len(rows)) == (3, 1, 3)
    run.folder.delete(files[0])
