"""The schedule over HTTP, from a process that runs no scheduler, as `serve` is."""

import time
import uuid
from contextlib import contextmanager

import pytest
from fastapi.testclient import TestClient

from fleetstream.api import schedule_routes
from fleetstream.live.orders import Erasure, Range
from fleetstream.scheduler.planning.plans import iso
from fleetstream.scheduler.planning.schedule import Position
from fleetstream.scheduler.telemetry.positions import forget_erased, note_positions
from fleetstream.settings.load import Settings
from fleetstream.stores.ledger.ledger import Ledger, new_order_id
from testbed.scheduler import COMPLETE, eventually
from tests.scheduler.service import refusal, scheduler
from tests.scheduler.world import network
from tests.support.office import office_app
from tests.support.service import KEY, KEYS

pytestmark = pytest.mark.slow


@contextmanager
def rest(directory=None, **sections):
    app = office_app(directory, **sections)
    yield TestClient(app, "http://testserver/api/schedule", headers={"X-API-Key": KEY})


def offers(client, **query):
    asked = {"origin": "A", "target": "B", "from": iso(int(time.time()) + 3600)} | query
    return client.get("offers", params=asked).raise_for_status().json()["items"]


def legs(client):
    return [
        (p["vehicle"], p["origin"], p["target"])
        for p in client.get("plans").json()["items"]
        if not p["deadhead"]
    ]


def failure(reply):
    return reply.status_code, reply.json()["message"]


def test_query_book_reroute_and_cancel(tmp_path, sections, database):
    sections["scheduler"]["database_url"] = database
    with scheduler(tmp_path, **sections), rest(**sections) as client:
        network = client.get("network").json()
        assert [(v["name"], v["kind"], v["seats"], v["payload_kg"]) for v in network["vehicles"]] == [
            ("v1", "air", 2, None),
            ("v2", "air", 1, None),
        ]
        (offer,) = offers(client, persons=2, kg=1.5)
        reply = client.post("itineraries", json=offer | {"user_id": "ana", "priority": "high"})
        booked = reply.json()["itinerary"]
        assert (reply.status_code, booked["user_id"], booked["persons"], booked["kg"]) == (201, "ana", 2, 1.5)
        leg = booked["plans"][0]
        assert offer["plans"][0].items() <= leg.items()
        assert (leg["status"], leg["priority"], leg["distance_m"], leg["can_change"]) == (
            "READY",
            "HIGH",
            2800,
            True,
        )
        assert client.get("plans", params={"limit": 1}).json() == {"items": [leg], "next": "1"}
        assert client.get("plans", params={"vehicle": "v2"}).json()["items"] == []
        status, message = failure(client.post("itineraries", json=offer))
        assert (status, message.startswith("v1 is not free")) == (409, True)

        path = f"itineraries/{booked['id']}"
        assert failure(client.post(f"{path}/reroute", json={"kind": "ground"})) == (
            409,
            "the itinerary stays as it was: there is no ground vehicle",
        )
        moved = client.post(f"{path}/reroute", json={"target": "C"}).json()["itinerary"]
        assert legs(client) == [("v1", "A", "C")]
        assert client.get(path).json() == moved
        assert client.delete(path).json()["itinerary"]["status"] == "CANCELLED"
        assert (legs(client), client.delete(path).status_code) == ([], 409)


def test_a_booking_over_grpc_can_be_cancelled_here_and_a_repeat_books_once(tmp_path, sections):
    with scheduler(tmp_path, **sections) as grpc, rest(tmp_path, **sections) as client:
        assert client.delete(f"itineraries/{grpc.book()}").json()["status"] == "COMPLETE"
        assert refusal(grpc.query, kind="ground")[1] == "there is no ground vehicle"
        assert refusal(grpc.query, kind="sea")[1] == "kind must be air or ground, not 'sea'"
        offer, key = offers(client)[0], {"Idempotency-Key": "order 7"}
        first, second = (client.post("itineraries", json=offer, headers=key).json() for _ in range(2))
        assert (first, legs(client)) == (second, [("v1", "A", "B")])
        assert grpc.call("getTaskStatus", task_id=first["task_id"]).task_metadata.status == COMPLETE


def test_with_no_scheduler_running_a_change_waits_for_one(tmp_path, sections, monkeypatch):
    monkeypatch.setattr(schedule_routes, "_WAIT_S", 0.1)
    with scheduler(tmp_path, **sections):
        pass
    with rest(tmp_path, **sections) as client:
        reply = client.post("itineraries", json=offers(client)[0])
        assert (reply.status_code, reply.json()["status"], legs(client)) == (202, "QUEUED", [])
        with scheduler(tmp_path, **sections):
            made = eventually(lambda: client.get(f"tasks/{reply.json()['task_id']}").json()["itinerary"])
        assert made["status"] == "ACTIVE"


def test_who_may_and_what_is_wrong(tmp_path, sections):
    with scheduler(tmp_path, **sections), rest(tmp_path, **sections) as client:
        offer, nothing = offers(client)[0], f"itineraries/{uuid.uuid4()}"
        reading = [
            ("GET", path) for path in ("network", "plans", "offers?origin=A&target=B", nothing, "tasks/1")
        ]
        changing = [("POST", "itineraries"), ("DELETE", nothing), ("POST", f"{nothing}/reroute")]
        for method, path in reading + changing:
            as_ = {
                who: client.request(method, path, headers={"X-API-Key": KEYS.get(who, {"key": ""})["key"]})
                for who in ("nobody", "reader", "north")
            }
            assert as_["nobody"].status_code == 401
            assert (as_["reader"].status_code == 403) == ((method, path) in changing)
            assert failure(as_["north"]) == (
                403,
                "the token is limited to one owner's vehicles, and the schedule is the whole fleet's",
            )
        leg = offer["plans"][0]
        for reply, status, cause in [
            (client.get("offers?origin=A&target=moon"), 404, "no vertiport 'moon'"),
            (client.get("offers?origin=A&target=B&from=2020-01-01"), 400, "at least 3 minutes ahead"),
            (client.get("plans?from=2031-01-02&to=2031-01-01"), 400, "`to` is before `from`"),
            (client.delete(nothing), 404, "there is no itinerary"),
            (client.get("tasks/99"), 404, "there is no task 99"),
            (client.post("itineraries", json={"plans": [leg]}), 409, "must go on to A"),
            (client.post("itineraries", json={"plans": [leg | {"end": leg["start"]}]}), 400, "in this order"),
            (
                client.post("itineraries", json={"plans": [leg | {"end": 7}]}),
                400,
                "plans.0.end: a time is text",
            ),
            (client.post("itineraries", json=offer | {"kilos": 4}), 400, "kilos"),
        ]:
            assert (reply.status_code, cause in reply.json()["message"]) == (status, True), reply.text
        assert legs(client) == []


def test_a_service_that_was_told_of_no_schedule_says_what_to_set():
    with rest() as client:
        status, message = failure(client.get("plans"))
    assert (status, "set scheduler.database_url" in message) == (503, True)


def test_an_erased_position_is_forgotten(make_world, tmp_path):
    world = make_world(network([{"name": name, "hangar": "A"} for name in ("gone", "kept")]))
    ledger, now_ms = Ledger.of(Settings(history={"path": str(tmp_path)})), world.store.now() * 1000
    (gone, kept), place = list(world.store.network().vehicles.values())[:2], Position(now_ms, 45.0, 15.0)
    note_positions(world.store, {gone.id: place, kept.id: place})
    ledger.add(Erasure(new_order_id("erasure", now_ms), now_ms, gone.name, (Range(0, now_ms + 1),)))
    forget_erased(world.store, ledger)
    with world.store.reading() as schedule:
        assert schedule.positions == {kept.id: place}
