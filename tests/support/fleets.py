"""Small, awkward fleets, made from a seed, and ways to compare what comes of them."""

import math
import random
from datetime import timedelta
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc
import pytest
import shapely

from fleetstream.rules.engine import Rules
from fleetstream.rules.fence import Fence
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.schema import READING
from fleetstream.rules.screening import screen
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.whole import apply_rules

START = 1_736_207_000_000  # a quarter of an hour before midnight
NOW = START + 40 * 86_400_000
DEGREE_M = 111_226.3
TOWNS = [(45.8, 15.97), (-17.0, 180.0), (0.001, 0.0), (69.6, -18.9)]
# What a tracker reports while it moves, if not about the truth, and while it stands.
_SPEEDS = [(None, [0.0, 0.99, 0.0, -1.0])] * 3 + [(None, [0.0, 2.0, 3.5, 8.0]), (None, [8.0]), ([0.0], [0.0])]

KEYS = {
    "owners": ("vehicle_id", "time"),
    "fixes": ("vehicle_id", "time"),
    "latest": ("vehicle_id",),
    "spans": ("span_id",),
    "minutes": ("span_id", "minute"),
    "transitions": ("span_id", "time"),
    "segments": ("vehicle_id", "start_time"),
    "vehicle_events": ("vehicle_id", "time", "type", "alarm"),
    "trips": ("vehicle_id", "start_time"),
    "stops": ("vehicle_id", "start_time"),
    "fence_events": ("vehicle_id", "fence_id", "time", "type"),
    "idling_events": ("vehicle_id", "time", "type"),
    "rejected": ("position",),
}


def place(town, north_m, east_m):
    """The longitude is not wrapped."""
    return town[0] + north_m / DEGREE_M, town[1] + east_m / DEGREE_M / math.cos(math.radians(town[0]))


def fix(seconds, north_m=0, east_m=0, vehicle_id="van", town=TOWNS[0], **fields):
    lat, lon = place(town, north_m, east_m)
    position = {"lat": lat, "lon": lon - 360 if lon > 180 else lon}
    return {"vehicle_id": vehicle_id, "time": START + round(seconds * 1000)} | position | fields


def circle(fence_id, north_m, east_m, radius_m, town=TOWNS[0], **terms):
    lat, lon = place(town, north_m, east_m)
    return Fence(fence_id, shapely.Point(lon - 360 if lon > 180 else lon, lat), radius_m, **terms)


def square(north_m, east_m, half_m, town=TOWNS[0]):
    (south, west), (north, east) = (place(town, north_m + d, east_m + d) for d in (-half_m, half_m))
    return shapely.box(west, south, east, north)


def random_fleet(seed, vehicles=4, fixes=120):
    """Shuffled rows, with settings and fences to go with them."""
    rng = random.Random(seed)
    town = rng.choice(TOWNS)
    ids = ["007", "7", "a/b", "ž", *(f"v{n}" for n in range(vehicles))][:vehicles]
    rows = [row for name in ids for row in _drive(rng, name, town, rng.choice([1, 3, fixes, fixes, fixes]))]
    for row in rng.sample(rows, len(rows) // 8):
        rival = [
            {},
            {"speed_kmh": 3.0},
            {"lat": row["lat"] - 1e-4},
            {"lat": row["lat"] - 0.3},
            {"tags": ["x"]},
            {"ignition": rng.random() < 0.5},
            {"driver_id": "c", "attributes": '{"alarm":"crash"}'},
            {"time": row["time"] + 3000, "lat": None, "ignition": rng.random() < 0.5},
        ]
        rows.append(row | rng.choice(rival))
    for row in rng.sample(rows, len(rows) // 30):
        faults = [
            {"lat": 0.0, "lon": 0.0},
            {"lat": 91.0},
            {"time": None},
            {"vehicle_id": None},
            {"lon": None},
        ]
        rows.append(row | rng.choice([*faults, {"time": 4_000_000_000_000}]))
    rng.shuffle(rows)
    settings = RuleSettings(
        trip_gap=timedelta(minutes=rng.choice([10, 10, 30])),
        parked_after=timedelta(minutes=rng.choice([0, 2, 10])),
        idling_alert_after=timedelta(minutes=rng.choice([0, 1, 5])),
        exit_margin_m=rng.choice([0, 20, 150]),
        fence_crossings=rng.random() < 0.5,
        speed_limit_kmh=rng.choice([None, 20, 50]),
    )
    return numbered(rows), settings, _fences(rng, town, ids)


def _drive(rng, name, town, count):
    seconds, north, east, moving, thrown, thrown_for = rng.uniform(0, 100), 0, 0, True, 0, 0
    reports_speed, reports_ignition = rng.choice([0, 0.7, 1, 1]), rng.choice([0, 0.05, 0.9])
    moving_speeds, still_speeds = rng.choice(_SPEEDS)
    coarse_share, has_extras, runs = rng.choice([0, 0, 0.1, 0.9]), rng.random() < 0.5, True
    for _ in range(count):
        moving ^= rng.random() < 0.15
        runs ^= rng.random() < 0.2
        wait = rng.choice(
            [0.25, 1, 5, 10, 10, 30, 30, 60, 120] * 4 + [300, 599.999, 600, 600.001, 1000, 4000]
        )
        reach = (
            min(wait * 20, 500 if wait < 600 else 2000) if moving else rng.choice([0, 0, 0.01, 8, 45, 130])
        )
        seconds += wait
        north, east = (max(-900, min(900, at + rng.uniform(-reach, reach))) for at in (north, east))
        if (thrown_for := thrown_for - 1) < 0 and rng.random() < 0.06:
            thrown, thrown_for = rng.choice([400, 3000, 40_000, -900_000]), rng.choice([1, 1, 1, 2, 3, 7])
        row = fix(seconds, north + thrown * (thrown_for > 0), east, name, town)
        if rng.random() < reports_speed:
            row["speed_kmh"] = rng.choice(moving_speeds or [rng.uniform(1, 90)] * 6 + [1.0, 200.0, 410.0])
            row["speed_kmh"] = row["speed_kmh"] if moving else rng.choice(still_speeds)
        if rng.random() < reports_ignition:
            row["ignition"] = runs
        if rng.random() < coarse_share:
            row["accuracy_m"] = rng.choice([20.0, 60.0, 120.0, 120.0, 700.0])
        if has_extras:
            row |= {"heading": rng.choice([None, 0.0, rng.uniform(0, 360)]), "driver_id": _signal(rng, "ab")}
            row["attributes"] = _signal(rng, ['{"alarm":"sos"}', '{"alarm":0}', '{"Alarm":"tow","x":1}'])
        yield row


def _signal(rng, values):
    return rng.choice(values) if rng.random() < 0.1 else None


def _fences(rng, town, ids):
    fences = []
    for n in range(rng.choice([3, 6, 12])):
        north, east, size = rng.uniform(-600, 600), rng.uniform(-600, 600), rng.choice([40, 150, 400, 2000])
        terms = {
            "vehicle_id": rng.choice([None, None, rng.choice(ids)]),
            "valid_from_ms": rng.choice([None, None, START + rng.randrange(3_000_000)]),
            "valid_until_ms": rng.choice([None, None, START + rng.randrange(3_000_000, 30_000_000)]),
            "exit_margin_m": rng.choice([None, None, 60]),
            "dwell_s": rng.choice([None, None, 90]),
            "speed_limit_kmh": rng.choice([None, None, None, 10, 70]),
        }
        ring = square(north, east, size, town) - square(north, east, size / 3, town)
        shape = rng.choice([None, ring, ring | square(-north, -east, 100, town)])
        fences.append(
            Fence(f"f{n}", shape, **terms) if shape else circle(f"f{n}", north, east, size, town, **terms)
        )
    return fences


def numbered(rows):
    return [row | {"source": "test", "position": n} for n, row in enumerate(rows, 1)]


def readings(rows):
    return pa.Table.from_pylist(rows, READING)


def run_rules(rows, settings=None, fences=(), cuts=(), metrics=(), now_ms=NOW):
    """The product's tables, with the fixes given in batches cut at the given times."""
    settings = settings or RuleSettings()
    rules = Rules(settings, FenceSet(settings, fences), metrics)
    fixes, rejected = screen(readings(rows if "position" in rows[0] else numbered(rows)), now_ms, settings)
    time, bounds = fixes["time"].cast(pa.int64()).to_numpy(), [-(2**62), *sorted(cuts), 2**62]
    slices = [fixes.filter((low <= time) & (time < high)) for low, high in pairwise(bounds)]
    parts = {"rejected": [rejected]}
    for tables in apply_rules(rules, pc.unique(fixes["vehicle_id"]), slices, now_ms):
        for name, table in tables.items():
            parts.setdefault(name, []).append(table)
    return {name: plain_rows(pa.concat_tables(tables)) for name, tables in parts.items()}


def plain_rows(table):
    """Dicts with times in epoch milliseconds."""
    kinds = [(f.name, pa.int64() if pa.types.is_timestamp(f.type) else f.type) for f in table.schema]
    return table.cast(pa.schema(kinds)).to_pylist()


def in_order(name, rows):
    return sorted(rows, key=lambda row: [row[column] for column in KEYS[name]])


def assert_matches(actual, expected):
    """Every table and column of `expected`. Sums are kept to a millionth, so they may differ by a few."""
    for name, wanted in expected.items():
        found, wanted = in_order(name, actual[name]), in_order(name, wanted)
        assert [[row[key] for key in KEYS[name]] for row in found] == [
            [row[key] for key in KEYS[name]] for row in wanted
        ], name
        for ours, theirs in zip(found, wanted, strict=True):
            close = {
                k: pytest.approx(v, abs=1e-3) if isinstance(v, float) and k not in ("lat", "lon") else v
                for k, v in theirs.items()
            }
            assert {column: ours[column] for column in theirs} == close, name
