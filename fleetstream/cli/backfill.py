"""`fleetstream backfill`."""

from collections import Counter
from typing import Annotated, Literal

import typer

from fleetstream.cli import options, terminal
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
    from fleetstream.commands.backfill import backfill_range
    from fleetstream.commands.configuration import load_live_settings

    flags = {"fences.file": fences, "fences.id_property": fence_id, "job.parallelism": parallelism}
    settings = load_live_settings(config, flags | {"history.path": history})
    start_ms, end_ms = options.parse_time_ms("--from", start), options.parse_time_ms("--to", end)
    _show(backfill_range(settings, source, start_ms, end_ms, terminal))


def _show(totals: Counter[str]) -> None:
    from fleetstream.live.repair import BACKFILLED

    changed = [table for table in BACKFILLED if totals[f"written:{table}"] or totals[f"retracted:{table}"]]
    for table in changed:
        written, retracted = totals[f"written:{table}"], totals[f"retracted:{table}"]
        say(f"  {table:<14} {written:,} written, {retracted:,} retracted")
    say("The history is repaired." if changed else "Nothing to change.")
    if totals["refused"]:
        say_warning(
            f"{totals['refused']:,} rows were refused by a store; they are in the history's `rejected`"
        )
