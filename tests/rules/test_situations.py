"""What goes wrong on real roads, each with its right result, both in a replay and live."""

import math
import random
import uuid

import pytest

from fleetstream.rules import ids
from fleetstream.rules.fence import Fence
from fleetstream.rules.metrics import MinuteMetric
from fleetstream.rules.settings import RuleSettings
from tests.support.fleets import START, TOWNS, circle, fix, in_order, run_rules, square
from tests.support.live import LiveRun


def events(tables):
    rows = sorted(tables["fence_events"], key=lambda row: row["time"])
    return [(row["type"].removeprefix("GEOFENCE_"), (row["time"] - START) / 1000) for row in rows]


def distance(tables):
    return sum(span["distance_m"] for span in tables["spans"])


def reasons(tables):
    return [row["reason"] for row in tables["rejected"]]


def drive(count):
    """North at 36 km/h, a fix every 100 m."""
    return [fix(10 * n, 100 * n, speed_kmh=36.0) for n in range(count)]


@pytest.mark.parametrize("fence", [circle("yard", 0, 0, 100), Fence("yard", square(0, 0, 100))])
def test_noise_while_parked_on_an_edge_is_one_visit(results, fence):
    rng, rows = random.Random(1), []
    for second in range(600):
        off, angle = rng.uniform(5, 15), rng.uniform(0, math.tau)
        rows.append(fix(second, 100 + off * math.cos(angle), off * math.sin(angle), speed_kmh=0.0))
    tables = results([*rows, fix(630, 400, speed_kmh=40.0)], fences=[fence])
    assert [kind for kind, _ in events(tables)] == ["ENTER", "EXIT"]
    assert events(tables)[1] == ("EXIT", 630)
    assert len(events(run_rules(rows, RuleSettings(exit_margin_m=0), [fence]))) == 1


@pytest.mark.parametrize("thrown", [6, 7, 10])
def test_one_fix_thrown_2_km_gives_no_exit_and_no_distance(results, thrown):
    rows = [fix(5 * n, 2000 * (n == thrown), n % 3, speed_kmh=0.0) for n in range(20)]
    tables = results(rows, fences=[circle("dock", 0, 0, 30)])
    assert (events(tables), distance(tables), reasons(tables)) == ([("ENTER", 0)], 0, ["spike"])


def test_stray_fixes_at_zero_zero_add_no_distance(results):
    strays = [fix(seconds) | {"lat": 0.0, "lon": 0.0} for seconds in (-5, 15, 16, 95)]
    tables = results(sorted(drive(10) + strays, key=lambda row: row["time"]))
    assert distance(tables) == pytest.approx(900, abs=0.01)
    assert reasons(tables) == ["no_position"] * 4


def test_a_fix_dated_years_ahead_does_not_freeze_the_latest_position(results):
    rows = drive(20)
    tables = results([*rows[:3], fix(9 * 365 * 86_400), *rows[3:]])
    assert reasons(tables) == ["future"]
    assert [row["time"] for row in tables["latest"]] == [rows[-1]["time"]]


def test_a_backlog_newest_first_gives_the_same_visits_and_distance(results):
    fences = [circle("a", 1000, 0, 150), circle("b", 3000, 0, 150)]
    forwards, backwards = results(drive(50), fences=fences), results(drive(50)[::-1], fences=fences)
    assert (
        events(backwards) == events(forwards) == [("ENTER", 90), ("EXIT", 120), ("ENTER", 290), ("EXIT", 320)]
    )
    assert distance(backwards) == distance(forwards) == pytest.approx(4900, abs=0.01)


def test_a_drive_and_then_silence_is_a_trip_that_ends_at_its_last_fix(results):
    [trip] = results(drive(30))["trips"]
    assert (trip["start_time"], trip["end_time"], trip["avg_speed_kmh"]) == (START, START + 290_000, 36)


def test_a_stop_ends_one_trip_and_starts_the_next_where_the_vehicle_stood(results):
    parked = [fix(100 + 60 * n, 1000, speed_kmh=0.0, ignition=n < 3) for n in range(12)]
    tables = results([*drive(10), *parked, fix(770, 1100, speed_kmh=36.0)])
    [stop] = tables["stops"]
    trips = [
        (t["start_time"] - START, t["end_time"] - START, round(t["distance_m"]))
        for t in in_order("trips", tables["trips"])
    ]
    assert (stop["start_time"] - START, stop["duration_s"], stop["idling_s"]) == (100_000, 660, 180)
    assert trips == [(0, 100_000, 1000), (760_000, 770_000, 100)]


def test_a_fence_across_the_antimeridian_is_one_fence(results):
    fiji = TOWNS[1]
    rows = [fix(10 * n, 0, 100 * n - 500, town=fiji) for n in range(11)]
    tables = results(rows, fences=[Fence("strait", square(0, 0, 250, fiji))])
    assert events(tables) == [("ENTER", 30), ("EXIT", 80)]
    assert distance(tables) == pytest.approx(1000, abs=0.1)


def test_at_one_fix_exits_come_before_enters():
    tables = run_rules([fix(0), fix(60, 1000)], fences=[circle("a", 1000, 0, 50), circle("z", 0, 0, 50)])
    entered_z, left_z, entered_a = tables["fence_events"]
    assert [row["fence_id"] for row in tables["fence_events"]] == ["z", "z", "a"]
    assert entered_z["visit_id"] == left_z["visit_id"] != entered_a["visit_id"]
    assert (entered_z["initial"], entered_a["initial"]) == (True, False)


def test_a_circle_round_the_pole_holds_every_longitude():
    rows = [fix(600 * n) | {"lat": 89.99, "lon": lon} for n, lon in enumerate([0.0, 100.0, -179.0, -60.0])]
    assert events(run_rules(rows, fences=[circle("pole", 0, 0, 5000, town=(89.999, 20.0))])) == [("ENTER", 0)]


def test_a_metric_is_one_definition():
    over = MinuteMetric("speeding_s", "sum", lambda fixes: fixes.elapsed_s * (fixes.speed_kmh > 90))
    rows = [
        fix(40 + 10 * n, 250 * n, speed_kmh=speed) for n, speed in enumerate([95.0, 95.0, 80.0, 99.0, 91.0])
    ]
    [minute] = run_rules(rows, metrics=[over], cuts=[rows[2]["time"]])["minutes"]
    assert minute["speeding_s"] == 30


def test_ids_never_change():
    """They are in what users have stored."""
    assert ids.span_ids(["007"], [5])[0].decode() == str(
        uuid.uuid5(uuid.uuid5(uuid.NAMESPACE_OID, "fleetstream"), "span/5/007")
    )
    assert ids.event_id("GEOFENCE_ENTER", "v/1", 5, "f") == str(
        uuid.uuid5(ids.NAMESPACE, "GEOFENCE_ENTER/5/1/f/v/1")
    )
    assert len(set(ids.visit_ids(["b/c", "c"], ["a", "a/b"], [5, 5]))) == 2


@pytest.mark.parametrize("seconds", range(0, 40_000, 5000))
def test_a_vehicles_first_fix_is_never_a_jump(tmp_path, seconds):
    run = LiveRun(tmp_path)
    run.send(fix(seconds))
    assert list(run.positions) == ["van"]
