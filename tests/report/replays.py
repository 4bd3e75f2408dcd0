"""Small replay directories, written row by row."""

from collections import Counter, defaultdict

import pyarrow as pa
import pyarrow.parquet as pq

from fleetstream.report.summary import Summary
from fleetstream.rules import schema
from fleetstream.rules.settings import RuleSettings
from tests.support.fleets import fix as fix_at
from tests.support.fleets import run_rules

START_MS = 1_748_844_000_000  # 2025-06-02 06:00 UTC


def at(seconds):
    return START_MS + seconds * 1000


def drive(start_s, seconds, from_m=0, every_s=10, **fields):
    """North at 72 km/h."""
    fields = {"speed_kmh": 72} | fields
    return [fix_at(start_s + s, from_m + 20 * s, **fields) for s in range(0, seconds + 1, every_s)]


class Replay:
    def __init__(self, directory):
        self.directory = directory
        self.rows = defaultdict(list)

    def add(self, table, vehicle, **columns):
        self.rows[table].append({"vehicle_id": vehicle, **columns})

    def span(self, vehicle, states, *, start_s=0, lat=45.0, lon=16.0, ignition=True):
        """A fix every 10 s for each letter: m moving east at 36 km/h, i idling, s stationary, ? unknown."""
        common = {"span_id": f"{vehicle}/{start_s}"}
        for number, letter in enumerate(states):
            lon += 0.001 * (letter == "m")
            state = {"m": "moving", "i": "idling", "s": "stationary"}.get(letter)
            fix = {
                "time": at(start_s + 10 * number),
                "lat": lat,
                "lon": (lon + 180) % 360 - 180,
                "state": state,
            }
            self.add("fixes", vehicle, **common, **fix, speed_kmh={"m": 36, "?": None}.get(letter, 0))
            if number:
                step = {"start_time": fix["time"] - 10_000, "end_time": fix["time"]}
                kind, still_s = ("drive", 0) if states[number - 1] == "m" else ("stand", 10)
                self.add("segments", vehicle, **step, kind=kind, stationary_s=still_s)
            if states[:number].strip("?"):
                self.rows["transitions"][-1]["end_time"] = fix["time"]
            if state and (number == 0 or letter != states[number - 1]):
                self.add("transitions", vehicle, **common, **fix, end_time=fix["time"])
        seconds = Counter(states[:-1] * 10)
        totals = {
            "start_time": at(start_s),
            "end_time": fix["time"],
            "distance_m": 100 * states[1:].count("m"),
            "unseen_m": 0,
            "stationary_s": seconds["s"] + seconds["i"],
            "idling_s": seconds["i"] if ignition else None,
            "max_speed_kmh": 36 if "m" in states else None,
        }
        self.add("spans", vehicle, **common, **totals, fixes=len(states))
        if "m" in states:
            self.add("trips", vehicle, **totals)

    def through_rules(self, fixes, **settings):
        for table, rows in run_rules(fixes, RuleSettings(**settings), []).items():
            if table not in ("minutes", "latest"):
                self.rows[table] += rows

    def visit(self, vehicle, fence, seconds=None):
        self.add("fence_events", vehicle, fence_id=fence, type="GEOFENCE_ENTER")
        if seconds is not None:
            self.add("fence_events", vehicle, fence_id=fence, type="GEOFENCE_EXIT", duration_s=seconds)

    def write(self, parts=1, row_group_size=None):
        """Writes the tables with the vehicles interleaved, and gives their summary."""
        rows = self.rows
        rows["latest"] = list({fix["vehicle_id"]: fix for fix in rows["fixes"]}.values())
        part_of = defaultdict(int, {fix["vehicle_id"]: n % parts for n, fix in enumerate(rows["latest"])})
        for table in schema.TABLES:
            all_rows = rows[table]
            (self.directory / table).mkdir(parents=True, exist_ok=True)
            by_time = sorted(all_rows, key=lambda row: row.get("time", row.get("start_time", 0)))
            for part in range(parts):
                of_part = [row for row in by_time if part_of[row["vehicle_id"]] == part]
                pq.write_table(
                    pa.Table.from_pylist(of_part, schema.TABLES[table]),
                    self.directory / table / f"part-{part:04}.parquet",
                    row_group_size=row_group_size,
                )
        idling = [span["idling_s"] for span in rows["spans"] if span["idling_s"] is not None]
        return Summary(
            sources=["/private/fixes.csv"],
            fixes=len(rows["fixes"]),
            rejected=dict(Counter(row["reason"] for row in rows["rejected"])),
            vehicles=len(rows["latest"]),
            trips=len(rows["trips"]),
            distance_m=sum(span["distance_m"] for span in rows["spans"]),
            unseen_m=sum(span["unseen_m"] for span in rows["spans"]),
            stops=len(rows["stops"]),
            idling_s=sum(idling) if idling else None,
            fence_visits=sum(event["type"] == "GEOFENCE_ENTER" for event in rows["fence_events"]),
        )
