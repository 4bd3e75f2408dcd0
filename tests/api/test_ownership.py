"""Who may send for a vehicle, when the history knows more than Redis does."""

import json

import pyarrow as pa
import pytest

from fleetstream.live.erased import Erased, erasure_events
from fleetstream.live.orders import Erasure, Range
from fleetstream.live.outputs import REJECTED
from fleetstream.rules.schema import TIME
from fleetstream.stores.history.writer import write_rows
from tests.api.test_devices import ACME, KEY, VAN, Service
from tests.support.commands import message
from tests.support.fleets import START, fix
from tests.support.live import LiveRun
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
