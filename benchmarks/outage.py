"""Sinks that are down for minutes under a steady load, and then across a clean stop and a kill."""

import argparse
import json
import time
from contextlib import ExitStack

import httpx
import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks import inputs
from benchmarks.live_latency import Load, percentiles, with_fences
from benchmarks.live_rate import in_redis
from benchmarks.live_rig import Rig, memory_gb, stolen_seconds, with_messages
from benchmarks.results import print_head, print_row
from fleetstream.rules.arrays import millis_of
from testbed.opensearch import OpenSearchServer
from testbed.process import HOST, free_port
from testbed.receiver import SECRET, Receiver
from testbed.redis import wait_until
from testbed.relay import Relay

_WARM_UP_S, _PARTS, _CATCH_UP_S = 20, 5, 1800


def checkpoints_taken(folder):
    numbers = (int(path.parent.name[4:]) for path in folder.glob("state/checkpoints/*/chk-*/_metadata"))
    return max(numbers, default=0)


def fence_events_in(rig, topic):
    options = {"group.id": "outage", "enable.partition.eof": True}
    consumer, ids = Consumer({"bootstrap.servers": rig.kafka.bootstrap_servers} | options), set()
    consumer.assign([TopicPartition(topic, 0, 0)])
    while not (message := consumer.poll(30)).error():
        if (event := json.loads(message.value()))["table"] == "fence_events":
            ids.add(event["event_id"])
    consumer.close()
    return ids


def in_opensearch(server):
    """The number of vehicles, and the sum of their latest times."""
    query = {
        "size": 0,
        "track_total_hits": True,
        "aggs": {"times": {"terms": {"field": "timestamp", "size": 65_000}}},
    }
    found = httpx.post(
        f"{server.url}/driver-location/_search", json=query, trust_env=False, timeout=60
    ).json()
    times = found.get("aggregations", {}).get("times", {}).get("buckets", [])
    return sum(t["doc_count"] for t in times), sum(t["key"] % 10**9 * t["doc_count"] for t in times)


def _vehicles_lacking(found, wanted):
    """At least one, if any position is not the latest."""
    return max(wanted[0] - found[0], int(found != wanted))


def _watch_catching_up(lacking, began):
    while lacking and time.monotonic() - began < _CATCH_UP_S:
        time.sleep(10)
        for sink, count in list(lacking.items()):
            left, after = count(), f"{time.monotonic() - began:.0f} s after a kill, {sink}"
            print(f"{after} lacks {left:,}." if left else f"{after} has everything.", flush=True)
            if not left:
                del lacking[sink]
    if lacking:
        raise SystemExit(f"{' and '.join(lacking)} did not catch up")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--down", nargs="+", choices=["webhook", "opensearch", "redis"], default=["webhook"])
    parser.add_argument("--rate", type=int, default=5000)
    parser.add_argument("--minutes", type=float, default=10)
    options = parser.parse_args()
    fleet, part_s = inputs.fleet_of(100_000), round(options.minutes * 60 / _PARTS)
    fixes = with_messages(inputs.clean_fixes(fleet, options.rate * (_WARM_UP_S + part_s * _PARTS)))
    latest = millis_of(fixes.group_by("vehicle_id").aggregate([("time", "max")])["time_max"])
    wanted = len(latest), int(np.sum(latest % 10**9))

    with Rig() as rig, ExitStack() as others:
        folder, load = rig.new_run(), Load(rig, fixes)
        receiver, relay = others.enter_context(Receiver()), others.enter_context(Relay(rig.server.port))
        settings = with_fences(rig.settings(load.topic, folder), folder, fleet, load) | {"live.ttl": "1h"}
        if "webhook" in options.down:
            settings |= {"webhooks.urls": json.dumps([receiver.url]), "webhooks.secret": SECRET}
            settings["webhooks.tables"] = json.dumps(["fence_events"])
        if "redis" in options.down:
            settings["redis.url"] = f"redis://{HOST}:{relay.port}"
        if opensearch := "opensearch" in options.down and others.enter_context(OpenSearchServer()):
            settings["opensearch.url"] = opensearch.url

        with rig.job(folder, settings) as job:
            wait_until(lambda: checkpoints_taken(folder), 120)
            with ExitStack() as outage:
                receiver.status = 503
                relay.lead_to(free_port())
                relay.cut()
                if opensearch:
                    outage.enter_context(opensearch.frozen())
                probes = "redis" not in options.down
                load.hold(options.rate, _WARM_UP_S, probes)
                titles = "To Redis: p50, p99, s", "To Kafka: p50, p99, s", "Memory, GB", "Checkpoints"
                print_head("Minute", *titles, "Cores stolen")
                for part in range(1, _PARTS + 1):
                    stolen_before, began = stolen_seconds(), time.monotonic()
                    positions, events = load.hold(options.rate, part_s, probes)
                    stolen = (stolen_seconds() - stolen_before) / (time.monotonic() - began)
                    delays = percentiles(positions[:, 1] if probes else []), percentiles(events)
                    cells = f"{memory_gb(job):.2f}", checkpoints_taken(folder), f"{stolen:.2f}"
                    print_row(f"{part * part_s / 60:g}", *delays, *cells)
                began = time.monotonic()
                job.interrupt()
                print(f"\n{job.output().splitlines()[-1]} That took {time.monotonic() - began:.0f} s.")
                taken = checkpoints_taken(folder)
                job.start()
                wait_until(lambda: checkpoints_taken(folder) > taken, 300)
                job.kill()
            receiver.status, began = 204, time.monotonic()
            relay.lead_to(rig.server.port)
            job.start()
            events = fence_events_in(rig, load.events_topic)
            lacking = {
                "webhook": lambda: len(events - {event["event_id"] for event in list(receiver.events)}),
                "redis": lambda: _vehicles_lacking(in_redis(rig), wanted),
                "opensearch": lambda: _vehicles_lacking(in_opensearch(opensearch), wanted),
            }
            _watch_catching_up({sink: lacking[sink] for sink in options.down}, began)
            load.close()
            print(f"That is {wanted[0]:,} vehicles and {len(events):,} fence events.")


if __name__ == "__main__":
    main()
