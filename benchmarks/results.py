"""Whether contenders agree, and how their times are shown."""

import math
import statistics

import duckdb

_COLUMNS = {"kind": "TEXT", "vehicle": "TEXT"} | dict.fromkeys(
    ["time", "fixes", "speed", "metres", "idling"], "DOUBLE"
)
_EXACTLY = 1e-8
# A peer adds up straight steps. Our distance has further rules, which on this input change it by 0.1%.
OF_A_PEER = [*[_EXACTLY] * 4, 0.002, _EXACTLY]


def totals_of_peer(folder):
    """Spans, minutes and transitions, and the minutes' sums of mean speed, distance and idling."""
    counts = ", ".join(f"count(*) FILTER (kind = '{kind}')" for kind in ("span", "minute", "transition"))
    sums = ", ".join(f"sum({name}) FILTER (kind = 'minute')" for name in ("speed", "metres", "idling"))
    return duckdb.sql(
        f"SELECT {counts}, {sums} FROM read_csv('{folder}/rows*.csv', columns = {_COLUMNS}, header = false)"
    ).fetchall()[0]


def totals_of_replay(folder):
    counts = ", ".join(
        f"(SELECT count(*) FROM '{folder}/{name}/*.parquet')" for name in ("spans", "minutes", "transitions")
    )
    sums = "sum(speed_kmh), sum(distance_m), sum(idling_s)"
    return duckdb.sql(f"SELECT {counts}, {sums} FROM '{folder}/minutes/*.parquet'").fetchall()[0]


def check_agreement(name, found, expected, tolerances=None):
    compared = zip(found, expected, tolerances or [_EXACTLY] * len(found), strict=True)
    if not all(math.isclose(a, b, rel_tol=tolerance) for a, b, tolerance in compared):
        raise SystemExit(f"{name} gives {found}, and fleetstream gives {expected}")


def spread(values, digits=0):
    """The median, then the least and the most."""
    low, middle, high = (
        f"{value:,.{digits}f}" for value in (min(values), statistics.median(values), max(values))
    )
    return f"{middle} ({low} to {high})" if len(values) > 1 else middle


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_head(*titles):
    print()
    print_row(*titles)
    print("|---" * len(titles) + "|")
