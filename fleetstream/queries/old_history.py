"""Segments for history that was written without them, so that it keeps the trips and stops that it had.

There a stop is a standstill of `parked_after` within one span, and nothing is known of a silence.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from fleetstream.rules import schema
from fleetstream.rules.arrays import millis_of
from fleetstream.rules.durations import millis
from fleetstream.rules.settings import RuleSettings

Row = dict[str, Any]
_SUMS = ("distance_m", "unseen_m", "stationary_s", "idling_s", "off_s", "speed_sum_kmh", "speed_fixes")
_EMPTY: Row = dict.fromkeys(_SUMS, 0) | {"silent": False, "kind": "drive", "place_since": None}


def is_whole(segments: pa.Table, first_ms: int, last_ms: int) -> bool:
    """Whether one vehicle's segments, in order, cover the time exactly once."""
    starts, ends = millis_of(segments["start_time"]), millis_of(segments["end_time"])
    return bool(np.array_equal(np.append(starts, last_ms), np.append(first_ms, ends)))


def made_whole(
    segments: pa.Table, spans: pa.Table, transitions: pa.Table, settings: RuleSettings
) -> pa.Table:
    """Of one vehicle. Where a backfill and the live job disagree on a segment's start, the earlier stands."""
    stored = _without_overlaps(_plain(segments, "start_time"))
    derived = list(
        _derived(_plain(spans, "start_time"), _plain(transitions, "time"), millis(settings.parked_after))
    )
    starts, ends = (np.array([row[name] for row in derived]) for name in ("start_time", "end_time"))
    whole: list[Row] = []
    for before, after in pairwise([None, *stored, None]):
        low, high = before["end_time"] if before else -np.inf, after["start_time"] if after else np.inf
        between = np.flatnonzero((ends > low) & (starts < high)) if low < high else np.arange(0)
        filling = [_clipped(derived[at], low, high) for at in between]
        if before and after and all(row["silent"] for row in filling):
            filling = []  # a break: any other silence between two stored segments would be stored too
        if filling and after and filling[-1]["kind"] == after["kind"] == "stand":
            since = filling[-1]["place_since"]
            filling = [
                row | {"place_since": after["place_since"]} if row["place_since"] == since else row
                for row in filling
            ]
        whole += [*filling, after] if after else filling
    return pa.Table.from_pylist(whole, schema.SEGMENTS)


def _plain(rows: pa.Table, order: str) -> list[Row]:
    kinds = [(field.name, pa.int64() if field.type == schema.TIME else field.type) for field in rows.schema]
    plain: list[Row] = rows.cast(pa.schema(kinds)).sort_by(order).to_pylist()
    return plain


def _without_overlaps(segments: list[Row]) -> list[Row]:
    kept = segments[:1]
    for row in segments[1:]:
        if row["end_time"] > kept[-1]["end_time"]:
            kept.append(_clipped(row, kept[-1]["end_time"], np.inf))
    return kept


def _clipped(row: Row, low: float, high: float) -> Row:
    start, end = max(row["start_time"], low), min(row["end_time"], high)
    share = (end - start) / (row["end_time"] - row["start_time"])
    sums = {name: row[name] and row[name] * share for name in _SUMS}
    return row | sums | {"start_time": start, "end_time": end, "speed_fixes": round(sums["speed_fixes"])}


def _derived(spans: list[Row], transitions: list[Row], parked_ms: int) -> Iterator[Row]:
    runs_of = {span_id: list(runs) for span_id, runs in groupby(transitions, key=lambda run: run["span_id"])}
    for before, span in pairwise([None, *spans]):
        assert span is not None
        common = _EMPTY | {"vehicle_id": span["vehicle_id"], "idling_s": None}
        if before:
            silence = {"start_time": before["end_time"], "end_time": span["start_time"]}
            yield common | silence | {"kind": "gap", "silent": True}
        for part in _parts(span, runs_of.get(span["span_id"], []), parked_ms):
            if part["start_time"] < part["end_time"]:
                knows_ignition = (
                    span["ignition_from"] is not None and span["ignition_from"] <= part["end_time"]
                )
                yield common | part | ({} if knows_ignition else {"idling_s": None})


def _parts(span: Row, runs: list[Row], parked_ms: int) -> Iterator[Row]:
    """For each run, the step to its first fix and then the rest of it."""
    last: Row = {"last_time": span["start_time"], "state": None, "last_speed_kmh": None}
    for moving, alike in groupby(runs, key=lambda run: run["state"] == "moving"):
        group = list(alike)
        first, stop = group[0], {}
        if not moving and 0 < parked_ms <= group[-1]["last_time"] - first["time"]:
            stop = {"kind": "stand", "place_since": first["time"], "distance_m": 0}
            stop |= {"end_lat": first["lat"], "end_lon": first["lon"]}
        for run in group:
            step = {
                "distance_m": run["first_step_m"],
                "speed_sum_kmh": run["first_speed_kmh"],
                "speed_fixes": 1,
            }
            step |= {"first_speed_kmh": last["last_speed_kmh"], "max_speed_kmh": run["first_speed_kmh"]}
            yield (
                step
                | _lasting(last["state"], last["last_time"], run["time"])
                | ({} if run is first else stop)
            )
            rest = {name: run[name] - step[name] for name in ("distance_m", "speed_sum_kmh")}
            rest |= {name: run[name] for name in ("first_speed_kmh", "max_speed_kmh")}
            rest["speed_fixes"] = run["fixes"] - 1
            yield rest | _lasting(run["state"], run["time"], run["last_time"]) | stop
            last = run


def _lasting(state: str | None, start_ms: int, end_ms: int) -> Row:
    seconds = (end_ms - start_ms) / 1000
    still_s, idling_s = seconds * (state in ("stationary", "idling")), seconds * (state == "idling")
    return {"start_time": start_ms, "end_time": end_ms, "stationary_s": still_s, "idling_s": idling_s}
