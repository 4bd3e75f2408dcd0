"""`history.keep`, on a disk, on S3 and in DynamoDB."""

import time

import pytest

from fleetstream.settings.load import load_settings
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.reader import file_parts
from testbed.command import eventually
from tests.support.fleets import START, fix
from tests.support.live import history_tables
from tests.support.ordered import OrderedRun
from tests.support.sink_rows import unique

DAY_S = 86_400


def ten_days(end_ms):
    """A short drive each day, and a tracker that is never silent from the second day to the ninth."""
    first_s = (end_ms - START) / 1000 - 10 * DAY_S
    rows = [
        fix(first_s + day * DAY_S + 60 * n, 300 * n, owner_id="north") for day in range(10) for n in range(3)
    ]
    return rows + [fix(first_s + DAY_S + 590 * n, vehicle_id="wired") for n in range(1100)]


@pytest.mark.parametrize("where", ["disk", pytest.param("s3", marks=pytest.mark.slow)])
def test_rows_leave_the_files_once_they_have_expired(tmp_path, request, where):
    flags = {"history.path": str(tmp_path), "live.correction_horizon": "30d"}
    if where == "s3":
        moto = request.getfixturevalue("moto_server")
        moto.client("s3").create_bucket(Bucket=(bucket := unique()))
        flags |= {
            "history.path": f"s3://{bucket}/history",
            "aws.endpoint_url": moto.url,
            "aws.region": "us-east-1",
        }
    settings = load_settings(None, flags)
    with OrderedRun(settings) as run:
        run.send(*(rows := ten_days(run.now_ms)))
        run.wait(45)
        run.flush()
        before = history_tables(flags["history.path"], aws=settings.aws)
        assert len(before["fixes"]) == len(rows)
        run.job_settings = load_settings(None, flags | {"history.keep": "5d"})
        run.restore(run.checkpoint())
        run.turn()
        due_ms = (run.now_ms - 5 * DAY_S * 1000) // (DAY_S * 500) * (DAY_S * 500)  # in steps of a tenth

        def assert_has_expired():
            after = history_tables(flags["history.path"], aws=settings.aws)
            for table, time_name in (("fixes", "time"), ("minutes", "minute"), ("spans", "end_time")):
                assert after[table] == [row for row in before[table] if row[time_name] >= due_ms], table
            assert all(row["time"] >= due_ms for row in after["vehicle_events"])
            assert after["owners"] == before["owners"]
            assert 1100 in [span["fixes"] for span in after["spans"]]

        eventually(assert_has_expired)
    folder = HistoryFolder(flags["history.path"], settings.aws)
    stored = [
        rows
        for date in folder.dates("fixes")
        for f in folder.files("fixes", date)
        for rows in file_parts(folder, f)
    ]
    assert sum(map(len, stored)) == sum(row["time"] >= due_ms for row in rows)


@pytest.mark.slow
def test_dynamodb_items_expire_and_follow_a_change_of_the_setting(tmp_path, moto_server):
    prefix, client = unique(), moto_server.client("dynamodb")
    flags = {
        "history.path": str(tmp_path),
        "dynamodb.table_prefix": prefix,
        "aws.endpoint_url": moto_server.url,
    }
    now_s = int(time.time())

    def assert_expiries(expected):
        for table in ("fixes", "vehicle-fixes"):
            found = client.scan(TableName=f"{prefix}-{table}")["Items"]
            assert sorted(int(item.get("expires_at", {"N": 0})["N"]) for item in found) == expected

    def keep(duration):
        run.job_settings = load_settings(None, flags | {"history.keep": duration})
        run.restore(run.checkpoint())

    def send(*days_ago):
        run.send(*(fix(now_s - START / 1000 - days * DAY_S) for days in days_ago))
        run.wait(45)
        run.flush()

    with OrderedRun(load_settings(None, flags)) as run:
        run.now_ms = now_s * 1000
        send(9, 3)
        run.until(lambda: assert_expiries([0, 0]))
        keep("5d")
        run.until(lambda: assert_expiries([now_s + 2 * DAY_S]))
        send(1)
        run.until(lambda: assert_expiries([now_s + 2 * DAY_S, now_s + 4 * DAY_S]))
        lifetime = client.describe_time_to_live(TableName=f"{prefix}-minutes")["TimeToLiveDescription"]
        assert lifetime == {"TimeToLiveStatus": "ENABLED", "AttributeName": "expires_at"}
        keep(None)
        run.until(lambda: assert_expiries([0, 0]))
