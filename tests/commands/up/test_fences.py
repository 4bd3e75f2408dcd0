from urllib.parse import quote

import pytest

from testbed.command import eventually
from tests.support.fleets import circle, square
from tests.support.service import live_fix, stored_fence

pytestmark = pytest.mark.slow


def test_the_running_job_follows_a_fence_through_its_life(service):
    town, name, api = (10.0, 10.0), "yard/1 <b>?", service.admin
    path = f"/fences/{quote(name, safe='')}"
    made = api.post("/fences", json=circle(name, 0, 0, 100, town).as_feature()).raise_for_status().json()
    assert made["ids"] == [name]
    assert stored_fence(api, name)["properties"] == {"radius": 100}
    service.send(live_fix("life", 60, 500, town=town), live_fix("life", 30, 50, town=town))
    assert [(e["type"], e["fence_id"]) for e in service.rows("life", "fence-events", 1)] == [
        ("GEOFENCE_ENTER", name)
    ]

    api.put(path, json=square(0, 0, 400, town).__geo_interface__).raise_for_status()
    service.send(live_fix("life", 10, 300, town=town))
    service.rows("life", "fixes", 3)

    def is_found_in_it():  # by Redis and OpenSearch, each of which is written in its own time
        assert stored_fence(api, name)["geometry"]["type"] == "Polygon"
        inside = api.get(f"/geotracking/driver-location/polygon/{quote(name, safe='')}").json()
        assert [raw["driverId"] for raw in inside] == ["life"]

    eventually(is_found_in_it)

    api.delete(path).raise_for_status()
    enter, leave = service.rows("life", "fence-events", 2)
    assert (leave["type"], leave["visit_id"]) == ("GEOFENCE_EXIT", enter["visit_id"])

    def is_gone():
        assert api.get(path).status_code == 404

    eventually(is_gone)
    assert api.delete(path).status_code == 200


def test_an_existing_client_sets_and_deletes_a_circle_for_one_driver(service):
    town, api = (0.0, 20.0), service.admin
    body = {"lat": 0, "long": 20, "radius": 80, "driverId": "courier", "prefix": "order"}
    fence_id = api.post("/geotracking/geofencing", json=body).raise_for_status().json()["id"]
    assert fence_id.startswith("order::")
    service.send(live_fix("passer-by", 5, town=town), live_fix("courier", 5, town=town))
    assert service.rows("courier", "fence-events", 1)[0]["radius_m"] == 80
    service.rows("passer-by", "fixes", 1)
    service.rows("passer-by", "fence-events", 0)
    assert api.delete(f"/geotracking/geofencing/{fence_id}").json() == {"success": True}
    service.rows("courier", "fence-events", 2)


def test_a_collection_gets_ids_and_repairs_and_is_listed_in_pages(service):
    unclosed = {"type": "Polygon", "coordinates": [[[30, 30], [30.1, 30], [30.1, 30.1]]]}
    features = [{"type": "Feature", "geometry": unclosed}] * 5
    made = service.admin.post("/fences", json={"type": "FeatureCollection", "features": features}).json()
    assert (len(set(made["ids"])), len(made["repairs"])) == (5, 5)

    def all_are_listed():
        listed, cursor = [], {}
        while cursor is not None:
            page = service.as_["reader"].get("/fences", params={"limit": 2} | cursor).json()
            listed += [feature["id"] for feature in page["features"]]
            cursor = page["next"] and {"cursor": page["next"]}
        assert [fence_id for fence_id in listed if fence_id in made["ids"]] == sorted(made["ids"])

    eventually(all_are_listed)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (b"", "empty"),
        (b"{", "not valid JSON"),
        (b'{"type": "Point", "coordinates": [1, 2]}', "radius"),
        (b'{"type": "Polygon", "coordinates": [[[5e5, 5e6], [6e5, 5e6], [6e5, 6e6]]]}', "projected"),
    ],
)
def test_a_bad_fence_is_refused_by_name(service, body, named):
    reply = service.admin.post("/fences", content=body)
    assert (reply.status_code, named in reply.json()["message"]) == (400, True)


def test_an_owner_has_only_its_own_vehicles_history_and_fences(service):
    town, north, south = (40.0, 40.0), service.as_["north"], service.as_["south"]
    own = circle("north's", 0, 0, 50, town, vehicle_id="n1").as_feature()
    service.send(
        *(live_fix(v, 60, 200, town=town, owner_id=o) for v, o in (("n1", "north"), ("s1", "south")))
    )
    service.rows("n1", "fixes", 1)
    north.post("/fences", json=own).raise_for_status()
    service.send(live_fix("n1", 30, town=town, owner_id="north"))
    service.rows("n1", "fence-events", 1)
    service.rows("s1", "fixes", 1)
    service.rows("s1", "minutes", 1)  # of which its day is made
    stored_fence(north, "north's")
    spans = {"span_ids": [service.rows("n1", "spans", 1)[0]["span_id"]]}

    for path in [
        *(f"/vehicles/n1/{t}" for t in ("fixes", "trips", "track", "fence-events")),
        "/fences/north's",
    ]:
        assert (north.get(path).status_code, south.get(path).status_code) == (200, 404), path
    assert [client.post("/spans/totals", json=spans).status_code for client in (north, south)] == [200, 404]
    for path, seen_by_south in (("/fleet/days", {"s1"}), ("/fleet/fence-events", set())):
        seen = [{row["vehicle_id"] for row in client.get(path).json()["items"]} for client in (north, south)]
        assert [vehicles & {"n1", "s1"} for vehicles in seen] == [{"n1"}, seen_by_south]
    assert ["north's" in client.get("/fences").text for client in (north, south)] == [True, False]

    assert south.post("/fences", json=own).status_code == 403
    namesake = circle("north's", 0, 0, 50, town, vehicle_id="s1").as_feature()
    south.post("/fences", json=namesake).raise_for_status()
    assert stored_fence(south, "north's")["properties"]["vehicle_id"] == "s1"
    for _ in range(2):
        south.delete("/fences/north's").raise_for_status()
    assert service.as_["reader"].delete("/fences/north's").status_code == 403
    assert stored_fence(north, "north's")["properties"]["vehicle_id"] == "n1"
