"""Who may send for a vehicle, when the history knows more than Redis does."""

import pytest

from tests.api.test_devices import ACME, KEY, VAN, Service
from tests.support.commands import message
from tests.support.fleets import START, fix
from tests.support.live import LiveRun

RIVAL = "rival-0123456789ab"


@pytest.fixture
def service(tmp_path):
    """Acme had van-7 for its first minute, and the rival has had it since. There is no Redis."""
    run = LiveRun(tmp_path)
    run.send(*(fix(s, vehicle_id="van-7", owner_id=o) for s, o in ((0, "acme"), (30, None), (60, "rival"))))
    run.flush()
    keys = [
        {"key": VAN, "scopes": ["ingest"], "vehicle": "van-7"},
        {"key": ACME, "scopes": ["admin"], "owner": "acme"},
        {"key": RIVAL, "scopes": ["admin"], "owner": "rival"},
    ]
    return Service(**{"history.path": str(tmp_path), "api.keys": keys})


def send(service, key, seconds, vehicle_id="van-7", **fields):
    body = message(fix(seconds, vehicle_id=vehicle_id, **fields))
    return service.client.post("/api/ingest", content=body, headers={"X-API-Key": key}).status_code


def test_each_owner_sends_only_for_its_own_time(service):
    assert [send(service, key, s) for key in (ACME, RIVAL) for s in (45, 90)] == [200, 403, 403, 200]
    assert service.rows("time", "owner_id") == [(START + 45_000, "acme"), (START + 90_000, "rival")]


def test_a_trackers_fix_from_another_owners_time_is_set_aside_and_not_refused(service):
    query = {"key": RIVAL, "id": "van-7", "lat": 45.8, "lon": 15.9, "timestamp": START + 45_000}
    assert service.client.get("/api/ingest/osmand", params=query).status_code == 200
    ((vehicle_id, raw),) = service.rows("vehicle_id", "raw")
    assert vehicle_id is None and "van-7" in raw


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
