"""From produce to readable in Redis, and to a fence event on Kafka, at steady rates with 100,000 vehicles."""

import argparse
import json
import time
from itertools import product

import numpy as np
import pyarrow as pa
from confluent_kafka import Consumer

from benchmarks import inputs
from benchmarks.against import add_against, versions
from benchmarks.live_rig import Rig, with_messages
from benchmarks.peers.per_fix import millis
from benchmarks.results import print_head, print_row
from fleetstream.rules.arrays import millis_of
from testbed.command import environment
from testbed.flink import FlinkCluster

_STEP_S, _WARM_UP = 0.02, (15_000, 20)
_AS_ON_MANAGED_FLINK = {
    "python.fn-execution.bundle.size": 1000,
    "python.fn-execution.bundle.time": 1000,
    "execution.buffer-timeout.interval": "100ms",
    "execution.checkpointing.interval": "60s",
}


class Load:
    def __init__(self, rig, fixes):
        self._rig, self._fixes, self._sent = rig, fixes, 0
        self.topic, self.events_topic = rig.new_topic(), rig.new_topic(1)
        self._events = Consumer(
            {
                "bootstrap.servers": rig.kafka.bootstrap_servers,
                "group.id": self.topic,
                "auto.offset.reset": "earliest",
            }
        )
        self._events.subscribe([self.events_topic])

    def hold(self, rate, seconds, probes_redis=True):
        """Returns (when sent, delay) for one position of each step, and the delay of each fence event."""
        fixes = self._fixes[self._sent : self._sent + rate * seconds]
        self._sent += len(fixes)
        vehicles, times, sent_at = fixes["vehicle_id"], millis_of(fixes["time"]), np.empty(len(fixes))
        began, sent, waiting, delays, events = time.monotonic(), 0, [], [], []
        while (now := time.monotonic() - began) < seconds + 3 or (waiting and now < seconds + 60):
            if (due := min(int(now * rate), len(fixes))) > sent:
                self._rig.send(self.topic, fixes[sent:due])
                waiting += [(vehicles[due - 1].as_py(), times[due - 1], now)] * probes_redis
                sent_at[sent:due], sent = now, due
            oldest = waiting[:200]
            stored = self._rig.redis.hmget("driver:loc:raw", [probe[0] for probe in oldest]) if oldest else []
            arrived, seen_at = self._events.consume(10_000, 0), time.monotonic() - began
            events += [(message.value(), seen_at) for message in arrived]
            for probe, raw in zip(oldest, stored, strict=True):
                if raw and json.loads(raw)["timestamp"] >= probe[1]:
                    delays.append((probe[2], seen_at - probe[2]))
                    waiting.remove(probe)
            time.sleep(_STEP_S)
        return np.array(delays + [(probe[2], np.inf) for probe in waiting]), _event_delays(
            fixes, sent_at, events
        )

    def report(self, name, rate, seconds):
        self.hold(1, 1)
        self.hold(*_WARM_UP)
        before, began = self._rig.cpu_seconds(), time.monotonic()
        positions, events = self.hold(rate, seconds)
        cores = self._rig.cores_since(before, time.monotonic() - began - 3)
        at_the_end = np.median(positions[positions[:, 0] > seconds - 10, 1])
        print_row(
            name, f"{rate:,}", percentiles(positions[:, 1]), percentiles(events), f"{at_the_end:.2f}", cores
        )
        self.close()

    def close(self):
        self._events.close()


def percentiles(delays):
    return (
        ", ".join(f"{s:.2f}" for s in np.percentile(delays, [50, 99], method="higher")) if len(delays) else ""
    )


def _event_delays(fixes, sent_at, events):
    told = [json.loads(value) | {"seen_at": seen_at} for value, seen_at in events]
    told = [
        {"vehicle_id": e["vehicle_id"], "ms": millis(e["time"]), "seen_at": e["seen_at"]}
        for e in told
        if e["table"] == "fence_events"
    ]
    sent = pa.table({"vehicle_id": fixes["vehicle_id"], "ms": millis_of(fixes["time"]), "sent_at": sent_at})
    both = sent.join(pa.Table.from_pylist(told), ["vehicle_id", "ms"], join_type="inner") if told else None
    return both["seen_at"].to_numpy() - both["sent_at"].to_numpy() if both else []


def with_fences(settings, folder, fleet, load):
    (folder / "fences.geojson").write_text(json.dumps(fleet.fences()))
    return settings | {"fences.file": folder / "fences.geojson", "kafka.events_topic": load.events_topic}


def measure(rig, case, label, fleet, fixes, options):
    folder, load = rig.new_run(), Load(rig, fixes)
    settings = rig.settings(load.topic, folder)
    if case == "held":
        with rig.job(folder, settings):
            load.report(label, options.high, options.seconds)
    elif case in ("fences", "one"):
        settings |= {"live.buckets": 1} if case == "one" else {}
        with rig.job(folder, with_fences(settings, folder, fleet, load)):
            load.report(label, options.low, options.seconds)
    else:
        arguments = [f"-D{name}={value}" for name, value in _AS_ON_MANAGED_FLINK.items()]
        variables = environment(with_fences(settings, folder, fleet, load))
        with (
            FlinkCluster(folder / "flink") as cluster,
            cluster.running(*arguments, "--pyModule", "fleetstream", "run", environment=variables),
        ):
            load.report(label, options.low, options.seconds)


def main():
    cases = {
        "fences": "with fences",
        "one": "the same in one bucket",
        "managed": "the same at Managed Flink's settings",
        "held": "no fences",
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--low", type=int, default=5000, help="the rate with fences")
    parser.add_argument("--high", type=int, default=30_000, help="the rate to hold")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--only", choices=cases, nargs="+", default=cases)
    add_against(parser)
    options = parser.parse_args()
    fleet, count = inputs.fleet_of(100_000), options.high * options.seconds + np.prod(_WARM_UP) + 1
    fixes = with_messages(inputs.clean_fixes(fleet, count))
    delays = "To Redis: p50, p99, s", "To a fence event: p50, p99, s", "To Redis in the last 10 s: p50"
    print_head("Job", "Fixes/s", *delays, "Cores used")
    with versions(options.against) as codes, Rig() as rig:
        for run, case in product(range(options.runs), options.only):
            for code in codes.in_turns(run):
                measure(rig, case, codes.label(cases[case], code), fleet, fixes, options)


if __name__ == "__main__":
    main()
