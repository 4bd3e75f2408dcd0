"""`fleetstream replay`, through Flink where it gets that far."""

import csv
import json
import os
import signal
import subprocess

import psutil
import pytest

from testbed.command import COMMAND, environment, eventually
from tests.support import reference
from tests.support.commands import fleetstream, message, replay_tables, write_fences
from tests.support.fleets import assert_matches, random_fleet
from tests.support.settled import rule_settings

HEADER = "vehicle_id,time,lat,lon\n"
ROW = "van,2025-01-06T08:00:00Z,45.8,15.9\n"


@pytest.mark.slow
def test_at_parallelism_2_shuffled_files_give_what_the_reference_gives(tmp_path):
    rows, settings, fences = random_fleet(4, vehicles=25)
    assert fences
    (folder := tmp_path / "fixes in parts").mkdir()
    for part in range(3):
        (folder / f"{part}.jsonl").write_bytes(b"\n".join(map(message, rows[part::3])))
    (tmp_path / "metrics.py").write_text(
        "from fleetstream.metrics import MinuteMetric\n"
        'METRICS = [MinuteMetric("north", "max", lambda f: f.lat)]'
    )
    done = fleetstream(
        *("replay", "fixes in parts", "--out", "out", "--parallelism", 2, "--metrics", "metrics.py"),
        *("--fences", write_fences(tmp_path / "fences.geojson", fences)),
        settings=rule_settings(settings),
        cwd=tmp_path,
    )
    actual, expected = replay_tables(tmp_path / "out"), reference.results(rows, settings, fences, 2 * 10**12)
    rejected = expected.pop("rejected")
    assert_matches(actual, expected)
    assert sorted(row["reason"] for row in actual["rejected"]) == sorted(row["reason"] for row in rejected)
    for row in actual["rejected"]:
        assert row["raw"] == (tmp_path / row["source"]).read_text().splitlines()[row["position"] - 1]
    assert max(row["north"] for row in actual["minutes"]) == max(row["lat"] for row in actual["fixes"])
    assert f"Rows read     {len(rows):,}" in done.stdout
    assert "flink" not in (done.stdout + done.stderr).lower()
    assert len(list((tmp_path / "out" / "fixes").iterdir())) == 2


@pytest.mark.slow
def test_austin_buses_as_csv_over_an_earlier_replay(tmp_path, real_data):
    (tmp_path / "fixes").mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    done = fleetstream(
        *("replay", real_data / "austin_capmetro_buses_2017-03-21.csv", "--speed-unit", "mps"),
        *("--fences", real_data / "austin_council_districts.geojson", "--fence-id", "DISTRICT_N"),
        *("--out", tmp_path, "--overwrite", "--format", "csv"),
        settings={"rules.exit_margin_m": 0},
    )

    def rows(table):
        with (tmp_path / f"{table}.csv").open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    assert [len(rows(table)) for table in ("fixes", "spans", "minutes", "transitions")] == [
        32_933,
        302,
        30_221,
        12_532,
    ]
    assert sorted(row["reason"] for row in rows("rejected")) == ["duplicate", *["no_position"] * 3]
    assert round(sum(float(row["distance_m"]) for row in rows("spans")) / 1000) == 15_865
    # Fix by fix there are 3,574 entries. The reference agrees that 8 of them begin no new visit.
    assert sum(row["type"] == "GEOFENCE_ENTER" for row in rows("fence_events")) == 3566
    assert "Fence visits  3,566" in done.stdout
    assert {entry.name for entry in tmp_path.iterdir() if entry.suffix != ".csv"} == {
        "notes.txt",
        "report.html",
    }


@pytest.mark.slow
def test_a_run_with_no_usable_row_fails_and_leaves_nothing(tmp_path):
    (tmp_path / "in.csv").write_text(HEADER + "van,2025-01-06T08:00:00Z,0,0\n")
    done = fleetstream("replay", "in.csv", "--out", "out", cwd=tmp_path, fails=True)
    assert done.stderr.startswith("error: no row is usable (1 no_position)")
    assert [entry.name for entry in tmp_path.iterdir()] == ["in.csv"]


METRIC_THAT_STALLS_A_WORKER = """
import os, pathlib, time
from fleetstream.metrics import MinuteMetric

def stall(fixes):
    if os.getppid() != {test}:
        pathlib.Path({sign!r}).touch()
        time.sleep(120)
    return fixes.elapsed_s

METRICS = [MinuteMetric("stalled_s", "sum", stall)]
"""


@pytest.mark.slow
def test_an_interrupted_run_leaves_no_output_and_no_process(tmp_path, tmp_path_factory):
    (tmp_path / "in.csv").write_text(HEADER + ROW)
    metrics = tmp_path_factory.mktemp("metrics") / "metrics.py"
    metrics.write_text(
        METRIC_THAT_STALLS_A_WORKER.format(test=os.getpid(), sign=str(metrics.parent / "stalled"))
    )
    command = [*COMMAND, "replay", "in.csv", "--out", "out", "--metrics", str(metrics)]
    run = psutil.Popen(
        command, cwd=tmp_path, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )

    def workers():
        assert (metrics.parent / "stalled").exists()
        return run.children(recursive=True)

    children = eventually(workers)
    assert len(children) > 2
    run.send_signal(signal.SIGINT)
    assert b"Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode == 130
    assert [entry.name for entry in tmp_path.iterdir()] == ["in.csv"]
    assert [p for p in psutil.wait_procs(children, 10)[1] if p.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["missing.csv"], "missing.csv"),
        (["words.csv"], "words.csv"),
        (["in.csv", "--fences", "line.geojson"], "line.geojson"),
        (["in.csv", "--trip-gap", "soon"], "'soon' is not a length of time"),
        (["in.csv", "--speed-unit", "furlongs"], "speed_unit"),
        (["in.csv", "--timezone", "Mars/Olympus"], "Mars/Olympus"),
        (["in.csv", "--out", "."], "is not empty"),
        (["in.csv", "--out", "in.csv"], "is a file"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, arguments, complaint):
    (tmp_path / "in.csv").write_text(HEADER + ROW)
    (tmp_path / "words.csv").write_text("colour,shape\nred,round\n")
    line = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}}
    (tmp_path / "line.geojson").write_text(json.dumps(line))
    [said] = fleetstream("replay", "--out", "out", *arguments, cwd=tmp_path, fails=True).stderr.splitlines()
    assert said.startswith("error: ")
    assert complaint in said
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_run_that_sets_most_rows_aside_says_so_first(tmp_path, browser):
    (tmp_path / "fixes.csv").write_text(HEADER + ROW * 5)
    command = [*COMMAND, "replay", tmp_path / "fixes.csv", "--out", tmp_path / "out"]
    said = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
    assert said.index("warning: most rows were set aside, 4 of 5 (4 duplicate)") < said.index("Rows read")
    page = browser.new_page()
    page.goto((tmp_path / "out" / "report.html").as_uri())
    page.wait_for_selector("#total-fixes")
    assert page.inner_text("main").startswith("Most rows were set aside (4 of 5)")
    page.close()


@pytest.mark.slow
def test_metrics_may_import_pandas_which_nothing_else_does(tmp_path):
    (tmp_path / "fixes.csv").write_text(
        "vehicle_id,time,lat,lon\nvan,2025-01-06T08:00:00Z,45.81,15.98\nvan,2025-01-06T08:00:10Z,45.811,15.98\n"
    )
    (tmp_path / "metrics.py").write_text(
        "import sys\n"
        "HAD_IT = 'pandas' in sys.modules\n"
        "import pandas as pd\n"
        "from fleetstream.metrics import MinuteMetric\n"
        "METRICS = [MinuteMetric('north', 'max', lambda f: pd.Series(f.lat) + 100 * HAD_IT)]"
    )
    fleetstream("replay", "fixes.csv", "--out", "out", "--metrics", "metrics.py", cwd=tmp_path)
    assert [row["north"] for row in replay_tables(tmp_path / "out")["minutes"]] == [45.811]
