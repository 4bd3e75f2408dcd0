"""The replay job.

splits of files ─► read, screen ─► key by bucket ─► rules ─► tables
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from pyflink.datastream import StreamExecutionEnvironment

from fleetstream.operators.bounded import ApplyRules, Plan, ReadSplits, run_for_totals
from fleetstream.operators.replay_bucket import ReplayBucket
from fleetstream.rules.engine import Tables
from fleetstream.rules.screening import screen
from fleetstream.rules.settings import RuleSettings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sources.files import RAW_OFFSET, Split, read_with_offsets
from fleetstream.sources.origins import Origins


def replay_splits(
    env: StreamExecutionEnvironment,
    splits: list[Split],
    rulebook: Rulebook,
    directory: Path,
    started_ms: int,
    plan: Plan,
) -> Counter[str]:
    origins = Origins(splits)
    reading = ReadSplits(partial(screened, origins, rulebook.settings, started_ms), plan)
    applying = ApplyRules(rulebook, partial(ReplayBucket, origins, directory, started_ms), plan)
    return run_for_totals(env, "fleetstream replay", splits, reading, applying)


def screened(origins: Origins, settings: RuleSettings, started_ms: int, split: Split) -> Iterator[Tables]:
    for readings in read_with_offsets(split):
        fixes, rejected = screen(readings, started_ms, settings)
        yield {"fixes": origins.by_reference(split, fixes), "rejected": rejected.drop_columns(RAW_OFFSET)}
