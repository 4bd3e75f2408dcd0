"""Reports, from Parquet and DynamoDB, against what the vans did, a replay and the routes of one vehicle."""

import csv
import io
import uuid
import zipfile
from collections import Counter
from datetime import date, datetime, timedelta
from pathlib import Path
from urllib.parse import quote
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from fastapi.testclient import TestClient

from fleetstream.queries.reports.sheet import as_csv
from fleetstream.settings.load import Settings
from fleetstream.sinks.dynamodb import DynamoDbSink
from tests.support.fleets import run_rules
from tests.support.fortnight import BEGINS_MS, DEPOT, FENCES, ODD_NAME, RULES, ZONE, fixes
from tests.support.office import office_app
from tests.support.service import KEY, KEYS

pytestmark = pytest.mark.slow
REPORTS = ("vehicles", "days", "trips", "stops", "fences", "overspeed")
WEEK = {"from": "2025-03-27", "to": "2025-04-03", "timezone": ZONE}


def client_of(**sections):
    app = office_app(**{"rules": RULES} | sections)
    return TestClient(app, "http://testserver/api", headers={"X-API-Key": KEY})


@pytest.fixture(scope="module")
def client(fortnight):
    return client_of(**fortnight.sections)


@pytest.fixture(scope="module")
def replayed():
    return run_rules(fixes(), RULES, FENCES, now_ms=BEGINS_MS + 20 * 86_400_000)


def get(client, name, **query):
    return client.get(f"reports/{name}", params=WEEK | query).raise_for_status().json()


def in_ms(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


def local_date(time_ms):
    return str(datetime.fromtimestamp(time_ms / 1000, ZoneInfo(ZONE)).date())


def test_a_working_day_is_as_the_van_drove_it(client):
    day = {"from": "2025-03-28", "to": "2025-03-29", "vehicle": "commuter"}
    (row,) = get(client, "days", **day)["items"]
    assert (row["date"], row["trips"], row["max_speed_kmh"]) == ("2025-03-28", 2, 100)
    assert row["distance_m"] == pytest.approx(40_000, abs=5)
    assert (row["driving_s"], row["idling_s"]) == ((13 + 21) * 60, 5 * 60)  # to the first fix at rest
    trips = get(client, "trips", **day)["items"]
    assert [(trip["from_place"], trip["to_place"]) for trip in trips] == [(DEPOT, "=Mill"), ("=Mill", DEPOT)]
    mill, weekend = get(client, "stops", **day)["items"]
    assert (mill["place"], mill["duration_s"]) == ("=Mill", 29 * 60)  # from its first fix there to its last
    assert (weekend["place"], weekend["end_time"]) == (DEPOT, "2025-03-31T07:05:00.000Z")
    (speeding,) = get(client, "overspeed", **day)["items"]
    assert [speeding[name] for name in ("place", "speed_limit_kmh", "max_speed_kmh")] == ["town", 80, 100]
    assert speeding["duration_s"] == 12 * 60
    minutes = {
        row["fence"]: (row["visits"], row["duration_s"] / 60) for row in get(client, "fences", **day)["items"]
    }
    assert minutes["=Mill"] == (1, 31)
    assert minutes[DEPOT] == (2, 24 * 60 - 61)
    assert minutes.keys() == {DEPOT, "town", "=Mill"}


def test_a_day_in_the_depot_counts_though_it_has_no_event_and_only_23_hours(client):
    rows = get(client, "fences", fence="f-1", **{"from": "2025-03-30", "to": "2025-03-31"})["items"]
    assert next(row for row in rows if row["vehicle_id"] == "commuter")["duration_s"] == 23 * 3600


def test_a_trip_over_midnight_is_split_between_its_days(client):
    days = get(client, "days", vehicle="007", **{"from": "2025-03-27", "to": "2025-03-29"})["items"]
    assert [(row["trips"], row["driving_s"] / 60) for row in days] == [(2, 8 + 21 + 13), (1, 8 + 21)]


@pytest.mark.parametrize("name", ["trips", "stops"])
def test_each_day_has_the_trips_and_stops_that_a_replay_begins_on_it(client, replayed, name):
    columns = [
        column for column in replayed[name][0] if column not in ("span_id", "span_ids", "stationary_s")
    ]
    found = []
    for day in (date(2025, 3, 19) + timedelta(n) for n in range(21)):
        for row in get(client, name, **{"from": str(day), "to": str(day + timedelta(1))})["items"]:
            row |= {time: in_ms(row[time]) for time in ("start_time", "end_time")}
            assert row["date"] == str(day) == local_date(row["start_time"])
            found.append({column: row[column] for column in columns})
    expected = sorted(replayed[name], key=lambda row: (row["start_time"], row["vehicle_id"]))
    assert found == [{column: row[column] for column in columns} for row in expected]


def test_days_agree_with_the_fleets_route_and_add_up_to_the_vehicles(client):
    def figures(rows):
        return sorted((r["vehicle_id"], r["date"], r["distance_m"], r["idling_s"]) for r in rows)

    days, week = get(client, "days"), {"from": "2025-03-27T00:00+01:00", "to": "2025-04-03T00:00+02:00"}
    assert figures(days["items"]) == figures(client.get("fleet/days", params=WEEK | week).json()["items"])
    for rows in (days["items"], days["subtotals"], get(client, "vehicles")["items"]):
        for name in ("distance_m", "driving_s", "trips"):
            assert sum(row[name] for row in rows) == pytest.approx(days["totals"][name])
    assert days["totals"]["trips"] == get(client, "trips")["count"] > 10


def test_overspeed_agrees_with_a_replay(client, replayed):
    ends = [row for row in replayed["vehicle_events"] if row["type"] == "OVERSPEED_END"]
    rows = get(client, "overspeed", **{"from": "2025-03-01", "to": "2025-05-01"})["items"]
    assert len(ends) == 5
    assert Counter(
        (r["vehicle_id"], in_ms(r["end_time"]), r["duration_s"], r["max_speed_kmh"]) for r in rows
    ) == Counter((r["vehicle_id"], r["time"], r["duration_s"], r["max_speed_kmh"]) for r in ends)


@pytest.mark.parametrize("name", REPORTS)
def test_a_tag_or_an_owner_narrows_the_rows_and_changes_none(client, name):
    every, north = get(client, name)["items"], {"X-API-Key": KEYS["north"]["key"]}
    cold = [row for row in every if row["vehicle_id"] in ("007", "always on", "gone")]
    assert get(client, name, tag="cold")["items"] == cold != []
    assert get(client, name, tag="col")["items"] == []
    own = client.get(f"reports/{name}", params=WEEK, headers=north).json()
    assert own["items"] == [row for row in every if row["vehicle_id"] in ("007", "commuter")] != []
    assert own["totals"]["vehicles"] <= 2
    assert (
        client.get(f"reports/{name}", params=WEEK | {"vehicle": "gone"}, headers=north).json()["count"] == 0
    )


def test_pages_add_up_in_the_order_that_is_asked_for(client):
    rows, query = [], {"sort": "-duration_s", "limit": 4}
    while query:
        page = get(client, "stops", **query)
        rows, query = rows + page["items"], page["next"] and query | {"cursor": page["next"]}
    assert rows == sorted(get(client, "stops")["items"], key=lambda row: -row["duration_s"])


def test_dynamodb_gives_the_same(client, fortnight, moto_server):
    prefix, aws = f"t{uuid.uuid4().hex[:8]}", {"endpoint_url": moto_server.url}
    sink = DynamoDbSink(prefix, Settings(aws=aws).aws)
    sink.prepare()
    for batch in fortnight.batches:  # one van, since moto is slow
        own = {
            name: rows.filter(rows["vehicle_id"].to_numpy() == "commuter")
            for name, rows in batch.items()
            if name in sink.tables
        }
        assert sink.write({name: rows for name, rows in own.items() if len(rows)}) == []
    other = client_of(dynamodb={"table_prefix": prefix}, aws=aws, redis=fortnight.sections["redis"])
    for name in REPORTS[1:]:
        assert get(other, name, tag="day") == get(client, name, tag="day")


@pytest.mark.parametrize("name", ["trips", "stops"])
def test_history_from_before_segments_has_the_trips_that_a_vehicles_route_gives(tmp_path, name):
    with zipfile.ZipFile(Path(__file__).parents[1] / "upgrades" / "samples" / "bucket-1.zip") as sample:
        sample.extractall(tmp_path)
    client = client_of(history={"path": str(tmp_path / "history")}, rules={"parked_after": "20s"})
    always = {"from": "2025-01-01", "to": "2025-03-01"}
    found = {
        (row["vehicle_id"], row["start_time"], row["end_time"])
        for row in get(client, name, **always)["items"]
    }
    expected = {
        (row["vehicle_id"], row["start_time"], row["end_time"])
        for vehicle in get(client, "vehicles", **always)["items"]
        for row in client.get(
            f"vehicles/{quote(vehicle['vehicle_id'], safe='')}/{name}", params=always
        ).json()["items"]
    }
    assert found == expected != set()


def sheet(data):
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), newline="")))


def test_the_csv_has_every_row_in_local_time_and_in_miles_if_asked(client):
    reply = client.get("reports/trips", params=WEEK | {"format": "csv", "units": "mi", "limit": 1})
    assert reply.headers["Content-Disposition"] == 'attachment; filename="trips_2025-03-27_2025-04-02.csv"'
    rows = sheet(reply.content)
    assert len(rows) == get(client, "trips")["count"]
    assert {row["vehicle_id"] for row in rows} == {"commuter", "'007", "always on", f"'{ODD_NAME}", "gone"}
    monday = next(row for row in rows if (row["vehicle_id"], row["date"]) == ("commuter", "2025-03-31"))
    wanted = "start_time", "duration_min", "from_place", "to_place", "distance_mi", "max_speed_mph"
    assert [monday[name] for name in wanted] == [
        "2025-03-31 09:05:00",
        "21.00",
        DEPOT,
        "'=Mill",
        "12.427",
        "37.3",
    ]


def test_text_that_a_spreadsheet_would_take_for_more_is_marked_as_text():
    taken = [
        "=1+1",
        " @x",
        "-a",
        "\tx",
        "'x",
        "007",
        "356938035643809",
        "1e5",
        "12-3",
        "3/4",
        "MAR-1",
        "2 May",
        "true",
    ]
    plain = ["van-7", "7a", "Market 2", "May", "a=b", 'a,"b"\nc', "Žitnjak"]
    rows = sheet(as_csv(pa.table({"name": taken + plain}), "UTC", "km"))
    assert [row["name"] for row in rows] == [f"'{text}" for text in taken] + plain


@pytest.mark.parametrize("name", REPORTS)
def test_days_with_nothing_in_them_give_an_empty_report(client, name):
    empty = {"from": "2020-01-01", "to": "2020-01-02", "tag": "cold"}
    assert get(client, name, **empty)["items"] == []
    assert sheet(client.get(f"reports/{name}", params=empty | {"format": "csv"}).content) == []


def test_without_redis_fences_go_by_their_ids(fortnight):
    rows = get(client_of(history=fortnight.sections["history"]), "fences")["subtotals"]
    assert [row["fence"] for row in rows] == ["town", "f-1", "f-2"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"to": "2025-03-27"}, "must be after `from`"),
        ({"from": "2024-01-01"}, "at most 366 days, and this has 458"),
        ({"from": "27.3.2025"}, "from: '27.3.2025' is not a date such as 2025-06-02"),
        ({"to": "9999-12-31"}, "to: the year must be from 1971 to 2200"),
        ({"timezone": "Mars"}, "there is no zone 'Mars'"),
        ({"sort": "colour"}, "has the columns vehicle_id, date,"),
    ],
)
def test_a_mistake_is_named(client, query, cause):
    reply = client.get("reports/days", params=WEEK | query)
    assert (reply.status_code, cause in reply.json()["message"]) == (400, True), reply.text
