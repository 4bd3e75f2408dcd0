"""A replay's two steps and its report on two plain processes: the most that this design could do."""

import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from multiprocessing import Pool
from pathlib import Path

from fleetstream.jobs.replay import screened
from fleetstream.operators.bounded import Plan, ReadSplits
from fleetstream.operators.replay_bucket import ReplayBucket
from fleetstream.operators.spool import Spool
from fleetstream.operators.worker import tune_worker
from fleetstream.report.page import write_report
from fleetstream.report.summary import Summary
from fleetstream.runtime.bounded import bucket_count
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sources.files import plan
from fleetstream.sources.origins import Origins


def read(step, split):
    return list(step.flat_map(split))


def apply(origins, spool, out, now_ms, number, pieces):
    bucket = ReplayBucket(origins, out, now_ms, Rulebook().rules(), number)
    for kind, sent in pieces:
        bucket.add(kind, spool.take(sent))
    return bucket.finish()


def main(source, out):
    now_ms, settings = time.time_ns() // 1_000_000, Settings()
    with tempfile.TemporaryDirectory() as scratch, Pool(2, tune_worker) as pool:
        splits, spool = (
            plan([source], settings.input, Path(scratch)).splits,
            Spool(Path(scratch), compress=False),
        )
        buckets = bucket_count(sum(split.weight for split in splits), 2)
        origins = Origins(splits)
        step = ReadSplits(partial(screened, origins, settings.rules, now_ms), Plan(buckets, spool=spool))
        by_key = defaultdict(list)
        for pieces in pool.imap_unordered(partial(read, step), splits):
            for key, *piece in pieces:
                by_key[key].append(piece)
        totals = pool.starmap(partial(apply, origins, spool, out, now_ms), enumerate(by_key.values()), 1)
    fixes, vehicles, trips, metres = (
        sum(t.get(n, 0) for t in totals) for n in ("fixes", "latest", "trips", "distance_m")
    )
    write_report(out, Summary([source], fixes, {}, vehicles, trips, metres, None, 0), ())


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
