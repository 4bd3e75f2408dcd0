"""`report.html`: one file with its style, scripts and data inside."""

from collections.abc import Sequence
from pathlib import Path

from fleetstream.errors import UserError
from fleetstream.report.budget import Budget
from fleetstream.report.bundle import asset, bundled
from fleetstream.report.content import gather
from fleetstream.report.summary import Summary
from fleetstream.report.tiles import OPENSTREETMAP, Tiles
from fleetstream.rules.fence import Fence

_SCRIPTS = (
    *("data", "format", "dom", "table", "tracks", "stops", "streets", "map"),
    *("chart", "alerts", "trips", "overview", "main"),
)
_DEFAULT_BUDGET = Budget()


def write_report(
    directory: Path,
    summary: Summary,
    fences: Sequence[Fence],
    budget: Budget = _DEFAULT_BUDGET,
    tiles: Tiles = OPENSTREETMAP,
) -> Path:
    scripts = (asset(f"{name}.js") for name in _SCRIPTS)
    content = gather(directory, summary, fences, budget) | {"tiles": tiles._asdict()}
    page = bundled(asset("page.html"), asset("page.css"), scripts, content, tile_hosts=tiles.hosts)
    path, partial = directory / "report.html", directory / ".report.html.partial"
    try:
        partial.write_text(page, encoding="utf-8")
        return partial.replace(path)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)
