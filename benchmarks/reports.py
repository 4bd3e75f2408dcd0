"""Each report over HTTP, for a month of 100 vans. The history is as it is once merged."""

import argparse
import json
import tempfile
import time
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from itertools import takewhile
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.results import print_head, print_row, spread
from fleetstream.clients.redis import Nodes
from fleetstream.live.outputs import ROWS, WRITERS
from fleetstream.live.rows import versioned
from fleetstream.live.settings import LiveSettings
from fleetstream.rules.arrays import millis_of
from fleetstream.rules.engine import Rules, joined
from fleetstream.rules.fence_set import FenceSet
from fleetstream.rules.schema import READING
from fleetstream.rules.screening import screen
from fleetstream.rules.settings import RuleSettings
from fleetstream.rules.whole import apply_rules
from fleetstream.settings.stores import AwsSettings, RedisSettings
from fleetstream.simulation.fleet import Fleet
from fleetstream.sources.fences.files import fences_in_geojson
from fleetstream.sources.fences.messages import put_message
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.writer import DAY_MS, write_rows
from fleetstream.stores.redis import keys
from testbed.command import Running
from testbed.process import free_port
from testbed.redis import RedisServer

_RULES = RuleSettings(speed_limit_kmh=45)
_REPORTS = ("vehicles", "days", "trips", "stops", "fences", "overspeed")
_TARGET_S = 2
# The history has two more days at each end, so that the reports have to look past the month.
_START, _DAYS = datetime(2025, 5, 30, tzinfo=UTC), 34
_MONTH = {"from": "2025-06-01", "to": "2025-07-01", "timezone": "Europe/Zagreb"}


def write_history(path, fleet, fences):
    """Returns how many fixes it has. Every other van is tagged `north`."""
    folder, end = HistoryFolder(str(path), AwsSettings()), _START + timedelta(days=_DAYS)
    folder.check_format(create=True)
    sent = pa.concat_tables(takewhile(lambda rows: rows["arrival"][0].as_py() < end, fleet.arrivals()))
    names, buckets, now_ms = (
        pc.unique(sent["vehicle_id"]).sort(),
        LiveSettings().buckets,
        time.time_ns() // 10**6,
    )
    number = pc.index_in(sent["vehicle_id"], names).to_numpy()
    for bucket in range(buckets):
        own = number % buckets == bucket
        tags = pa.array([["north"], ["south"]]).take(number[own] // buckets % 2)
        rows = sent.filter(own).append_column("tags", tags).append_column("position", [np.arange(own.sum())])
        columns = [
            rows[f.name] if f.name in rows.schema.names else pa.nulls(len(rows), f.type) for f in READING
        ]
        fixes = screen(pa.table(columns, schema=READING), now_ms, _RULES)[0]
        week = millis_of(fixes["time"]) // (7 * DAY_MS)
        slices = (fixes.filter(week == one) for one in np.unique(week))
        rules = Rules(_RULES, FenceSet(_RULES, fences))
        tables = joined(*apply_rules(rules, pc.unique(fixes["vehicle_id"]), slices, now_ms))
        for name in tables.keys() & ROWS.keys() - {"rejected"}:
            rows = versioned([(tables[name].sort_by("vehicle_id"), False)], now_ms * WRITERS + bucket)
            write_rows(folder, {name: rows})
    return len(sent)


def store_fences(url, fences):
    nodes = Nodes(RedisSettings(url=url).url)
    for fence in fences:
        nodes.call("HSET", keys.FENCES.name, fence.id, put_message(fence))
        nodes.call("ZADD", keys.FENCE_IDS.name, 0, fence.id)


def measure(client, runs):
    """Returns the slowest median, in seconds."""
    print_head("Report", "Rows", "The fleet, s", "A tag, s", "The fleet as CSV, s")
    medians = []
    for report in _REPORTS:
        took, rows = defaultdict(list), client.get(report, params=_MONTH).raise_for_status().json()["count"]
        for _ in range(runs):
            for way, query in enumerate(({}, {"tag": "north"}, {"format": "csv"})):
                began = time.perf_counter()
                client.get(report, params=_MONTH | query).raise_for_status()
                took[way].append(time.perf_counter() - began)
        print_row(f"`{report}`", f"{rows:,}", *(spread(times, 2) for times in took.values()))
        medians += map(np.median, took.values())
    return max(medians)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--history", type=Path, help="a folder to keep the history in, and to use again")
    asked = parser.parse_args()
    fleet = Fleet(100, timedelta(seconds=30), _START, seed=1, tracker="mix")
    fences = fences_in_geojson(json.dumps(fleet.fences()).encode(), None, None)[0]
    with tempfile.TemporaryDirectory() as folder, RedisServer() as redis:
        history, port = asked.history or Path(folder, "history"), free_port()
        if not history.exists():
            print(f"{write_history(history, fleet, fences):,} fixes in {_DAYS} days")
        store_fences(redis.url, fences)
        settings = {"api_key": "k", "history.path": history, "redis.url": redis.url}
        url = f"http://127.0.0.1:{port}/api/reports/"
        with (
            Running(Path(folder, "log"), "serve", "--port", port, settings=settings, quiet=True) as server,
            httpx.Client(base_url=url, headers={"X-API-Key": "k"}, trust_env=False, timeout=60) as client,
        ):
            server.wait_for("Ready")
            began = time.perf_counter()
            client.get(_REPORTS[0], params=_MONTH).raise_for_status()
            print(f"The first report after a start: {time.perf_counter() - began:.2f} s")
            slowest_s = measure(client, asked.runs)
    print(f"\nThe slowest median is {slowest_s:.2f} s; the target is under {_TARGET_S} s.")


if __name__ == "__main__":
    main()
