"""Who may send for a vehicle, when the history knows more than Redis does."""

import json
import time
from collections import Counter
from itertools import product

import pyarrow as pa
import pytest

from fleetstream.live.erased import Erased, erasure_events
from fleetstream.live.orders import Erasure, Range
from fleetstream.live.outputs import REJECTED
from fleetstream.live.row_owners import owners_of_rows
from fleetstream.rules.schema import TIME
from fleetstream.stores.history.reader import current_rows
from fleetstream.stores.history.writer import write_rows
from tests.api.test_devices import ACME, KEY, VAN, Service
from tests.support.commands import message
from tests.support.fleets import START, fix, random_fleet
from tests.support.live import SCHEMAS, LiveRun
from tests.support.ordered import believed_fixes
from tests.support.sink_rows import prepared

RIVAL = "rival-0123456789ab"


@pytest.fixture
def service(tmp_path):
    """Acme had van-7 for its first minute, and the rival has had it since. There is no Redis."""
    run = LiveRun(tmp_path)
    run.send(*(fix(s, vehicle_id="van-7", owner_id=o) for s, o in ((0, "acme"), (30, None), (60, "rival"))))
    run.flush()
    return service_of(tmp_path)


def service_of(path, **flags):
    keys = [
        {"key": VAN, "scopes": ["ingest"], "vehicle": "van-7"},
        {"key": ACME, "scopes": ["admin"], "owner": "acme"},
        {"key": RIVAL, "scopes": ["admin"], "owner": "rival"},
    ]
    return Service(**{"history.path": str(path), "api.keys": keys} | flags)


def send(service, key, seconds, vehicle_id="van-7", **fields):
    body = message(fix(seconds, vehicle_id=vehicle_id, **fields))
    return service.client.post("/api/ingest", content=body, headers={"X-API-Key": key}).status_code


def test_each_owner_sends_only_for_its_own_time(service):
    assert [send(service, key, s) for key in (ACME, RIVAL) for s in (45, 90)] == [200, 403, 403, 200]
    assert service.rows("time", "owner_id") == [(START + 45_000, "acme"), (START + 90_000, "rival")]


def test_a_trackers_fix_from_another_owners_time_is_set_aside_and_not_refused(service):
    query = {"key": RIVAL, "id": "van-7", "lat": 45.8, "lon": 15.9, "timestamp": START + 45_000}
    assert service.client.get("/api/ingest/osmand", params=query).status_code == 200
    ((vehicle_id, time_ms, lat, raw),) = service.rows("vehicle_id", "time", "lat", "raw")
    assert (vehicle_id, time_ms) == ("van-7", START + 45_000) and lat > 90 and "45.8" in raw


def test_a_key_for_one_vehicle_cannot_move_it(service):
    assert [send(service, VAN, 90, owner_id=o) for o in (None, "rival", "acme")] == [200, 200, 403]


def test_an_admin_assigns_a_vehicle_before_its_first_fix_and_moves_it(service):
    def assign(**body):
        return service.client.put("/api/vehicles/new/owner", json=body, headers={"X-API-Key": KEY})

    assert assign(owner_id="acme").json()["owners"] == [{"from": None, "owner_id": "acme"}]
    assert [send(service, key, 0, "new") for key in (RIVAL, ACME)] == [403, 200]
    assert [each["owner_id"] for each in assign(owner_id=None).json()["owners"]] == ["acme", None]
    assert [assign(**body).status_code for body in ({}, {"owner_id": ""}, {"owner_id": "a", "from": 5})] == [
        400
    ] * 3


def test_an_owner_erases_only_its_own_time(service, monkeypatch):
    monkeypatch.setattr("fleetstream.api.owner_routes._FOLLOW_S", 0)
    erasure = service.client.delete("/api/vehicles/van-7", headers={"X-API-Key": ACME}).json()
    assert erasure["ranges"] == [{"from": None, "to": "2025-01-06T23:44:20.000Z"}]
    assert erasure["waiting_for"] == ["the job"]
    for key in (KEY, RIVAL):
        reply = service.client.get("/api/vehicles/van-7/fixes?from=2025-01-01", headers={"X-API-Key": key})
        assert [row["owner_id"] for row in reply.json()["items"]] == ["rival"]


def test_an_erasure_across_a_sale_leaves_each_owner_the_rest_of_its_own(tmp_path, monkeypatch):
    """After an upgrade, the one row that names the first owner is dated at its last fix."""
    monkeypatch.setattr("fleetstream.api.owner_routes._FOLLOW_S", 0)
    run = LiveRun(tmp_path)
    run.send(*(fix(s, vehicle_id="van-7", owner_id="acme" if s < 60 else "rival") for s in range(0, 100, 10)))
    rows = run.bucket.drain(run.now_ms)
    rows["owners"] = rows["owners"].set_column(1, "time", pa.array([START + 50_000, START + 60_000], TIME))
    write_rows(run.folder, rows)
    service = service_of(tmp_path)
    asked = {"from": "2025-01-06T23:44:05Z", "to": "2025-01-06T23:44:35Z"}
    erasure = service.client.delete("/api/vehicles/van-7", params=asked, headers={"X-API-Key": KEY}).json()
    for key, seconds in ((ACME, [0, 10, 20, 30, 40]), (RIVAL, [80, 90])):
        reply = service.client.get("/api/vehicles/van-7/fixes?from=2025-01-01", headers={"X-API-Key": key})
        assert len(reply.json()["items"]) == len(seconds)
    events = erasure_events([service.app.state.ownership.ledger.order(erasure["id"])])
    assert run.bucket.owners_of("erasures", events).to_pylist() == ["acme", "rival"]


def test_what_cannot_be_read_is_erased_only_with_the_vehicle_that_it_names():
    texts = ['{"vehicle_id": "7", "lat": ', '{"deviceId":7,"x', '{"id": "8", "lat": "7"', "7", None]
    rows = pa.Table.from_pylist(
        [{"raw": raw, "reason": "unreadable", "arrival": 5} for raw in texts], REJECTED
    )
    erased = Erased([Erasure(name, 9, name, (Range(0, 9),)) for name in ("7", "lat")])
    assert erased.touches("rejected", rows).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("raw", "named"),
    [
        ('{"id": 5, "deviceId": 7, "latitude": ', {"7"}),
        ('[{"vehicle_id": "5", "lat": 1}, {"vehicle_id": "7", "la', {"5", "7"}),
        ('{"deviceId": 7 , "x', {"7"}),
        ('{"id": "7", "lat": ', {"7"}),
        (r'{"vehicle_id": "\u017deljko\/7, \"blue\"", "lat', {'Željko/7, "blue"'}),
        (r'{"vehicle_id": "7\x", "device": "5', {"5"}),
    ],
)
def test_the_id_in_what_cannot_be_read_is_found_wherever_it_stands_and_however_it_is_written(raw, named):
    rows = pa.Table.from_pylist([{"raw": raw, "reason": "unreadable", "arrival": 5}], REJECTED)
    names = ("5", "7", 'Željko/7, "blue"')
    erasures = {name: Erased([Erasure(name, 9, name, (Range(0, 9),))]) for name in names}
    assert {name for name, erased in erasures.items() if erased.touches("rejected", rows)[0]} == named


@pytest.mark.slow
def test_two_owners_fences_of_one_name_do_not_meet_while_the_job_is_down(tmp_path, redis_server, monkeypatch):
    monkeypatch.setattr("fleetstream.api.fence_routes._FOLLOW_S", 0)
    redis_server.call("FLUSHALL")
    prepared(redis={"url": redis_server.url})
    service, point = (
        service_of(tmp_path, **{"redis.url": redis_server.url}),
        {"type": "Point", "coordinates": [1, 1]},
    )
    for key, van in ((ACME, "a"), (RIVAL, "r")):
        assert [send(service, each, 0, van) for each in (key, ACME if key == RIVAL else RIVAL)] == [200, 403]
        fence = {"type": "Feature", "geometry": point, "properties": {"radius": 9, "vehicle_id": van}}
        service.client.put("/api/fences/depot", json=fence, headers={"X-API-Key": key}).raise_for_status()
        service.client.delete("/api/fences/depot", headers={"X-API-Key": key}).raise_for_status()
    ids = [message["id"] for message in map(json.loads, service.records) if "id" in message]
    assert ids == ["depot"] * 2 + ["owner::rival::depot"] * 2


def test_a_row_that_reaches_across_a_move_is_neither_owners_until_it_is_computed_again(tmp_path):
    """The job is down, so the history still has one span and one trip for both."""
    run = LiveRun(tmp_path)
    north_m = [400 * min(max(n - 2, 0), 12) for n in range(40)]
    run.send(*(fix(30 * n, m, 0, "van-7", owner_id="acme") for n, m in enumerate(north_m)))
    run.flush()
    service, moved = service_of(tmp_path), {"owner_id": "rival", "from": "2025-01-06T23:47:30Z"}

    def found(key, table):
        reply = service.client.get(f"/api/vehicles/van-7/{table}?from=2025-01-01", headers={"X-API-Key": key})
        return reply.raise_for_status().json()["items"]

    assert [row["type"] for row in found(ACME, "events")] == ["TRIP_START", "TRIP_END"]
    service.client.put("/api/vehicles/van-7/owner", json=moved, headers={"X-API-Key": KEY}).raise_for_status()
    assert [len(found(key, "fixes")) for key in (ACME, RIVAL)] == [9, 31]
    assert [len(found(key, "spans")) for key in (ACME, RIVAL, KEY)] == [0, 0, 1]
    assert [[row["type"] for row in found(key, "events")] for key in (ACME, RIVAL)] == [["TRIP_START"], []]
    for table in ("transitions", "trips", "stops"):
        assert all((row["end_time"] or "") < moved["from"] for row in found(ACME, table)), table
        assert all(row.get("start_time", "Z") >= moved["from"] for row in found(RIVAL, table)), table
    for key in (ACME, RIVAL):
        reply = service.client.get(
            "/api/reports/trips?from=2025-01-06&to=2025-01-08", headers={"X-API-Key": key}
        )
        assert all(trip["distance_m"] < 4000 for trip in reply.json()["items"])  # the whole is 4,800


@pytest.mark.parametrize("seed", range(5))
def test_every_row_that_the_job_has_made_is_one_owners(tmp_path, seed):
    rows, settings, fences = random_fleet(seed, vehicles=3, fixes=70)
    run, sent = LiveRun(tmp_path, settings, fences), Counter()
    for row in (rows := believed_fixes(rows, settings)):
        sent[row["vehicle_id"]] += 1
        row["owner_id"] = "acme" if sent[row["vehicle_id"]] // 9 % 2 else "rival"
    run.send(*rows)
    run.wait(45)
    run.flush()
    made = {table: current_rows(run.folder, table, schema) for table, schema in SCHEMAS.items()}
    timelines = service_of(tmp_path).app.state.ownership.timelines
    assert len(made["owners"]) > len(sent)
    for table in made.keys() - {"rejected", "fence_changes"}:
        assert not owners_of_rows(table, made[table], timelines).null_count, table


def test_the_api_gives_no_row_that_has_expired_though_the_files_still_have_it(tmp_path):
    run = LiveRun(tmp_path, now_ms=time.time_ns() // 1_000_000)
    now_s = (run.now_ms - START) // 1000
    run.send(*(fix(now_s - days * 86_400, vehicle_id="van-7", owner_id="acme") for days in (9, 6, 3)))
    run.flush()
    for keep, count in ((None, 3), ("5d", 1)):
        client = service_of(tmp_path, **{"history.keep": keep}).client
        for key, table in product((KEY, ACME), ("fixes", "spans", "minutes")):
            reply = client.get(f"/api/vehicles/van-7/{table}?from=2025-01-01", headers={"X-API-Key": key})
            assert len(reply.json()["items"]) == count, (keep, table)
