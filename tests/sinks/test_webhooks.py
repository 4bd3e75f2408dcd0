import base64
import json

import pytest
from standardwebhooks import Webhook

from fleetstream.errors import UserError
from fleetstream.settings.load import Settings, load_settings
from fleetstream.sinks.configured import row_sinks
from fleetstream.sinks.destinations import Destinations
from testbed.http import HttpServer
from tests.support.sink_rows import (
    AWKWARD,
    T0,
    across_outage,
    as_messages,
    fence_event,
    prepared,
    rows,
    vehicle_events,
)

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()


@pytest.fixture
def receiver():
    def answer(_method, path, headers, body):
        server.calls.append((path, dict(headers), body))
        statuses = server.statuses.get(json.loads(body)["data"]["event_id"])
        return statuses.pop(0) if statuses else 204, {}, b""

    with HttpServer(answer) as server:
        server.calls, server.statuses = [], {}
        server.sink = prepared(webhooks={"urls": [f"{server.url}/hook?token=hidden"], "secret": SECRET})
        yield server


def test_a_vehicles_events_arrive_signed_and_in_order(receiver):
    given = [fence_event(str(n), time=T0 + n, fence_id=AWKWARD, retracted=n == 9) for n in range(10)]
    assert receiver.sink.write({"fence_events": rows("fence_events", *reversed(given))}) == []
    bodies = [Webhook(SECRET).verify(body, headers) for _, headers, body in receiver.calls]
    assert [body["data"]["event_id"] for body in bodies] == list("0123456789")
    assert [body["type"] for body in bodies] == ["GEOFENCE_ENTER"] * 9 + ["EVENT_RETRACTED"]
    assert (receiver.calls[0][0], bodies[0]["data"]["fence_id"]) == ("/hook?token=hidden", AWKWARD)


def test_vehicle_events_arrive_unless_their_table_is_left_out(receiver):
    given = {
        "fence_events": rows("fence_events", fence_event("f", time=T0 - 1)),
        "vehicle_events": vehicle_events(),
    }

    def posted(**more):
        receiver.calls.clear()
        settings = Settings(webhooks={"urls": [receiver.url], "secret": SECRET} | more)
        (sink,) = row_sinks(settings)
        assert sink.write({name: table for name, table in given.items() if name in sink.tables}) == []
        return [Webhook(SECRET).verify(body, headers) for _, headers, body in receiver.calls]

    of_fence, *others = posted()
    assert others == [
        {"type": message["type"], "timestamp": message["time"], "data": message}
        for message in as_messages(given["vehicle_events"], to_act_on=True)
    ]
    assert posted(tables=["fence_events", "idling_events"]) == [of_fence]


@pytest.mark.parametrize(
    ("sections", "at_once"),
    [
        ({"webhooks": {"urls": ["http://127.0.0.1"], "tables": ["vehicle_events"]}}, True),
        ({"webhooks": {"urls": ["http://127.0.0.1"], "tables": ["fence_events"]}}, True),
        ({"dynamodb": {"table_prefix": "kept"}}, False),
    ],
)
def test_events_wait_for_a_flush_only_where_nobody_is_told(sections, at_once):
    assert Destinations(Settings(**sections)).raises_alerts == at_once


def test_a_table_that_has_no_events_is_refused_by_name():
    with pytest.raises(UserError, match=r"webhooks\.tables.*'trips' is not one of fence_events"):
        load_settings(None, {"webhooks.tables": ["trips"]})


def test_fence_idling_and_status_events_have_the_fields_that_were_released(receiver):
    own = {
        "fence_events": "visit_id fence_id lat lon initial reason duration_s radius_m",
        "idling_events": "lat lon duration_s",
        "status_events": "status attributes",
        "fence_changes": "fence_id lat lon radius_m owner_id",
    }
    common = "table event_id vehicle_id time type revision retracted"
    receiver.sink.write({table: rows(table, {"event_id": table}) for table in own})
    sent = [json.loads(body)["data"] for _, _, body in receiver.calls]
    assert {data["table"]: set(data) for data in sent} == {
        table: set(f"{common} {fields}".split()) for table, fields in own.items()
    }


def test_only_a_permanent_4xx_is_a_refusal(receiver, caplog):
    receiver.statuses |= {"slow": [500, 429, 302], "bad": [422]}
    given = rows("fence_events", fence_event("slow"), fence_event("bad"), fence_event("good"))
    (refusal,) = across_outage(receiver, lambda: receiver.sink.write({"fence_events": given}))
    assert refusal.row == given.slice(1, 1)
    assert [headers["webhook-id"] for _, headers, _ in receiver.calls] == ["slow_1"] * 4 + ["bad_1", "good_1"]
    assert caplog.text.count("waiting for webhook 1") == 1
    assert "hidden" not in caplog.text + refusal.detail


@pytest.mark.parametrize(
    ("sections", "setting"),
    [
        ({"webhooks": {"urls": ["http://127.0.0.1"]}}, "webhooks.secret"),
        ({"webhooks": {"urls": ["http://127.0.0.1"], "secret": "hidden"}}, "webhooks.secret"),
        ({"webhooks": {"urls": ["hidden"], "secret": SECRET}}, "webhooks.urls"),
        ({"redis": {"url": "redis://127.0.0.1:hidden"}}, "redis.url"),
        ({"opensearch": {"url": "http://127.0.0.1:hidden"}}, "opensearch.url"),
    ],
)
def test_a_bad_setting_is_named_and_not_shown(sections, setting):
    with pytest.raises(UserError, match=setting) as caught:
        prepared(**sections)
    assert "hidden" not in str(caught.value)
