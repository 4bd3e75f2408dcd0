"""Replay beside its peers, and on other inputs. Times are from start to exit, taken in turns."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import psutil

from benchmarks import inputs
from benchmarks.against import TODAY, add_against, versions
from benchmarks.peer_setup import CLASSPATH, PEER_PYTHON, PEERS, install_peers
from benchmarks.results import (
    OF_A_PEER,
    check_agreement,
    print_head,
    print_row,
    spread,
    totals_of_peer,
    totals_of_replay,
)
from fleetstream.runtime.embedded.launch import KEEP_FREED_MEMORY
from testbed.command import COMMAND
from testbed.install import OWN_PYTHON, bare_python
from testbed.process import free_port

OURS, PYFLINK = "fleetstream", "PyFlink, a call per fix"
NO_FLINK = "Our own code with no Flink"
PEER_NAMES = {
    "loop": "A plain Python loop",
    "bytewax": "Bytewax, one process",
    "bytewax2": "Bytewax, two processes",
    "java": "Java Flink, a call per fix",
    "pyflink": PYFLINK,
    "no-flink": NO_FLINK,
}
_PYFLINK_FIXES = 300_000


def measure(commands, out, environment=()):
    """Seconds until all have ended, and the highest sum of their processes' memory."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    began, peak, variables = time.monotonic(), 0, os.environ | dict(environment)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": (log := tempfile.TemporaryFile())}  # noqa: SIM115
    running = [psutil.Popen(list(map(str, command)), env=variables, **quiet) for command in commands]
    while alive := [process for process in running if process.poll() is None]:
        with suppress(psutil.NoSuchProcess):
            peak = max(
                peak, sum(p.memory_info().rss for own in alive for p in (own, *own.children(recursive=True)))
            )
        psutil.wait_procs(alive, 0.25)
    if any(process.returncode for process in running):
        log.seek(0)
        raise SystemExit(f"{commands[0]} failed:\n{log.read().decode()[-3000:]}")
    return time.monotonic() - began, peak


def replay(source, out, *more):
    return measure([[*COMMAND, "replay", source, "--out", out, *more]], out)


def run_peer(name, source, out):
    bytewax = [PEER_PYTHON, PEERS / "in_bytewax.py", source, out]
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    opens = [f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in ("util", "lang")]
    commands = {
        "A plain Python loop": [[PEER_PYTHON, PEERS / "in_a_loop.py", source, out]],
        "Bytewax, one process": [bytewax],
        "Bytewax, two processes": [[*bytewax, number, *addresses] for number in range(2)],
        PYFLINK: [[bare_python(OWN_PYTHON), PEERS / "in_pyflink.py", source, out]],
        "Java Flink, a call per fix": [
            ["java", "-XX:+UseSerialGC", *opens, "-cp", CLASSPATH, "InJavaFlink", source, out]
        ],
        NO_FLINK: [[sys.executable, "-m", "benchmarks.without_flink", source, out]],
    }
    return measure(commands[name], out, KEEP_FREED_MEMORY if name == NO_FLINK else ())[0]


def side_by_side(fixes, folder, runs, codes, peers):
    install_peers()
    whole, out = inputs.write_csv(fixes, folder / "whole.csv"), folder / "out"
    part, tiny = (inputs.write_csv(fixes[:n], folder / f"{n}.csv") for n in (_PYFLINK_FIXES, 10))
    replay(part, out)
    of_part, rates = totals_of_replay(out), defaultdict(list)
    for run in range(runs):
        totals = {}
        for code in codes.in_turns(run):
            rates[codes.label(OURS, code)].append(len(fixes) / replay(whole, out)[0])
            totals[code] = totals_of_replay(out)
        for name in map(PEER_NAMES.get, peers):
            if name == PYFLINK:
                start_up = run_peer(name, tiny, out)  # which would weigh too much on so small an input
                rates[name].append(_PYFLINK_FIXES / (run_peer(name, part, out) - start_up))
            else:
                rates[name].append(len(fixes) / run_peer(name, whole, out))
            found = totals_of_replay(out) if name == NO_FLINK else totals_of_peer(out)
            check_agreement(
                name,
                found,
                of_part if name == PYFLINK else totals[TODAY],
                None if name == NO_FLINK else OF_A_PEER,
            )
    ours = statistics.median(rates[codes.label(OURS, TODAY)])
    print_head("Contender", "Fixes/s", "fleetstream's rate over it")
    for name, values in rates.items():
        print_row(name, spread(values), f"{ours / statistics.median(values):.2f}")


def other_inputs(fixes, folder, runs, codes):
    count, whole = len(fixes), inputs.write_csv(fixes, folder / "whole.csv")
    cases = {
        f"{count // 10:,} fixes": (
            count // 10,
            inputs.write_csv(fixes[: count // 10], folder / "tenth.csv"),
            "--parallelism",
            2,
        ),
        f"{count:,} fixes": (count, whole),
        "the same, with 50,000 polygons": (
            count,
            whole,
            "--fences",
            inputs.write_lots(fixes, folder / "lots.geojson"),
        ),
        "as many, half of them one vehicle's": (
            count,
            inputs.write_csv(inputs.with_one_busy_vehicle(fixes), folder / "busy.csv"),
        ),
    }
    time_each(cases, folder, runs, codes)


def small_input(fixes, folder, runs, codes):
    time_each(
        {"1,000 fixes": (1000, inputs.write_csv(fixes[:1000], folder / "small.csv"))}, folder, runs, codes
    )


def time_each(cases, folder, runs, codes):
    measured = defaultdict(list)
    for run, (name, (size, source, *more)) in product(range(runs), cases.items()):
        for code in codes.in_turns(run):
            measured[codes.label(name, code), size].append(replay(source, folder / "out", *more))
    print_head("Input", "Seconds", "Fixes/s", "Peak memory of all processes, GB")
    for (name, size), its_runs in measured.items():
        seconds, peaks = zip(*its_runs, strict=True)
        print_row(
            name, spread(seconds, 1), f"{size / statistics.median(seconds):,.0f}", f"{max(peaks) / 1e9:.2f}"
        )


def main():
    names = ["peers", "small", "inputs"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--fixes", type=int, default=10_000_000)
    parser.add_argument("--only", choices=names, nargs="+", default=names)
    parser.add_argument("--peers", choices=PEER_NAMES, nargs="*", default=PEER_NAMES)
    add_against(parser)
    options = parser.parse_args()
    parts = {
        "peers": partial(side_by_side, peers=options.peers),
        "small": small_input,
        "inputs": other_inputs,
    }
    fixes = inputs.clean_fixes(inputs.fleet_of(5000), options.fixes)
    with versions(options.against) as codes, tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            parts[name](fixes, Path(folder), options.runs, codes)


if __name__ == "__main__":
    main()
