"""Flags that several commands share."""

import socket
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fleetstream.cli.terminal import say, say_warning
from fleetstream.errors import UserError

if TYPE_CHECKING:
    from fleetstream.settings.load import Settings
    from fleetstream.settings.rulebook import Rulebook

Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Settings, in TOML. Default: conf/fleetstream.toml, if any."),
]
Fences = Annotated[Path | None, typer.Option(metavar="GEOJSON", help="The fences to watch.")]
FenceId = Annotated[str | None, typer.Option(metavar="PROPERTY", help="The property that names each fence.")]
History = Annotated[str | None, typer.Option(metavar="PATH", help="The history's folder or s3:// address.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="For HTTP.")]
Host = Annotated[str, typer.Option(help="The address to listen on.")]
INTO_HELP = "`kafka` or `kinesis`, as in the settings, or the URL or folder of `fleetstream up`."
Into = Annotated[str, typer.Option(metavar="TARGET", help=INTO_HELP)]
Parallelism = Annotated[int | None, typer.Option(metavar="N", help="How many subtasks Flink runs.")]


def load_rulebook(settings: "Settings") -> "Rulebook":
    from fleetstream.sources.rulebook import read_rulebook

    return read_rulebook(settings, say_warning)


def load_live_settings(config: Path | None, flags: Mapping[str, object]) -> "Settings":
    from fleetstream.settings.load import load_settings
    from fleetstream.sources.messages import check_settings

    settings = load_settings(config, flags)
    check_settings(settings.input)
    if settings.history.path and not settings.history.path.startswith("s3://"):
        # Workers have a working folder of their own.
        return load_settings(config, {**flags, "history.path": str(Path(settings.history.path).resolve())})
    return settings


def http_address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def say_stopped(with_savepoint: bool) -> None:
    say(
        "Stopped."
        if with_savepoint
        else "Stopped without a savepoint; it will carry on from its last checkpoint."
    )


def parse_time(flag: str, text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f"{flag}: {text!r} is not a time such as 2025-06-02T06:00:00Z") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def parse_time_ms(flag: str, text: str) -> int:
    return round(parse_time(flag, text).timestamp() * 1000)
