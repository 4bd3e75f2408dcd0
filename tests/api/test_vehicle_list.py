"""`GET /api/vehicles`, on each layout and on a cluster."""

import pytest
from fastapi.testclient import TestClient

from fleetstream.api.app import create_app
from fleetstream.api.vehicle_routes import vehicle_routes
from fleetstream.settings.load import Settings
from testbed.command import eventually
from tests.support.locations import KEYS, LAYOUTS, Service, now_ms
from tests.support.sink_rows import AWKWARD

pytestmark = pytest.mark.slow
HOUR_MS = 3_600_000


class Listing(Service):
    def __init__(self, servers, **redis):
        super().__init__(servers, **redis)
        app = create_app(self.settings, "key", lambda: True, [vehicle_routes(None, self.settings)])
        self.client = TestClient(app, "http://testserver/api")

    def ids(self, **query):
        return [item["vehicle_id"] for item in self.every(**query)]

    def every(self, cursor=None, **query):
        page = self.found("/vehicles", **query, **({"cursor": cursor} if cursor else {}))
        return page["items"] + (self.every(page["next"], **query) if page["next"] else [])


@pytest.fixture
def few(redis_server):
    service, now = Listing([redis_server]), now_ms()
    acme, moving = {"owner_id": "acme"}, {"state": "moving"}
    service.place(
        {"vehicle_id": "VAN-007", "time": now - 1, "speed_kmh": 50, "driver_id": "Žana"} | acme | moving,
        {"vehicle_id": "a", "time": now - 2, "speed_kmh": 0, "state": "idling", "tags": ["cold", "x"]} | acme,
        {"vehicle_id": "b", "time": now - 3, "speed_kmh": 80, "tags": ["cold"], "owner_id": "rival"} | moving,
        {"vehicle_id": "c", "time": now - 2 * HOUR_MS, "speed_kmh": 99, "driver_id": "Bo"} | acme | moving,
        {"vehicle_id": "d", "time": now - 4, "lat": 89.0},
    )
    return service


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("is_cluster", [False, True])
def test_pages_hold_every_vehicle_once_whether_live_expired_or_silent(request, layout, is_cluster):
    get = request.getfixturevalue
    service = Listing(get("redis_cluster")[:3] if is_cluster else [get("redis_server")], layout=layout)
    now, ids = now_ms(), [AWKWARD, *(f"v{n}" for n in range(4500))]
    service.place(
        *(
            {"vehicle_id": name, "time": now - n % 2 * 2 * HOUR_MS, "status_time": now, "lat": n % 170 - 84.5}
            for n, name in enumerate(ids)
        )
    )
    service.write(silent=[{"vehicle_id": AWKWARD, "time": now, "status_time": now, "since": now + 1}])
    found = service.every(limit=2000)
    assert [item["vehicle_id"] for item in found] == sorted(ids)
    assert {item["vehicle_id"] for item in found if item["online"]} == set(ids[2::2])
    assert (found[0]["lat"], found[0]["status"]) == (-84.5, "OFFLINE")
    assert service.found(f"/vehicles/{AWKWARD}/latest")["online"] is False


@pytest.mark.parametrize(
    ("query", "ids"),
    [
        ({"q": "van 7"}, ["VAN-007"]),
        ({"q": "žan"}, ["VAN-007"]),
        ({"q": "COLD"}, ["a", "b"]),
        ({"q": "*"}, []),
        ({"state": "moving"}, ["VAN-007", "b"]),
        ({"state": ["offline", "unknown"]}, ["c", "d"]),
        ({"tag": "cold", "state": "idling"}, ["a"]),
        ({"tag": "col"}, []),
        ({"driver": "Bo"}, ["c"]),
        ({"sort": "-id"}, ["d", "c", "b", "a", "VAN-007"]),
        ({"sort": "time"}, ["c", "d", "b", "a", "VAN-007"]),
        ({"sort": "-speed"}, ["b", "VAN-007", "a", "d", "c"]),
        ({"sort": "state"}, ["VAN-007", "b", "a", "d", "c"]),
        ({"sort": "driver"}, ["c", "VAN-007", "a", "b", "d"]),
        ({"owner": "rival"}, ["b"]),
    ],
)
def test_search_filters_and_orders_hold_across_pages(few, query, ids):
    assert few.ids(limit=2, **query) == ids


def test_counts_are_the_owners_and_take_no_notice_of_the_state_asked_for(few):
    counts = few.found("/vehicles", owner="acme", state="idling")["counts"]
    assert counts == {"moving": 1, "idling": 1, "stationary": 0, "unknown": 0, "offline": 1}
    assert few.ask("/vehicles/b/latest", owner="acme").json() == {"message": "there is no vehicle 'b'"}
    assert few.ask("/vehicles/b/latest", owner="rival").status_code == 200
    assert few.client.get("/vehicles").status_code == 401


def test_a_vehicle_that_comes_between_two_pages_shifts_nothing(few):
    cursor = few.found("/vehicles", limit=2)["next"]
    few.place({"vehicle_id": "A"})
    assert few.ids(cursor=cursor) == ["b", "c", "d"]
    for query, said in (
        ({"cursor": "ü"}, "send the `next`"),
        ({"cursor": cursor, "sort": "time"}, "another"),
    ):
        reply = few.ask("/vehicles", **query)
        assert reply.status_code == 400
        assert said in reply.json()["message"]


def test_a_device_that_said_offline_is_online_once_it_sends_a_fix(few):
    now = now_ms()
    said = {"vehicle_id": "a", "status": "OFFLINE", "status_time": now}
    few.place(said | {"time": now})
    assert few.ids(state="offline") == ["a", "c"]
    few.place(said | {"time": now + 1})

    def is_online():  # a list that was slow to read is reused for a while
        assert few.ids(state="offline") == ["c"]

    eventually(is_online)


def test_what_another_client_stored_is_passed_over(few, redis_server):
    far = b'{"driverId":"y","timestamp":1000000000000000000,"latitude":1,"longitude":1}'
    redis_server.call("HSET", "driver:loc:raw", "x", "no JSON", "y", far)
    assert len(few.ids()) == 5
    assert few.ask("/vehicles/x/latest").status_code == 404


def test_with_no_redis_it_says_so():
    app = create_app(Settings(), KEYS["acme"], lambda: True, [vehicle_routes(None, Settings())])
    reply = TestClient(app).get("/api/vehicles", headers={"X-API-Key": KEYS["acme"]})
    assert (reply.status_code, reply.json()) == (503, {"message": "redis.url is not set"})
