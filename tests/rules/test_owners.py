"""A change of owner is a break: to the rules, the vehicle is a new one."""

import random
from dataclasses import replace

import pytest

from tests.support.fleets import START, assert_matches, circle, fix, random_fleet, run_rules
from tests.support.ordered import as_separate_vehicles, believed_fixes


@pytest.mark.parametrize("seed", range(20))
def test_each_owner_has_the_rows_of_its_own_fixes_alone(seed):
    rng, (rows, settings, _) = random.Random(seed), random_fleet(seed)
    sent, truth, owners = [], [], {}
    for row in believed_fixes(rows, settings):
        said = rng.choice(["north", "south"]) if rng.random() < 0.08 else None
        owners[row["vehicle_id"]] = said or owners.get(row["vehicle_id"])
        sent.append(row | {"owner_id": said})
        truth.append(row | {"owner_id": owners[row["vehicle_id"]]})
    expected = as_separate_vehicles(truth, settings, lambda row: row["owner_id"])
    cuts = [row["time"] for row in rng.sample(sent, min(len(sent), rng.choice([0, 3, 30])))]
    assert_matches(run_rules(sent, settings, cuts=cuts), expected)


def test_an_owners_fence_lets_go_of_a_vehicle_that_changes_hands():
    fences = [circle("north's", 0, 0, 100, owner_id="north"), circle("yard", 0, 0, 100)]
    fences.append(replace(fences[0], id="south's", owner_id="south"))
    rows = [fix(0, owner_id="north"), fix(30), fix(60, owner_id="south"), fix(90), fix(120, 300)]
    events = run_rules(rows, fences=fences, now_ms=START + 121_000)["fence_events"]
    assert sorted((e["fence_id"], (e["time"] - START) // 1000, e["type"][9:]) for e in events) == [
        ("north's", 0, "ENTER"),
        ("north's", 30, "EXIT"),
        ("south's", 60, "ENTER"),
        ("south's", 120, "EXIT"),
        ("yard", 0, "ENTER"),
        ("yard", 30, "EXIT"),
        ("yard", 60, "ENTER"),
        ("yard", 120, "EXIT"),
    ]
