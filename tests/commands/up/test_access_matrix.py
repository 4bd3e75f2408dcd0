"""Every route and the socket, with every kind of token, about a van that has changed hands.

The routes are those of the service's route table. One that has no entry in CALLS fails the test.
"""

import json
import re
import time
from datetime import UTC, datetime
from typing import NamedTuple, get_args

import jwt
import pytest
from fastapi.routing import iter_route_contexts
from websockets.exceptions import InvalidStatus

from fleetstream.api.app import create_app
from fleetstream.api.history_routes import Table
from fleetstream.api.routes import all_routes
from fleetstream.queries.reports.report import Name
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from testbed.command import eventually
from tests.support.commands import message
from tests.support.service import JWT_SECRET, KEY, KEYS, live_fix
from tests.support.sockets import Client

pytestmark = pytest.mark.slow
# Each owner drives in a town of its own, so that a coordinate gives it away as a name does.
TOWNS = {"north": (31.25, 44.25), "south": (32.75, 45.75)}
SECRETS = {"north": ("driver-n", "tag-n", "kept-n", "only-n", "31.2", "44.2")}
SECRETS["south"] = ("driver-s", "tag-s", "kept-s", "only-s", "32.7", "45.7")
VAN, EVERYONE = "handed-on", frozenset(TOWNS)
AREA = [[44, 31], [46, 31], [46, 33], [44, 33], [44, 31]]


class Token(NamedTuple):
    text: str
    scopes: frozenset = frozenset()
    owner: str | None = None


def signed(scope, owner=None, **claims):
    text = jwt.encode({"exp": time.time() + 7200, "scope": scope} | claims, JWT_SECRET)
    return Token(text, frozenset(scope.split()), owner)


ALL = frozenset({"read", "ingest", "admin"})
TOKENS = {
    "none": Token(""),
    "wrong": Token("no-such-key"),
    "whole fleet": Token(KEY, ALL),
    "reader": Token(KEYS["reader"]["key"], frozenset({"read"})),
    "old owner's key": Token(KEYS["north"]["key"], ALL, "north"),
    "new owner's key": Token(KEYS["south"]["key"], ALL, "south"),
    "old owner's JWT": signed("read", "north", owner_id="north"),
    "new owner's JWT": Token(
        jwt.encode({"exp": 2**33, "scope": "read", "owner": "south"}, JWT_SECRET),
        frozenset({"read"}),
        "south",
    ),
    "stranger's JWT": signed("admin", "east", owner_id="east")._replace(scopes=ALL),
    "sender's JWT": signed("ingest", "east", owner_id="east"),
}


class Call(NamedTuple):
    scope: str = "read"
    query: dict | None = None
    body: object = None
    shows: frozenset = EVERYONE  # the owners of whom the answer must tell, to those who may know
    is_for_owners: bool = True
    path: dict | None = None
    is_newest_only: bool = False


NOTHING = frozenset()
NEAR = {"lat": 32, "long": 45, "distance": 300, "distanceUnit": "km"}
FIX = {"vehicle_id": VAN, "time": "2025-01-06T08:00:00Z", "lat": 1, "lon": 1}
LOCATION = "/api/geotracking/driver-location"
CIRCLE = {
    "type": "Feature",
    "geometry": {"type": "Point", "coordinates": [9, 9]},
    "properties": {"radius": 9},
}
CALLS = {
    ("GET", f"{LOCATION}/id/{{driverId}}"): Call(shows={"south"}),
    ("GET", f"{LOCATION}/query"): Call(query=NEAR),
    ("POST", f"{LOCATION}/query"): Call(
        body={"locations": [{"lat": 32, "long": 45}], "distance": 300, "distanceUnit": "km"}
    ),
    ("GET", f"{LOCATION}/nearest"): Call(query=NEAR | {"count": 50}),
    ("GET", f"{LOCATION}/rectangle"): Call(query={"west": 44, "south": 31, "east": 46, "north": 33}),
    ("POST", f"{LOCATION}/polygon"): Call(body={"polygon": [{"lat": y, "long": x} for x, y in AREA]}),
    ("GET", f"{LOCATION}/polygon/{{id}}"): Call(path={"id": "both-towns"}),
    ("GET", "/api/vehicles"): Call(query={"limit": 10_000}),
    ("GET", "/api/vehicles/{vehicle_id}/latest"): Call(is_newest_only=True),
    ("GET", "/api/vehicles/{vehicle_id}/timeline"): Call(),
    ("GET", "/api/vehicles/{vehicle_id}/track"): Call(),
    ("GET", "/api/vehicles/{vehicle_id}/{table}"): Call(path={"table": "fixes"}),
    ("POST", "/api/spans/totals"): Call(body={"span_ids": [36 * "0"]}, shows=NOTHING),
    ("GET", "/api/fleet/days"): Call(),
    ("GET", "/api/fleet/fence-events"): Call(query={"limit": 10_000}),
    ("GET", "/api/fleet/events"): Call(query={"limit": 10_000}),
    ("GET", "/api/fences"): Call(),
    ("GET", "/api/fences/{fence_id}"): Call(path={"fence_id": "only-n"}, shows={"north"}),
    ("POST", "/api/fences"): Call(
        "admin",
        body=CIRCLE | {"id": "scratch", "properties": {"radius": 9, "owner_id": "{owner}"}},
        shows=NOTHING,
    ),
    ("PUT", "/api/fences/{fence_id}"): Call(
        "admin", body=CIRCLE, shows=NOTHING, path={"fence_id": "scratch-{owner}"}
    ),
    ("DELETE", "/api/fences/{fence_id}"): Call("admin", shows=NOTHING, path={"fence_id": "scratch"}),
    ("POST", "/api/geotracking/geofencing"): Call(
        "admin", body={"lat": 9, "long": 9, "radius": 0}, shows=NOTHING
    ),
    ("DELETE", "/api/geotracking/geofencing/{fence_id}"): Call(
        "admin", shows=NOTHING, path={"fence_id": "scratch"}
    ),
    ("GET", "/api/vehicles/{vehicle_id}/owner"): Call("admin", shows=NOTHING, is_for_owners=False),
    ("PUT", "/api/vehicles/{vehicle_id}/owner"): Call(
        "admin", body={"owner_id": "west"}, shows=NOTHING, is_for_owners=False, path={"vehicle_id": "spare"}
    ),
    ("DELETE", "/api/vehicles/{vehicle_id}"): Call(
        "admin", {"from": "2020-01-02", "to": "2020-01-01"}, shows=NOTHING
    ),
    ("GET", "/api/erasures/{erasure_id}"): Call("admin", shows=NOTHING),
    ("POST", "/api/ingest"): Call("ingest", body=[], shows=NOTHING),
    ("GET", "/api/ingest/osmand"): Call("ingest", shows=NOTHING),
    ("POST", "/api/ingest/osmand"): Call("ingest", shows=NOTHING),
    ("POST", "/api/ingest/owntracks"): Call("ingest", shows=NOTHING),
}
CALLS["GET", "/metrics"] = Call(shows=NOTHING, is_for_owners=False)
CALLS["GET", "/api/reports/{name}"] = Call(path={"name": "vehicles"})
CALLS |= {
    (method, f"/api/schedule/{path}"): Call(
        "read" if method == "GET" else "admin", shows=NOTHING, is_for_owners=False
    )
    for method, paths in {
        "GET": ("network", "plans", "offers", "itineraries/{itinerary_id}", "tasks/{task_id}"),
        "POST": ("itineraries", "itineraries/{itinerary_id}/reroute"),
        "DELETE": ("itineraries/{itinerary_id}",),
    }.items()
    for path in paths
}
OPEN = {("GET", "/healthz")}
PAGES = {
    "/",
    "/reports",
    "/schedule",
    "/docs",
    "/docs/oauth2-redirect",
    "/openapi.json",
    "/static-offline-docs",
}
SOCKETS = {"/ws"}


def iso(time_ms):
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat()


def drive(vehicle_id, owner, from_s_ago):
    """From its depot, fast enough for a trip, and standing at the end. No fix names the owner."""
    labels = {"driver_id": f"driver-{owner[0]}", "tags": [f"tag-{owner[0]}"], "town": TOWNS[owner]}
    return [
        live_fix(vehicle_id, from_s_ago - 30 * n, 400 * min(max(n - 2, 0), 8), ignition=True, **labels)
        for n in range(34)
    ]


def post(client, rows):
    return client.post("/ingest", content=b"\n".join(map(message, rows)))


def fence_in(owner, **properties):
    centre = {"type": "Point", "coordinates": TOWNS[owner][::-1]}
    return {"type": "Feature", "geometry": centre, "properties": {"radius": 150} | properties}


def told_of(text):
    numbers = {str(n)[:4] for n in coordinates(text)}
    return {
        o for o, words in SECRETS.items() if any(w in numbers if w[0].isdigit() else w in text for w in words)
    }


def coordinates(text):
    """Only numbers with a place's decimals, so that no speed or distance passes for one."""
    places = re.findall(r'"(?:lat|latitude|\w+_lat)":\s*([\d.]+)|\[(4[45]\.\d+),', text)
    return [first or second for first, second in places]


@pytest.fixture(scope="module")
def story(service):
    """What each token's socket was sent meanwhile."""
    readers = {
        name: Client(service.url, token.text) for name, token in TOKENS.items() if "read" in token.scopes
    }
    for client in readers.values():
        for data_class in ("ts", "ad"):
            client.subscribe(
                data_class, resources={"deviceId": [VAN], "fenceId": ["depot", "owner::north::depot"]}
            )
    area = {"type": "Polygon", "coordinates": [AREA]}
    service.admin.put("/fences/both-towns", json=area).raise_for_status()
    north, south = service.as_["north"], service.as_["south"]
    for owner, client in (("north", north), ("south", south)):
        assert client.put("/fences/depot", json=fence_in(owner)).json()["ids"] == ["depot"]
        post(client, drive(f"kept-{owner[0]}", owner, 1100)).raise_for_status()
    first, *rest = drive(VAN, "north", 9000)
    post(north, [first]).raise_for_status()
    north.put("/fences/only-n", json=fence_in("north", vehicle_id=VAN, radius=9e5)).raise_for_status()
    post(service.admin, rest).raise_for_status()  # these name no owner, and are north's all the same
    service.rows(VAN, "fixes", 34)
    assert post(south, drive(VAN, "south", 1100)).status_code == 403

    moved = {"owner_id": "south", "from": iso(time.time() * 1000 - 3_000_000)}
    assert service.admin.put(f"/vehicles/{VAN}/owner", json=moved).json()["owner_id"] == "south"
    assert post(north, drive(VAN, "north", 1100)).status_code == 403
    assert post(south, drive(VAN, "south", 9000)).status_code == 403
    post(south, later := drive(VAN, "south", 1100)).raise_for_status()
    service.rows(VAN, "fixes", 68)
    north.put("/fences/only-n", json=fence_in("north", radius=8e5)).raise_for_status()

    heard = {}
    for name, client in readers.items():
        with client:
            client.subscribe("ts", resources={"deviceId": [f"last-{name}"]})
            sender = service.as_.get(TOKENS[name].owner, service.admin)
            last = live_fix(f"last-{name}", 0, town=(5, 5), owner_id=TOKENS[name].owner)
            post(sender, [last]).raise_for_status()
            heard[name] = client.rows_until(lambda row, last=last: row["vehicle_id"] == last["vehicle_id"])
    eventually(lambda: assert_is_indexed(service, later[-1]))
    yield heard
    service.admin.delete("/fences/both-towns")


def assert_is_indexed(service, last):
    found = service.admin.get("/geotracking/driver-location/polygon/both-towns").json()
    assert len(found) == 3 and last["time"] in {vehicle["timestamp"] for vehicle in found}


def routes_of(service):
    paths = service.anyone.get(f"{service.url}/openapi.json").json()["paths"]
    return {(method.upper(), path) for path, methods in paths.items() for method in methods}


def ask(service, token, method, path, call, **more):
    names = (
        {"vehicle_id": VAN, "driverId": VAN, "erasure_id": "x", "itinerary_id": "x", "task_id": "x"}
        | (call.path or {})
        | more
    )
    headers = {"Authorization": f"Bearer {token.text}"} if token.text else {}
    url = service.url + path.format_map(names).replace("{owner}", token.owner or "west")
    body = json.loads(json.dumps(call.body).replace("{owner}", token.owner or "west"))
    return service.anyone.request(method, url, params=call.query, json=body, headers=headers)


def test_no_route_is_left_out(service):
    assert routes_of(service) - OPEN == CALLS.keys()


def test_nor_is_a_socket_or_a_route_that_openapi_does_not_list():
    settings = Settings()
    app = create_app(settings, KEY, lambda: True, all_routes(settings, Rulebook(), print))
    table = {
        (method, route.path_format)
        for route in iter_route_contexts(app.routes)
        for method in route.methods or [None]
    }
    with_a_slash = {(method, f"{path}/") for method, path in CALLS if path.startswith("/api/ingest")}
    pages = {
        (method, path)
        for method, path in table
        if path.removesuffix("/{path}") in PAGES and method in ("GET", "HEAD", None)
    }
    assert table - OPEN - pages == CALLS.keys() | with_a_slash | {(None, path) for path in SOCKETS}


@pytest.mark.parametrize(("method", "path"), CALLS)
def test_each_token_gets_its_own_and_no_more(service, story, method, path):
    call = CALLS[method, path]
    for name, token in TOKENS.items():
        reply = ask(service, token, method, path, call)
        if not token.scopes:
            assert reply.status_code == 401, name
        elif call.scope not in token.scopes or (token.owner and not call.is_for_owners):
            assert reply.status_code == 403, name
        else:
            allowed = EVERYONE & {token.owner} if token.owner else EVERYONE
            allowed = {"south"} if call.is_newest_only and not token.owner else allowed
            assert reply.status_code not in (401, 403) and reply.status_code < 500, (name, reply.text)
            assert told_of(reply.text if reply.is_success else "") == allowed & call.shows, (name, reply.text)


@pytest.mark.parametrize("table", get_args(Table))
def test_the_owners_share_the_vans_rows_between_them(service, story, table):
    def rows(client):
        items = client.get(f"/vehicles/{VAN}/{table}").raise_for_status().json()["items"]
        return [row | {"fence_id": row.get("fence_id", "").rpartition("::")[2]} for row in items]

    before, after = rows(service.as_["north"]), rows(service.as_["south"])
    assert before and after and before + after == rows(service.admin)
    assert "south" not in told_of(json.dumps(before)) and "north" not in told_of(json.dumps(after))
    stranger = TOKENS["stranger's JWT"]
    assert (
        ask(service, stranger, "GET", "/api/vehicles/{vehicle_id}/{table}", Call(), table=table).status_code
        == 404
    )


@pytest.mark.parametrize("name", get_args(Name))
def test_a_report_and_its_download_have_one_owners_rows(service, story, name):
    for owner in TOWNS:
        for format in ("json", "csv"):
            text = (
                service.as_[owner].get(f"/reports/{name}", params={"format": format}).raise_for_status().text
            )
            assert told_of(text) <= {owner} and "owner::" not in text
            assert name == "overspeed" or VAN in text
    trips = {o: service.as_[o].get("/reports/trips", params={"vehicle": VAN}).json()["items"] for o in TOWNS}
    assert [len(its) for its in trips.values()] == [1, 1] and trips["north"] != trips["south"]


def test_a_track_as_gpx_has_one_owners_fixes(service, story):
    for owner, (lat, _) in TOWNS.items():
        text = service.as_[owner].get(f"/vehicles/{VAN}/track", params={"format": "gpx"}).text
        assert re.findall(r'<trkpt lat="(\d+\.\d)', text) == [str(lat)[:4]] * 34


def test_totals_take_no_span_of_another_owner(service, story):
    spans = [row["span_id"] for row in service.rows(VAN, "spans", 2)]
    for owner, statuses in (("north", [200, 404]), ("south", [404, 200])):
        asked = (service.as_[owner].post("/spans/totals", json={"span_ids": [span]}) for span in spans)
        assert [reply.status_code for reply in asked] == statuses


def test_a_socket_is_sent_its_owners_rows_and_no_more(service, story):
    for name, rows in story.items():
        owner = TOKENS[name].owner
        assert told_of(json.dumps(rows)) == (EVERYONE & {owner} if owner else EVERYONE), name
    visits = [row for row in story["new owner's key"] if row["table"] == "fence_events"]
    assert {(row["vehicle_id"], row["fence_id"]) for row in visits} >= {(VAN, "depot"), ("kept-s", "depot")}
    assert {row["resource"] for row in visits} == {"ad:field:depot", f"ad:device:{VAN}"}
    for name in TOKENS.keys() - story.keys():
        with pytest.raises(InvalidStatus, match="401"):
            Client(service.url, TOKENS[name].text)


def test_each_owner_has_its_own_depot_and_cannot_touch_anothers(service, story):
    north, south = service.as_["north"], service.as_["south"]
    for name in ("only-n", "owner::north::depot"):
        assert south.get(f"/fences/{name}").status_code == 404
        south.put(f"/fences/{name}", json=CIRCLE).raise_for_status()
        south.delete(f"/fences/{name}").raise_for_status()
    assert south.put("/fences/both-towns", json=CIRCLE).status_code == 403
    assert south.put("/fences/x", json=fence_in("south", owner_id="north")).status_code == 403
    assert south.put("/fences/x", json=fence_in("south", vehicle_id="kept-n")).status_code == 403
    for owner, client in (("north", north), ("south", south)):
        depot = client.get("/fences/depot").json()
        assert (depot["id"], depot["geometry"]["coordinates"]) == ("depot", [*TOWNS[owner][::-1]])
        assert service.admin.get(f"/fences/owner::{owner}::depot").json()["geometry"] == depot["geometry"]
    assert north.get("/fences/only-n").json()["properties"]["radius"] == 8e5
