"""From ingest to websockets, a webhook and the routes."""

import pytest

from testbed.command import eventually
from tests.commands.up.days import TEXT, TYPES, errand, timed
from tests.support.service import KEY, stored_fence
from tests.support.sockets import Client

pytestmark = pytest.mark.slow


def events_until(client, count):
    events = []
    while len(events) < count:
        events += [row for row in client.rows(1) if row["table"] == "vehicle_events"]
    return events


def posted(webhook, van, count):
    def found():
        bodies = [body for body in webhook.bodies if body["data"]["vehicle_id"] == van]
        assert len(bodies) == count
        return bodies

    return eventually(found)


def test_every_type_reaches_each_kind_of_subscriber_the_webhook_and_the_routes(service, webhook):
    van = "errand"
    fixes = errand(service, van, (31.0, 31.0), owner_id="errands")
    assert stored_fence(service.admin, "errand zone")["properties"] == {
        "radius": 5000,
        "speed_limit_kmh": 50,
    }
    with Client(service.url, KEY) as client:
        asks = [{"deviceId": [van]}, {"driverId": [f"{TEXT} {van}"]}, {"userId": ["errands"]}]
        subscriptions = [
            client.subscribe("ad", resources=ask, **tables)
            for ask in asks
            for tables in ({}, {"tables": ["vehicle_events"]})
        ]
        client.subscribe("ad", resources=asks[0], tables=["fence_events", "idling_events"])
        service.send(*fixes)
        pushed = events_until(client, len(subscriptions) * len(TYPES))

    stored = service.rows(van, "events", len(TYPES))
    assert [event["type"] for event in stored] == TYPES
    _, change, _, _, alarm, overspeed, end, _ = stored
    assert (change["previous_driver_id"], alarm["alarm"]) == ("d1", TEXT)
    assert (overspeed["speed_limit_kmh"], overspeed["max_speed_kmh"]) == (50, 72)
    assert end["distance_m"] == pytest.approx(1200, abs=5)

    def as_stored(events):
        return sorted(({name: e[name] for name in end} for e in events), key=lambda e: TYPES.index(e["type"]))

    assert {row["subscriptionId"] for row in pushed} == set(subscriptions)
    for subscription in subscriptions:
        assert as_stored(row for row in pushed if row["subscriptionId"] == subscription) == stored
    assert as_stored(body["data"] for body in posted(webhook, van, len(TYPES))) == stored
    of_fleet = service.admin.get("/fleet/events", params={"limit": 10_000}).json()["items"]
    assert as_stored(event for event in of_fleet if event["vehicle_id"] == van) == stored
    assert van not in service.as_["south"].get("/fleet/events").text
    assert service.as_["south"].get(f"/vehicles/{van}/events").status_code == 404


def test_an_alarm_from_a_vehicle_that_never_had_a_position(service, webhook):
    row = timed("indoors", (32.0, 32.0), 10)(0, 0, alarm="sos")
    del row["lat"], row["lon"]
    with Client(service.url, KEY) as client:
        client.subscribe("ad", resources={"deviceId": ["indoors"], "fenceId": ["errand zone"]})
        service.send(row)
        (pushed,) = events_until(client, 1)
    for event in pushed, service.rows("indoors", "events", 1)[0], posted(webhook, "indoors", 1)[0]["data"]:
        assert (event["type"], event["alarm"], event["lat"], event["lon"]) == ("ALARM", "sos", None, None)


def test_a_late_fix_retracts_an_event_everywhere(service, webhook):
    van, at = "undone", timed("undone", (33.0, 33.0), 60, owner_id="undone", speed_kmh=0)
    with Client(service.url, KEY) as client:
        client.subscribe("ad", userId="undone", tables=["vehicle_events"])
        service.send(at(0, 0, ignition=False), at(40, 0, ignition=True))
        (first,) = events_until(client, 1)
        service.rows(van, "events", 1)
        service.send(at(20, 0, ignition=True))
        mended, retraction = sorted(events_until(client, 2), key=lambda event: event["time"])
    assert (retraction["event_id"], retraction["retracted"]) == (first["event_id"], True)
    assert (mended["type"], mended["retracted"]) == ("IGNITION_ON", False)
    assert [(body["type"], body["data"]["event_id"]) for body in posted(webhook, van, 3)] == [
        ("IGNITION_ON", first["event_id"]),
        ("IGNITION_ON", mended["event_id"]),
        ("EVENT_RETRACTED", first["event_id"]),
    ]

    def is_mended():
        assert service.rows(van, "events", 1)[0]["event_id"] == mended["event_id"]

    eventually(is_mended)
