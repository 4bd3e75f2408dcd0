"""The backfill job.

a broker's records, the history ─► read ─► key by bucket ─► rules, compare ─► the history's repairs
"""

from collections import Counter
from functools import partial

from pyflink.datastream import StreamExecutionEnvironment

from fleetstream.backfill.plan import Backfill, Split
from fleetstream.operators.backfill_bucket import BackfillBucket
from fleetstream.operators.bounded import ApplyRules, Plan, ReadSplits, run_for_totals
from fleetstream.settings.rulebook import Rulebook


def repair_history(
    env: StreamExecutionEnvironment, backfill: Backfill, splits: list[Split], rulebook: Rulebook, plan: Plan
) -> Counter[str]:
    applying = ApplyRules(rulebook, partial(BackfillBucket, backfill), plan)
    return run_for_totals(env, "fleetstream backfill", splits, ReadSplits(backfill.read, plan), applying)
