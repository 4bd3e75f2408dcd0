"""Days of a fleet through the live job, at full speed: what levels off, and what a fix takes up."""

import argparse
import time
from collections import Counter
from datetime import timedelta
from itertools import groupby, islice
from pathlib import Path

import pyarrow as pa

from benchmarks import inputs
from benchmarks.live_rig import Rig, memory_gb, with_messages
from benchmarks.results import print_head, print_row
from fleetstream.live.outputs import ROWS
from fleetstream.settings.stores import AwsSettings
from fleetstream.stores.history.folder import HistoryFolder, uncovered

_STEP_HOURS, _HORIZON_HOURS, _CHECKPOINT_S = 6, 24, 10
_LAST_MERGE_S = 330  # a date's small files are merged five minutes after the last write to it


def in_steps(fleet):
    """By the clock and not by count, since a vehicle does not send at every interval."""
    step = timedelta(hours=_STEP_HOURS)
    for _, tables in groupby(fleet.arrivals(step), lambda t: (t["arrival"][0].as_py() - fleet.start) // step):
        yield pa.concat_tables(tables)


def take_in(rig, topic, fixes):
    """The fixes are sent first, in one transaction, so the job has the cores to itself.

    Returns the rate, and CPU for a fix. The sender's work is always the same, so its share shows the drift.
    """
    total, before = rig.counted("fixes") + len(fixes), rig.cpu_seconds()
    rig.producer.begin_transaction()
    for start in range(0, len(fixes), 200_000):
        rig.send(topic, with_messages(fixes[start : start + 200_000]))
        rig.producer.flush()
    rig.producer.commit_transaction()
    began, sent = time.monotonic(), rig.cpu_seconds()
    while rig.counted("fixes") < total:
        time.sleep(0.1)
    rate, used = len(fixes) / (time.monotonic() - began), rig.cpu_seconds() - sent
    seconds = used["Python"], used["Flink"], sent["load"] - before["load"]
    return rate, ", ".join(f"{1e6 * part / len(fixes):.1f}" for part in seconds)


def checkpoint_bytes(state):
    """Of all that is kept for the last checkpoint."""
    return sum(map(size_of, Path(state, "checkpoints").rglob("*")))


def size_of(file):
    try:
        return file.stat().st_size if file.is_file() else 0
    except FileNotFoundError:  # a newer checkpoint has replaced it
        return 0


def history_files(path):
    """By table. Those that have been merged, and wait to be deleted, are left out."""
    folder = HistoryFolder(str(path), AwsSettings())
    return {
        table: [file for date in folder.dates(table) for file in uncovered(folder.files(table, date))]
        for table in ROWS
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--vehicles", type=int, default=1000)
    parser.add_argument("--every", type=int, default=30, help="seconds between a vehicle's fixes")
    options = parser.parse_args()
    steps = islice(
        in_steps(inputs.fleet_of(options.vehicles, options.every)), options.days * 24 // _STEP_HOURS
    )
    cpu = "CPU for a fix, µs: Python, Flink, the sender"
    print_head("Hours", "Fixes/s", cpu, "Memory, GB", "Checkpoint, MB", "History files", "History, MB")
    with Rig(transactional=True) as rig:
        folder, topic, checkpoints, total = rig.new_run(), rig.new_topic(), [], 0
        with rig.job(folder, rig.settings(topic, folder)) as job:
            for step, fixes in enumerate(steps, 1):
                total += len(fixes)
                rate, cost = take_in(rig, topic, fixes)
                time.sleep(_CHECKPOINT_S + 1)
                tables = history_files(folder / "history")
                sizes = [file.size for files in tables.values() for file in files]
                checkpoints.append(checkpoint_bytes(folder / "state"))
                cells = (
                    f"{memory_gb(job):.2f}",
                    f"{checkpoints[-1] / 1e6:,.0f}",
                    len(sizes),
                    f"{sum(sizes) / 1e6:,.0f}",
                )
                print_row(step * _STEP_HOURS, f"{rate:,.0f}", cost, *cells)
            in_redis = rig.redis.info("memory")["used_memory_dataset"]
            time.sleep(_LAST_MERGE_S)
            tables = history_files(folder / "history")
            sizes = [file.size for files in tables.values() for file in files]
            print_row(
                "once the last files are merged", "", "", "", "", len(sizes), f"{sum(sizes) / 1e6:,.0f}"
            )
            by_date = Counter(file.date for files in tables.values() for file in files)
            print("Files by date:", ", ".join(f"{date} {count}" for date, count in sorted(by_date.items())))

    largest = max(checkpoints[_HORIZON_HOURS // _STEP_HOURS :] or checkpoints)
    within_horizon = total * _HORIZON_HOURS / (24 * options.days)
    print(f"{total:,} fixes in all")
    print_head("Store", "Bytes")
    print_row("State at its largest, for each fix within the horizon", f"{largest / within_horizon:.0f}")
    print_row("History, for each fix", f"{sum(sizes) / total:.0f}")
    for table, files in tables.items():
        if (each := sum(file.size for file in files) / total) >= 0.5:
            print_row(f"of which `{table}`", f"{each:.0f}")
    print_row("Redis, for each vehicle", f"{in_redis / options.vehicles:.0f}")


if __name__ == "__main__":
    main()
