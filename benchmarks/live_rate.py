"""What the live job sustains from Kafka to Redis, with history on: how fast it empties a full topic."""

import argparse
import json
import statistics
import subprocess
import time
from collections import defaultdict
from functools import partial
from itertools import product

import duckdb
import numpy as np

from benchmarks import inputs
from benchmarks.against import TODAY, add_against, versions
from benchmarks.live_rig import Rig
from benchmarks.peer_setup import PEER_PYTHON, PEERS, install_peers
from benchmarks.results import check_agreement, print_head, print_row, spread, totals_of_peer
from fleetstream.rules.arrays import millis_of

_WARM_SHARE, _LONGEST_S = 0.35, 1200
_PARTS = ("Python", "Flink", "Redis")


def rate_of(rig, count, total, settled=lambda: 0, quiet_s=0):
    """Over the input after its first third, and until `settled` has stopped changing.

    Also the microseconds of CPU that each part of the rig took for a fix.
    """
    timeline, marks, began = [], None, time.monotonic()
    while not timeline or timeline[-1][0] < total or time.monotonic() - timeline[-1][1] < quiet_s:
        if (now := (count(), settled())) != marks:
            marks = now
            timeline.append((now[0], time.monotonic(), rig.cpu_seconds()))
        if time.monotonic() - began > _LONGEST_S:
            raise SystemExit(f"only {now[0]:,} of {total:,} fixes were taken in")
        time.sleep(0.1)
    counts, times, used = zip(*timeline, strict=True)

    def per_fix(seconds):
        return (seconds[-1] - np.interp(total * _WARM_SHARE, counts, seconds)) / (total * (1 - _WARM_SHARE))

    return 1 / per_fix(times), [1e6 * per_fix([so_far[part] for so_far in used]) for part in _PARTS]


def in_redis(rig):
    """The number of vehicles, and the sum of their latest times."""
    times = [
        json.loads(raw)["timestamp"] % 10**9
        for _, raw in rig.redis.hscan_iter("driver:loc:raw", count=10_000)
    ]
    return len(times), sum(times)


def run_ours(rig, topic, total, quiet_s=0, settings=()):
    folder = rig.new_run()
    with rig.job(folder, rig.settings(topic, folder) | dict(settings)):
        rate = rate_of(rig, rig.fixes_done, total, lambda: rig.counted("corrections"), quiet_s)
        time.sleep(12)  # for the history's last flush
    newest = "row_number() OVER (PARTITION BY vehicle_id, time ORDER BY revision DESC) = 1 AND NOT retracted"
    transitions = duckdb.sql(
        f"SELECT count(*) FROM (FROM '{folder}/history/transitions/*/*.parquet' QUALIFY {newest})"
    )
    return rate, (*in_redis(rig), transitions.fetchall()[0][0])


def print_rates(rates):
    """Each case's runs, and their ratio to the first case's."""
    first = statistics.median(rate for rate, _ in next(iter(rates.values())))
    for name, runs in rates.items():
        values, costs = zip(*runs, strict=True)
        cost = ", ".join(f"{micros:.0f}" for micros in np.median(costs, axis=0))
        print_row(name, spread(values), f"{statistics.median(values) / first:.2f}", cost)


def run_quix(rig, topic, total):
    folder = rig.new_run()
    command = [
        PEER_PYTHON,
        "-Wignore",
        PEERS / "in_quix.py",
        rig.kafka.bootstrap_servers,
        topic,
        rig.server.url,
        folder,
    ]
    members = [subprocess.Popen(command) for _ in range(2)]
    try:
        rate = rate_of(rig, lambda: int(rig.redis.get("fixes") or 0), total)
    finally:
        for member in members:
            member.kill()
            member.wait()
    return rate, (*in_redis(rig), totals_of_peer(folder)[2])


def beside_quix(rig, count):
    install_peers()
    topic = rig.filled_topic(inputs.clean_fixes(inputs.fleet_of(100_000), count))
    return {
        "fleetstream, 100,000 vehicles": (run_ours, topic),
        "Quix Streams, the same": (run_quix, topic),
    }


def of_a_million(rig, count):
    return {
        "1M vehicles": (run_ours, rig.filled_topic(inputs.clean_fixes(inputs.fleet_of(1_000_000), count)))
    }


def with_polygons(rig, count):
    fixes = inputs.clean_fixes(inputs.fleet_of(10_000), count)
    lots = {"fences.file": inputs.write_lots(fixes, rig.root / "lots.geojson")}
    return {"10,000 vehicles, 50,000 polygons": (partial(run_ours, settings=lots), rig.filled_topic(fixes))}


def with_late_fixes(rig, count):
    fixes = inputs.clean_fixes(inputs.fleet_of(2000), count)
    hours = np.ptp(millis_of(fixes["time"])) / 3_600_000
    return {
        f"2,000 vehicles for {hours:.1f} hours, in order": (run_ours, rig.filled_topic(fixes)),
        "the same, 5% late by up to an hour": (
            partial(run_ours, quiet_s=15),
            rig.filled_topic(inputs.with_late_fixes(fixes)),
        ),
    }


def main():
    groups = {
        "quix": beside_quix,
        "polygons": with_polygons,
        "million": of_a_million,
        "late": with_late_fixes,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--fixes", type=int, default=3_000_000)
    parser.add_argument("--only", choices=groups, nargs="+", default=groups)
    add_against(parser)
    options = parser.parse_args()
    print_head("Case", "Fixes/s", "Over the first of its group", f"CPU for a fix, µs: {', '.join(_PARTS)}")
    with versions(options.against) as codes, Rig() as rig:
        for group in options.only:
            cases, rates, results = groups[group](rig, options.fixes), defaultdict(list), {}
            for nth, (name, (run, topic)) in product(range(options.runs), cases.items()):
                for code in [TODAY] if run is run_quix else codes.in_turns(nth):
                    rate, result = run(rig, topic, options.fixes)
                    rates[codes.label(name, code)].append(rate)
                    check_agreement(name, result, results.setdefault(code, result))  # the rules may differ
            print_rates(rates)


if __name__ == "__main__":
    main()
