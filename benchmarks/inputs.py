"""Seeded input. The peers cannot take repeats, spikes or disorder, so it has none unless it says so."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fleetstream.encoding.json_columns import iso_times
from fleetstream.live.rows import conformed
from fleetstream.rules.duplicates import find_duplicates
from fleetstream.rules.limits import Limits
from fleetstream.rules.schema import REPORTED
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.spikes import NONE_JUDGED, Hold, find_spikes
from fleetstream.rules.track import Track
from fleetstream.simulation.fleet import WIRE_COLUMNS, Fleet, first_rows


def fleet_of(vehicles, interval_s=5):
    return Fleet(vehicles, timedelta(seconds=interval_s), datetime(2025, 6, 2, 6, tzinfo=UTC), seed=1)


def clean_fixes(fleet, count):
    """In time order."""
    rows = pa.concat_tables(first_rows(fleet.arrivals(), count + count // 50)).combine_chunks()
    vehicle = rows["vehicle_id"].chunk(0).dictionary_encode().indices.to_numpy().astype(np.int64)
    track = Track.of(conformed(rows, REPORTED), vehicle)
    track = track.where(~find_duplicates(track)[0])
    judged, holds = NONE_JUDGED.repeat(fleet.vehicles), np.full(fleet.vehicles, Hold.SUSPECTS, np.int8)
    spikes, held_from = find_spikes(track, judged, holds, Limits.of(RuleSettings()))
    track = track.where(~spikes & (track.time < held_from[track.vehicle]))
    return rows.take(track.row[np.argsort(track.time, kind="stable")[:count]])


def write_csv(fixes, path):
    table = fixes.select(WIRE_COLUMNS).set_column(1, "time", iso_times(fixes["time"]))
    with path.open("wb") as file:
        file.write(f"{','.join(WIRE_COLUMNS)}\n".encode())
        csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))
    return path


def with_one_busy_vehicle(fixes):
    """Half of the fixes are one vehicle's."""
    half = len(fixes) // 2
    busy = clean_fixes(fleet_of(1, interval_s=0.5), half).set_column(0, "vehicle_id", pa.repeat("busy", half))
    return pa.concat_tables([fixes[:half], busy])


def with_late_fixes(fixes, share=0.05, most_s=3600):
    random = np.random.default_rng(1)
    delay_ms = (random.random(len(fixes)) < share) * random.integers(most_s * 1000, size=len(fixes))
    return fixes.take(np.argsort(fixes["time"].cast(pa.int64()).to_numpy() + delay_ms, kind="stable"))


def write_lots(fixes, path, count=50_000):
    """Octagons 80 m across, strewn over 50 by 50 km around the fleet's city: they cover a tenth of it."""
    lat, lon = (pc.mean(fixes[name]).as_py() for name in ("lat", "lon"))
    degrees_in_a_metre = np.array([1 / np.cos(np.radians(lat)), 1]) / 111_226
    turns = np.radians(np.arange(9) % 8 * 45)
    ring = 40 * np.column_stack([np.cos(turns), np.sin(turns)])
    centres = np.random.default_rng(1).uniform(-25_000, 25_000, (count, 1, 2))
    rings = ((centres + ring) * degrees_in_a_metre + (lon, lat)).round(6).tolist()
    features = [
        {"type": "Feature", "id": f"lot-{n}", "geometry": {"type": "Polygon", "coordinates": [r]}}
        for n, r in enumerate(rings)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path
