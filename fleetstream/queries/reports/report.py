"""Each report's rows, and their totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.errors import UserError
from fleetstream.queries.archive import Archive
from fleetstream.queries.reports.days import vehicle_days
from fleetstream.queries.reports.events import overspeed, time_in_fences
from fleetstream.queries.reports.journeys import Journeys, fleet_journeys
from fleetstream.queries.reports.period import Period
from fleetstream.queries.reports.places import FenceNames, with_ends
from fleetstream.queries.reports.tags import with_tag
from fleetstream.rules.arrays import millis_of
from fleetstream.rules.durations import millis
from fleetstream.rules.settings import RuleSettings

Name = Literal["vehicles", "days", "trips", "stops", "fences", "overspeed"]

_WHEN = ("vehicle_id", "date", "start_time", "end_time", "duration_s")
_WORK = ("distance_m", "driving_s", "idling_s", "trips", "max_speed_kmh", "unseen_m")
_HOW = dict.fromkeys(
    ("distance_m", "driving_s", "idling_s", "trips", "unseen_m", "duration_s", "visits"), "sum"
)
_HOW |= dict.fromkeys(("max_speed_kmh", "longest_s"), "max")


@dataclass(frozen=True)
class Asked:
    archive: Archive
    period: Period
    settings: RuleSettings
    fence_names: Callable[[], FenceNames]
    now_ms: int
    vehicle_ids: pa.Array | None = None
    tag: str | None = None
    fence_id: str | None = None  # for the report `fences`


class Report(NamedTuple):
    rows: pa.Table
    totals: dict[str, Any]
    subtotals: pa.Table  # by date, or by fence


def report(name: Name, asked: Asked, sort: str | None) -> Report:
    """`sort` is a column, with `-` before it for the greatest first."""
    read, columns, order = _REPORTS[name]
    keys = dict(map(_sort_key, order))
    if sort:
        column, way = _sort_key(sort)
        if column not in columns:
            raise UserError(f"sort: the report `{name}` has the columns {', '.join(columns)}")
        keys = {column: way} | {other: keys[other] for other in keys if other != column}
    rows = read(asked)
    if asked.tag is not None:
        so_far_ms = asked.period.start_ms, min(asked.period.end_ms, asked.now_ms)
        rows = with_tag(asked.archive, rows, asked.tag, so_far_ms, millis(asked.settings.span_gap))
    if name == "fences":
        subtotals = _summed(rows, ["fence_id", "fence"]).sort_by(
            [("duration_s", "descending"), ("fence_id", "ascending")]
        )
        if asked.fence_id is not None:
            rows = rows.filter(pc.equal(rows["fence_id"], asked.fence_id))
    else:
        subtotals = _summed(rows, ["date"]).sort_by("date")
    (totals,) = _summed(rows, []).to_pylist()
    if name == "vehicles":
        rows = _summed(rows, ["vehicle_id"])
    return Report(rows.select(columns).sort_by(list(keys.items())), totals, subtotals)


def _sort_key(written: str) -> tuple[str, str]:
    return written.removeprefix("-"), "descending" if written.startswith("-") else "ascending"


def _summed(rows: pa.Table, keys: Sequence[str]) -> pa.Table:
    """To a millionth, so that the order of the rows leaves no trace."""
    figures = [(name, how) for name, how in _HOW.items() if name in rows.schema.names]
    counts = [([], "count_all"), ("vehicle_id", "count_distinct")]
    sums = rows.group_by(keys, use_threads=False).aggregate([*figures, *counts])
    columns = {key: sums[key] for key in keys} | {
        "rows": sums["count_all"],
        "vehicles": sums["vehicle_id_count_distinct"],
    }
    return pa.table(columns | {name: pc.round(sums[f"{name}_{how}"], 6) for name, how in figures})


def _journeys(asked: Asked) -> Journeys:
    return fleet_journeys(asked.archive, asked.period, asked.settings, asked.vehicle_ids)


def _placed(rows: pa.Table, asked: Asked) -> pa.Table:
    return rows.append_column("place", asked.fence_names().of_rows(rows))


def _days(asked: Asked) -> pa.Table:
    return vehicle_days(asked.archive, asked.period, asked.vehicle_ids, lambda: _journeys(asked).trips)


def _trips(asked: Asked) -> pa.Table:
    trips, stops = _journeys(asked)
    trips = asked.period.begun_in(with_ends(trips, _placed(stops, asked)))
    return trips.append_column(
        "duration_s", [(millis_of(trips["end_time"]) - millis_of(trips["start_time"])) / 1e3]
    )


def _stops(asked: Asked) -> pa.Table:
    return _placed(asked.period.begun_in(_journeys(asked).stops), asked)


def _fences(asked: Asked) -> pa.Table:
    rows = time_in_fences(asked.archive, asked.period, asked.vehicle_ids, asked.now_ms)
    return rows.append_column("fence", asked.fence_names().of_ids(rows["fence_id"]))


def _overspeed(asked: Asked) -> pa.Table:
    return _placed(overspeed(asked.archive, asked.period, asked.vehicle_ids), asked)


_IN_TIME = ("start_time", "vehicle_id")
# What reads it, its columns, and its order, which leaves no two rows tied.
_REPORTS: dict[Name, tuple[Callable[[Asked], pa.Table], Sequence[str], Sequence[str]]] = {
    "vehicles": (_days, ("vehicle_id", *_WORK), ("vehicle_id",)),
    "days": (_days, ("vehicle_id", "date", *_WORK), ("date", "vehicle_id")),
    "trips": (
        _trips,
        (
            *_WHEN,
            "from_place",
            "to_place",
            "distance_m",
            "idling_s",
            "avg_speed_kmh",
            "max_speed_kmh",
            "unseen_m",
        ),
        _IN_TIME,
    ),
    "stops": (_stops, (*_WHEN, "place", "idling_s", "lat", "lon"), _IN_TIME),
    "fences": (
        _fences,
        ("fence_id", "fence", "vehicle_id", "visits", "duration_s", "longest_s"),
        ("-duration_s", "fence_id", "vehicle_id"),
    ),
    "overspeed": (_overspeed, (*_WHEN, "place", "speed_limit_kmh", "max_speed_kmh", "lat", "lon"), _IN_TIME),
}
