"""A vehicle's `timeline` and `latest`, for a day whose story is known."""

import json
from datetime import datetime, timedelta

import pytest
from pydantic import SecretStr

from fleetstream.rules.fence import Fence
from fleetstream.sources.fences.messages import put_message
from testbed.command import eventually
from tests.support.dispatch import DAY, MORNING, TEXT, Dispatch, client_of, errands
from tests.support.fleets import circle, square
from tests.support.geocoder import LICENCE, StubGeocoder
from tests.support.service import KEYS, live_fix

pytestmark = pytest.mark.slow
TOWN, VAN = (45.8, 15.97), "van/7"
TIMELINE = f"/vehicles/{VAN}/timeline"


@pytest.fixture(scope="module")
def dispatch(redis_server, tmp_path_factory):
    with Dispatch(redis_server, tmp_path_factory.mktemp("history")) as dispatch:
        errands(dispatch, VAN, TOWN, owner_id="north")
        yield dispatch


def minute(text):
    return text and f"{datetime.fromisoformat(text) + timedelta(seconds=30):%H:%M}"


def told(answer, *kinds):
    return [
        (item["kind"], minute(item["start_time"]), minute(item["end_time"]), item.get("place"))
        for item in answer["items"]
        if item["kind"] in kinds
    ]


def places(answer):
    return [place for *_, place in told(answer, "stop")]


def test_the_day_is_one_list_and_a_stop_has_the_name_of_its_smallest_fence(dispatch):
    day = dispatch.get(TIMELINE, **DAY)
    assert told(day, "trip", "stop", "silence") == [
        ("stop", "08:00", "08:15", f"depot of {VAN}"),
        ("trip", "08:15", "08:21", None),
        ("stop", "08:21", "09:16", None),
        ("silence", "08:36", "09:06", None),
        ("trip", "09:16", "09:18", None),
        ("stop", "09:18", "09:38", f"{TEXT} yard"),
        ("silence", "09:38", None, None),
    ]
    times = [datetime.fromisoformat(item["start_time"]) for item in day["items"]]
    assert times == sorted(times)
    trips = [item for item in day["items"] if item["kind"] == "trip"]
    stored = dispatch.get(f"/vehicles/{VAN}/trips", **DAY)["items"]
    assert [trip["end_time"] for trip in trips] == [trip["end_time"] for trip in stored]
    assert [(round(t["distance_m"], -2), t["drivers"]) for t in trips] == [(6000, ["ann"]), (3000, ["bob"])]
    events = {
        (item["type"], item.get("place") or item.get("alarm")) for item in day["items"] if "type" in item
    }
    assert {("ALARM", TEXT), ("GEOFENCE_ENTER", f"{TEXT} yard"), ("OVERSPEED_END", None)} < events
    assert (day["drivers"], day["attributes"]) == (["ann", "bob"], {"fuel": 41.5, "odometer_m": 160_934.4})


def test_a_range_with_no_fix_has_the_stop_and_the_silence_that_cover_it(dispatch):
    def between(first, last):
        times = (f"{MORNING + timedelta(minutes=minutes):%FT%T}" for minutes in (first, last))
        answer = dispatch.get(TIMELINE, **dict(zip(("from", "to"), times, strict=True)))
        return [item[:3] for item in told(answer, "trip", "stop", "silence", "event")]

    assert between(40, 50) == [("stop", "08:21", "09:16"), ("silence", "08:36", "09:06")]
    assert between(1440, 1500) == [("silence", "09:38", None)]
    assert between(-60, -1) == []


def test_only_a_fence_that_applied_to_that_vehicle_then_names_a_stop(dispatch, redis_server):
    morning_ms = round(MORNING.timestamp() * 1000)
    fences = [
        circle("another's", 0, 6000, 20, TOWN, vehicle_id="other"),
        circle("expired", 0, 6000, 21, TOWN, valid_until_ms=morning_ms),
        circle("later", 0, 6000, 22, TOWN, valid_from_ms=morning_ms + 86_400_000),
        circle("scheduler::1::target", 0, 6000, 23, TOWN),
        circle("beside it", 45, 6045, 50, TOWN),
        circle("rival's", 0, 6000, 24, TOWN),
        Fence("market", square(0, 6000, 200, TOWN)),
    ]
    dispatch.add_fences(*fences)
    rivals = json.loads(put_message(fences[-2]))
    rivals["properties"]["owner_id"] = "south"
    redis_server.call("HSET", "{fleetstream}:fences", "rival's", json.dumps(rivals))

    def middle_stop_is(name):
        assert places(dispatch.get(TIMELINE, **DAY))[1] == name

    eventually(lambda: middle_stop_is("market"))
    for fence in fences:
        dispatch.client.delete(f"/fences/{fence.id}").raise_for_status()
    eventually(lambda: middle_stop_is(None))


def test_the_geocoder_names_what_no_fence_does_and_its_failure_costs_only_that(dispatch):
    with (
        StubGeocoder() as stub,
        client_of(dispatch.serve(geocoder_url=SecretStr(f"{stub.url}/reverse"))) as c,
    ):

        def is_named():
            day = c.get(TIMELINE, params=DAY).json()
            assert places(day) == [f"depot of {VAN}", "Ilica 12, Zagreb", f"{TEXT} yard"]
            assert (day["places_pending"], day["places_credit"], day["warning"]) == (0, LICENCE, None)

        eventually(is_named)
        is_named()
        assert [(asked.query["lat"], asked.query["lon"]) for asked in stub.asked] == [("45.8000", "16.0474")]

    with client_of(dispatch.serve(geocoder_url=SecretStr(f"{stub.url}/reverse"))) as client:

        def is_warned_of():
            day = client.get(TIMELINE, params=DAY).json()
            assert (places(day)[1], day["warning"]) == (None, "the geocoder does not answer")

        eventually(is_warned_of)


def test_it_is_parked_since_it_arrived_also_once_redis_has_dropped_it(dispatch, redis_server):
    stored = dispatch.get(f"/vehicles/{VAN}/latest")
    assert (stored["online"], stored["driver_id"], stored["attributes"]["fuel"]) == (False, "bob", 41.5)
    assert (minute(stored["parked_since"]), minute(stored["time"])) == ("09:18", "09:38")
    raw = redis_server.call("HGET", "driver:loc:raw", VAN)
    redis_server.call("HDEL", "driver:loc:raw", VAN)
    try:
        assert dispatch.get(f"/vehicles/{VAN}/latest") == stored
    finally:
        redis_server.call("HSET", "driver:loc:raw", VAN, raw)


def test_one_that_was_lost_while_driving_or_waits_at_a_light_is_not_parked(dispatch):
    for van, ago, kmh in (("lost", 9000, 36), ("waits", 0, 0)):
        drive = [live_fix(van, ago + 100 - 10 * n, 100 * n, town=(1, 1), speed_kmh=36) for n in range(9)]
        dispatch.send(*drive, live_fix(van, ago + 10, 900 if kmh else 800, town=(1, 1), speed_kmh=kmh))
        latest = dispatch.get(f"/vehicles/{van}/latest")
        assert (latest["online"], latest["parked_since"]) == (van == "waits", None)


@pytest.mark.parametrize("route", ["latest", "timeline"])
def test_an_unknown_id_and_another_owners_are_alike_unknown(dispatch, route):
    def answer(owner, van):
        reply = dispatch.client.get(f"/vehicles/{van}/{route}", headers={"X-API-Key": KEYS[owner]["key"]})
        return reply.status_code, reply.json().get("message")

    assert answer("north", VAN) == (200, None)
    assert answer("south", VAN) == (404, f"there is no vehicle '{VAN}'")
    assert answer("reader", "nobody") == (404, "there is no vehicle 'nobody'")


def test_a_range_that_is_too_long_is_refused(dispatch):
    reply = dispatch.client.get(TIMELINE, params={"from": "2025-01-01", "to": "2025-02-01"})
    assert reply.status_code == 400
    assert "at most 8 days" in reply.json()["message"]
