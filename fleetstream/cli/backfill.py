"""`fleetstream backfill`."""

import time
from collections import Counter
from functools import partial
from typing import Annotated, Literal

import typer

from fleetstream.cli import options
from fleetstream.cli.terminal import say, say_warning


def backfill(
    start: Annotated[
        str, typer.Option("--from", metavar="TIME", help="ISO 8601; UTC unless it has an offset.")
    ],
    end: Annotated[str, typer.Option("--to", metavar="TIME", help="The first time that is left out.")],
    source: Annotated[
        Literal["kafka", "kinesis", "archive"] | None,
        typer.Option(help="Default: the broker in the settings, else the archive."),
    ] = None,
    history: options.History = None,
    fences: options.Fences = None,
    fence_id: options.FenceId = None,
    parallelism: options.Parallelism = None,
    config: options.Config = None,
) -> None:
    """Take in a time range again, and repair the history. Raises no alerts."""
    from fleetstream.backfill.plan import plan_backfill
    from fleetstream.cli.bounded import BoundedRun
    from fleetstream.cli.site import job_site
    from fleetstream.jobs.backfill import run_backfill
    from fleetstream.sinks.destinations import history_sinks

    flags = {"fences.file": fences, "fences.id_property": fence_id, "job.parallelism": parallelism}
    settings = options.load_live_settings(config, flags | {"history.path": history})
    rulebook = options.load_rulebook(settings)
    source = source or (
        "kafka" if settings.kafka.topic else "kinesis" if settings.kinesis.stream else "archive"
    )
    start_ms, end_ms = options.parse_time_ms("--from", start), options.parse_time_ms("--to", end)
    job, splits = plan_backfill(settings, source, start_ms, end_ms, time.time_ns() // 1_000_000)
    for sink in history_sinks(settings):
        sink.prepare()
    totals: Counter[str] = Counter()
    if splits:
        with job_site("fleetstream.jobs.backfill") as site:
            size = sum(split.weight for split in splits)
            run = BoundedRun(site, len(splits), size, settings.job.parallelism)
            totals = run.run(partial(run_backfill, job, splits, rulebook, run.plan))
    _show(totals)


def _show(totals: Counter[str]) -> None:
    from fleetstream.live.repair import REPAIRED

    changed = [table for table in REPAIRED if totals[f"written:{table}"] or totals[f"retracted:{table}"]]
    for table in changed:
        written, retracted = totals[f"written:{table}"], totals[f"retracted:{table}"]
        say(f"  {table:<14} {written:,} written, {retracted:,} retracted")
    say("The history is repaired." if changed else "Nothing to change.")
    if totals["refused"]:
        say_warning(
            f"{totals['refused']:,} rows were refused by a store; they are in the history's `rejected`"
        )
