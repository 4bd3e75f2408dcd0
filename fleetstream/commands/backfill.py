"""Takes in a range of time again, and repairs the history."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from fleetstream.backfill.plan import plan_backfill
from fleetstream.commands.console import Console
from fleetstream.health.notices import Notices
from fleetstream.jobs.backfill import repair_history
from fleetstream.runtime.bounded import BoundedRun
from fleetstream.runtime.embedded.handover import handed_over
from fleetstream.runtime.embedded.launch import is_submitted
from fleetstream.runtime.site import job_site
from fleetstream.settings.load import Settings
from fleetstream.sinks.configured import history_sinks
from fleetstream.sources.rulebook import read_rulebook


def backfill_range(
    settings: Settings,
    source: Literal["kafka", "kinesis", "archive"] | None,
    start_ms: int,
    end_ms: int,
    console: Console,
) -> Counter[str]:
    """Returns how many rows of each table were written and retracted."""
    rulebook = read_rulebook(settings, console.say_warning)
    source = source or (
        "kafka" if settings.kafka.topic else "kinesis" if settings.kinesis.stream else "archive"
    )
    backfill, splits = plan_backfill(
        settings if is_submitted() else handed_over(settings),
        source,
        start_ms,
        end_ms,
        time.time_ns() // 1_000_000,
    )
    for sink in history_sinks(settings):
        sink.prepare()
    if not splits:
        return Counter()
    with _workers_warnings(console), job_site("fleetstream.jobs.backfill", console) as site:
        size = sum(split.weight for split in splits)
        run = BoundedRun(site, len(splits), size, settings.job.parallelism)
        return run.run(
            lambda env: repair_history(env, backfill, splits, rulebook, run.plan), console.show_progress
        )


@contextmanager
def _workers_warnings(console: Console) -> Iterator[None]:
    """So that a wait for a Schema Registry does not look like a hang."""
    notices, finished = Notices(), threading.Event()

    def pass_on() -> None:
        while not finished.wait(0.5):
            for notice in notices.new():
                console.say_warning(notice)

    threading.Thread(target=pass_on, name="notices", daemon=True).start()
    try:
        yield
    finally:
        finished.set()
