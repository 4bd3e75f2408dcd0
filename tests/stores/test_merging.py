"""Merges that are large enough for the process that makes them."""

import os
import random
import subprocess
import sys
from contextlib import closing

import duckdb
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fleetstream.encoding.parquet import parquet_file
from fleetstream.stores.history import merging
from fleetstream.stores.history.merging import Merger


def file_of(revision, count=20_000):
    chance = random.Random(revision)
    rows = pa.table(
        {
            "vehicle_id": [f"van-{chance.randrange(500)}" for _ in range(count)],
            "time": chance.sample(range(3 * count), count),
            "lat": [chance.random() for _ in range(count)],
            "revision": [revision] * count,
        }
    )
    return parquet_file(rows.schema, [rows]).to_pybytes()


def rows_in(*files):
    return pa.concat_tables(pq.read_table(pa.BufferReader(file)) for file in files)


def merging_processes(parent):
    return [p for p in parent.children() if p.status() != "zombie" and merging.__name__ in p.cmdline()]


@pytest.fixture(scope="module")
def files():
    return [file_of(revision) for revision in range(3)]


@pytest.fixture
def merger():
    with closing(Merger()) as merger:
        yield merger


@pytest.fixture
def its_processes():
    others = merging_processes(psutil.Process())
    return lambda: [process for process in merging_processes(psutil.Process()) if process not in others]


def test_it_keeps_last_revisions_in_a_process_of_low_priority_with_no_secret(
    files, merger, its_processes, monkeypatch
):
    monkeypatch.setenv("FLEETSTREAM_API_KEY", "secret")
    monkeypatch.setattr(merging, "merged", None)  # so not in this process
    got = rows_in(merger.merged("fixes", files))
    newest = "row_number() OVER (PARTITION BY vehicle_id, time ORDER BY revision DESC) = 1"
    wanted = duckdb.from_arrow(rows_in(*files)).query("rows", f"FROM rows QUALIFY {newest}").fetchall()
    assert sorted(tuple(row.values()) for row in got.to_pylist()) == sorted(wanted)
    assert len(got) < len(rows_in(*files))
    assert got["vehicle_id"].to_pylist() == sorted(got["vehicle_id"].to_pylist())
    [process] = its_processes()
    assert process.nice() >= 10
    assert "FLEETSTREAM_API_KEY" not in process.environ()
    merger.close()
    assert not its_processes()


def test_a_small_fleet_starts_no_process(merger, its_processes):
    assert len(rows_in(merger.merged("fixes", [file_of(1, 10), file_of(2, 10)]))) == 20
    assert not its_processes()


def test_a_process_that_is_killed_or_cannot_start_loses_no_merge(files, merger, its_processes, monkeypatch):
    wanted = merger.merged("fixes", files)
    [first] = its_processes()
    first.kill()
    assert [merger.merged("fixes", files) for _ in range(2)] == [wanted, wanted]
    assert len(its_processes()) == 1
    merger.close()
    monkeypatch.setattr(sys, "executable", os.devnull)
    assert merger.merged("fixes", files) == wanted


def test_a_damaged_file_is_refused_with_its_cause(files, merger):
    with pytest.raises(pa.ArrowInvalid, match="magic bytes"):
        merger.merged("fixes", [*files, files[0][:-100]])


def test_the_process_ends_when_its_worker_is_killed(files, tmp_path):
    (tmp_path / "file").write_bytes(files[0])
    work = (
        "import sys; from fleetstream.stores.history.merging import Merger; merger = Merger();"
        "merger.merged('fixes', [open(sys.argv[1], 'rb').read()] * 3); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", work, tmp_path / "file"], **pipes) as worker:
        worker.stdout.readline()
        [process] = merging_processes(psutil.Process(worker.pid))
        worker.kill()
    assert [p for p in psutil.wait_procs([process], 30)[1] if p.status() != "zombie"] == []
