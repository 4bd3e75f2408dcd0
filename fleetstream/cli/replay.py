"""`fleetstream replay`."""

import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fleetstream.cli import options, terminal
from fleetstream.cli.terminal import say
from fleetstream.report.summary import Summary


class Format(StrEnum):
    parquet = "parquet"
    csv = "csv"


def replay(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files, folders or globs.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the tables and the report go.")],
    fences: options.Fences = None,
    fence_id: options.FenceId = None,
    speed_unit: Annotated[str | None, typer.Option(metavar="kmh|mph|mps|knots", help="Of the input.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="For times that name none.")] = None,
    columns: Annotated[
        str | None,
        typer.Option(
            metavar="vehicle=NAME,...", help="Which column is which, by name, path or number from 1."
        ),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|ymd", help="Where dates read both ways.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of text files, such as cp1250.")
    ] = None,
    trip_gap: Annotated[
        str | None, typer.Option(metavar="DURATION", help="A shorter silence splits no trip. Default: 10m.")
    ] = None,
    parked_after: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Staying this long is a stop. Default: 10m.")
    ] = None,
    metrics: Annotated[Path | None, typer.Option(metavar="FILE.py", help="Your own minute metrics.")] = None,
    output_format: Annotated[Format, typer.Option("--format", help="Of the tables.")] = Format.parquet,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier replay in DIR.")] = False,
    parallelism: options.Parallelism = None,
    config: options.Config = None,
) -> None:
    """Turn recorded fixes into trips, minutes, idling and fence events, with a report."""
    started = time.time()
    from fleetstream.runtime.site import job_site

    flags = {
        "fences.file": fences,
        "fences.id_property": fence_id,
        "input.speed_unit": speed_unit,
        "input.timezone": timezone,
        "input.columns": columns,
        "input.date_order": date_order,
        "input.encoding": encoding,
        "rules.trip_gap": trip_gap,
        "rules.parked_after": parked_after,
        "job.metrics_file": metrics,
        "job.parallelism": parallelism,
    }
    shared = next(filter(Path.is_dir, out.resolve().parents), None)
    with job_site("fleetstream.jobs.replay", terminal, shared) as site:
        # Imported while Flink starts.
        from fleetstream.commands.replay import replay_files
        from fleetstream.settings.load import load_settings

        settings, as_csv = load_settings(config, flags), output_format is Format.csv
        summary, has_fences, report = replay_files(
            site, files, out, settings, as_csv, overwrite, int(started * 1000), terminal
        )
        _show(summary, has_fences, time.time() - started)
        say(f"Report: {report}")


def _show(summary: Summary, has_fences: bool, seconds: float) -> None:
    if summary.caution:
        terminal.say_warning(summary.caution)
    set_aside = summary.rows_read - summary.fixes
    idling = "unknown (no ignition values)" if summary.idling_s is None else f"{summary.idling_s / 3600:,.1f}"
    unseen = f", and {summary.unseen_m / 1000:,.1f} km that were not seen" if summary.unseen_m >= 50 else ""
    lines = {
        "Rows read": f"{summary.rows_read:,}",
        "Fixes kept": f"{summary.fixes:,}",
        "Set aside": f"{set_aside:,} ({summary.reasons})" if set_aside else "0",
        "Vehicles": f"{summary.vehicles:,}",
        "Trips": f"{summary.trips:,}",
        "Stops": f"{summary.stops:,}",
        "Distance": f"{summary.distance_m / 1000:,.1f} km{unseen}",
        "Hours idling": idling,
        "Fence visits": f"{summary.fence_visits:,}" if has_fences else "no fences given",
        "Rate": f"{summary.rows_read / seconds:,.0f} rows/s ({seconds:.1f} s, start-up included)",
    }
    for label, value in lines.items():
        say(f"  {label:<13} {value}")
