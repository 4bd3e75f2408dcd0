"""How fast the live job empties a Kinesis stream, beside a Kafka topic with the same fixes, in turns.

The stream is a stub that serves pages which were made beforehand. The reader keeps to a shard's limits.
"""

import argparse
import json
import os
import time
from itertools import count

import pyarrow as pa

from benchmarks import inputs
from benchmarks.live_rate import print_rates, run_ours
from benchmarks.live_rig import Rig, with_messages
from benchmarks.results import check_agreement, print_head
from fleetstream.operators.buckets import buckets_of
from testbed.aws import ENVIRONMENT
from testbed.kinesis import ARN, KinesisStub, record, shard_id

_PAGE_RECORDS = 10_000


class PreparedStream(KinesisStub):
    def __init__(self, fixes, shards):
        super().__init__(shards)
        shard_of, sequences, self._filled_s = (
            buckets_of(fixes["vehicle_id"], shards),
            count(10**55),
            time.time(),
        )
        self._pages = {shard_id(number): [] for number in range(shards)}
        for number, pages in enumerate(self._pages.values()):
            its_own = fixes.filter(shard_of == number)
            for start in range(0, len(its_own), _PAGE_RECORDS):
                messages = with_messages(its_own[start : start + _PAGE_RECORDS])["message"].cast(pa.binary())
                records = [record(next(sequences), self._filled_s, data) for data in messages.to_pylist()]
                pages.append(json.dumps(records, separators=(",", ":")).encode())

    def _serve(self, method, path, headers, body):
        if not headers["X-Amz-Target"].endswith(".GetRecords"):
            return super()._serve(method, path, headers, body)
        shard, index = self._iterators[json.loads(body)["ShardIterator"]]
        page, *rest = self._pages[shard][index:] or [b"[]"]
        behind_ms = round(1000 * (time.time() - self._filled_s)) if rest else 0
        following = self._iterator(shard, index + 1).encode()
        reply = b'{"MillisBehindLatest":%d,"NextShardIterator":"%b","Records":%b}'
        return 200, {}, reply % (behind_ms, following, page)


class BothRig(Rig):
    def settings(self, source, folder):
        if not isinstance(source, PreparedStream):
            return super().settings(source, folder)
        return super().settings("", folder) | {"kinesis.stream": ARN, "aws.endpoint_url": source.url}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--fixes", type=int, default=1_500_000)
    parser.add_argument("--vehicles", type=int, default=100_000)
    parser.add_argument("--shards", type=int, default=8)
    options = parser.parse_args()
    os.environ.update(ENVIRONMENT)
    fixes = inputs.clean_fixes(inputs.fleet_of(options.vehicles), options.fixes)
    with BothRig() as rig, PreparedStream(fixes, options.shards) as stream:
        sources, results = {"Kafka": rig.filled_topic(fixes), "Kinesis": stream}, []
        runs = {name: [] for name in sources}
        for _ in range(options.runs):
            for name, source in sources.items():
                rate, result = run_ours(rig, source, options.fixes)
                runs[name].append(rate)
                results.append(result)
                check_agreement(name, result, results[0])
    print_head("From", "Fixes/s", "Over Kafka's", "CPU for a fix, µs: Python, Flink, Redis")
    print_rates(runs)


if __name__ == "__main__":
    main()
