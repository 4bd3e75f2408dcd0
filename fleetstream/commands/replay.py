"""Files into tables and a report."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from fleetstream.commands.console import Console
from fleetstream.errors import UserError
from fleetstream.jobs.replay import replay_splits
from fleetstream.report.page import write_report
from fleetstream.report.summary import Summary
from fleetstream.report.tiles import tiles_of
from fleetstream.rules.schema import TABLES
from fleetstream.runtime.bounded import BoundedRun
from fleetstream.runtime.site import Site
from fleetstream.settings.load import Settings
from fleetstream.sinks.output_dir import REPORT, check_output, staged
from fleetstream.sinks.spreadsheets import convert_to_csv
from fleetstream.sources.files import plan
from fleetstream.sources.rulebook import read_rulebook


class Replayed(NamedTuple):
    summary: Summary
    has_fences: bool
    report: Path


def replay_files(
    site: Site,
    files: list[str],
    out: Path,
    settings: Settings,
    as_csv: bool,
    overwrite: bool,
    started_ms: int,
    console: Console,
) -> Replayed:
    check_output(out, overwrite)
    rulebook = read_rulebook(settings, console.say_warning)
    planned = plan(files, settings.input, site.scratch)
    for note in planned.notes:
        console.say(note)
    for warning in planned.warnings:
        console.say_warning(warning)
    if not planned.splits:
        raise UserError("the input has no rows")

    size = sum(split.weight for split in planned.splits)
    run = BoundedRun(site, len(planned.splits), size, settings.job.parallelism)
    with staged(out) as directory:
        totals = run.run(
            lambda env: replay_splits(env, planned.splits, rulebook, directory, started_ms, run.plan),
            console.show_progress,
        )
        summary = _summary(planned.sources, totals)
        if not summary.fixes:
            raise UserError(_nothing_usable(summary, directory))
        write_report(directory, summary, rulebook.fences, tiles=tiles_of(settings.api))
        if as_csv:
            for table in TABLES:
                convert_to_csv(directory / table)
    return Replayed(summary, bool(rulebook.fences), out / REPORT)


def _summary(sources: list[str], totals: Counter[str]) -> Summary:
    reasons = {
        name.removeprefix("rejected:"): n for name, n in totals.items() if name.startswith("rejected:")
    }
    return Summary(
        sources=sources,
        fixes=totals["fixes"],
        rejected=dict(sorted(reasons.items(), key=lambda pair: (-pair[1], pair[0]))),
        vehicles=totals["latest"],
        trips=totals["trips"],
        distance_m=totals["distance_m"],
        idling_s=totals.get("idling_s"),
        fence_visits=totals["visits"],
        stops=totals["stops"],
        unseen_m=totals["unseen_m"],
    )


def _nothing_usable(summary: Summary, directory: Path) -> str:
    import pyarrow.dataset as ds

    if not summary.rejected:
        return "the input has no rows"
    row = ds.dataset(directory / "rejected").head(1).to_pylist()[0]
    example = (
        f"{row['source']}:{row['position']} is {row['detail'] or row['reason']}: {(row['raw'] or '')[:120]}"
    )
    return f"no row is usable ({summary.reasons}); for one, {example}"
