"""Kinds of pad and of booking, and the time to get from one pad to another."""

import random
from contextlib import suppress
from itertools import pairwise

import pytest
from msgspec.structs import replace

from fleetstream.scheduler import requests
from fleetstream.scheduler.errors import Invalid, NotFound
from fleetstream.scheduler.network_file import network_from
from fleetstream.scheduler.planning.plans import Kind, Load, loaded_leg
from fleetstream.scheduler.tasks.task import Cancel, Create, Rationale, Reroute
from tests.scheduler.audit import audit
from tests.scheduler.world import at, hours, network

VAN = {"name": "van", "hangar": "A", "airborne": False, "speed_kmh": 18}
TAXI = {"name": "taxi", "hangar": "A", "speed_kmh": 110}
ROOF_AND_YARD = {"pads": [{"name": "roof", "kind": "air"}, {"name": "yard", "kind": "Ground"}]}
TWO_PADS = {"pads": ["1", "2"]}


def pads(world, plans):
    label = world.store.network().pad_label
    return [f"{label(plan.origin_pad_id)} {label(plan.target_pad_id)}" for plan in plans]


def test_each_vehicle_gets_a_pad_of_its_kind_and_can_be_booked_onto_no_other(make_world):
    world = make_world(network([VAN, TAXI], B=ROOF_AND_YARD, C={"kind": "air"}))
    by_air, by_road = world.query("A", "B", "10:00")
    assert pads(world, by_air + by_road) == ["A/1 B/roof", "B/roof A/1", "A/1 B/yard", "B/yard A/1"]
    onto_the_roof = [replace(by_road[0], target_pad_id=by_air[0].target_pad_id), by_road[1]]
    assert "pad B/roof takes no ground vehicles" in world.do(Create(onto_the_roof)).detail
    assert list(map(world.vehicle_of, world.query("A", "C", "10:00"))) == ["taxi"]
    with pytest.raises(NotFound, match="C has no pad for ground vehicles"):
        requests.query(world.store, "A", "C", at("10:00"), at("12:00"), Load(), kind=Kind.GROUND)


def test_a_reroute_keeps_the_kind_unless_it_names_another(make_world):
    world = make_world(network([VAN, TAXI], C={"kind": "air"}))
    booked = world.book("A", "B", "10:00", "van")
    world.do(Reroute(booked, target="D"))
    assert world.told()[0] == "van 10:00 A=>D 10:11:40"
    assert "C has no pad for ground vehicles" in world.do(Reroute(booked, target="C")).detail
    world.do(Reroute(booked, target="C", kind=Kind.AIR))
    assert world.told()[0].startswith("taxi 10:00 A=>C")


def test_a_pad_that_gets_a_kind_under_a_booking_is_reported_and_a_reroute_mends_it(make_world):
    world = make_world(network([VAN], B={"pads": ["roof", "yard"]}))
    booked = world.book("A", "B", "10:00")
    assert "pad B/roof takes no ground vehicles" in world.load(network([VAN], B=ROOF_AND_YARD))[0]
    world.do(Reroute(booked))
    assert pads(world, world.plans()) == ["A/1 B/yard", "B/yard A/1"]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (network([VAN], A={"kind": "air"}), "vehicle van: its hangar A has no pad for ground vehicles"),
        (network([VAN | {"bay": "roof"}], A=ROOF_AND_YARD), "its bay A/roof takes no ground vehicles"),
        (network(A={"kind": "sea"}), "vertiports 'A' kind: Input should be 'air' or 'ground', not 'sea'"),
    ],
)
def test_a_kind_that_cannot_be_is_named(document, cause):
    with pytest.raises(Invalid, match=cause):
        network_from(document)


def test_a_vehicle_leaves_from_the_pad_that_it_landed_on(make_world):
    world = make_world(network(B={"pads": [{"name": "1", "calendar": hours("10:07", "1H")}, "2"]}))
    world.book("A", "B", "10:00")
    assert pads(world, world.plans()) == ["A/1 B/2", "B/2 A/1"]
    assert pads(world, world.query("B", "C", "10:07")[0])[0] == "B/2 C/1"


def test_another_pad_takes_time_to_get_to(make_world):
    shifts = [
        {"name": "1", "calendar": hours("09:00", "1H7M")},
        {"name": "2", "calendar": hours("10:07", "1H")},
    ]
    world = make_world(network(B={"pads": shifts}))
    leg, home = offer = world.query("A", "B", "10:00")[0]
    assert world.told(offer) == ["v1 10:00 A=>B 10:07", "v1 10:09 B->A 10:14"]
    assert pads(world, offer) == ["A/1 B/1", "B/2 A/1"]
    hasty = replace(home, **{name: getattr(home, name) - 1 for name in ("start_s", "departure_s")})
    outcome = world.do(Create([leg, hasty]))
    assert (outcome.rationale, world.plans()) == (Rationale.SCHEDULE_CONFLICT, [])
    assert "v1 needs 120 s to get from pad B/1 to B/2, and has 119" in outcome.detail


@pytest.mark.parametrize(("seed", "pad_change_s"), [(0, 120), (1, 120), (2, 900)])
def test_in_a_crowded_network_every_offer_books_and_nobody_hops_between_pads(make_world, seed, pad_change_s):
    fleet = [{"name": f"v{n}", "hangar": "ABCD"[n % 4], "airborne": n % 2 == 0} for n in range(10)]
    document = network(fleet, A=TWO_PADS, B=ROOF_AND_YARD, C=TWO_PADS, D={"pads": ["1", "2", "3"]})
    world = make_world(document, pad_change=f"{pad_change_s}s", loading="4m", unloading="3m")
    rng, booked = random.Random(seed), []
    for _ in range(120):
        if rng.random() < 0.2 and booked:
            assert world.do(Cancel(booked.pop(rng.randrange(len(booked))))).rationale is None
            continue
        with suppress(NotFound):
            offer = rng.choice(world.query(*rng.sample("ABCD", 2), f"10:{rng.randrange(120)}", "14:00"))
            outcome = world.do(Create(offer))
            assert outcome.rationale is None, (outcome, loaded_leg(offer))
            booked.append(outcome.result)
    plans = world.plans()
    audit(world.store.network(), plans, pad_change_s=pad_change_s)
    in_turn = pairwise(sorted(plans, key=lambda plan: plan.vehicle_id))
    assert any(a.vehicle_id == b.vehicle_id and a.target_pad_id != b.origin_pad_id for a, b in in_turn)
