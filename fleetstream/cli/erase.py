"""`fleetstream erase`."""

from pathlib import Path
from typing import Annotated

import typer

from fleetstream.cli import options
from fleetstream.cli.terminal import say
from fleetstream.errors import UserError


def erase(
    vehicle: Annotated[str | None, typer.Argument(metavar="ID", help="The vehicle.")] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Default: its first fix.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="The first time that is kept. Default: now.")
    ] = None,
    status: Annotated[
        str | None, typer.Option(metavar="ERASURE", help="Instead, say how far this one has come.")
    ] = None,
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for it to finish.")
    ] = 60,
    directory: Annotated[Path | None, typer.Option("--dir", help="The folder of `fleetstream up`.")] = None,
    history: options.History = None,
    config: options.Config = None,
) -> None:
    """Erase a vehicle, or a range of its time, from every store. The live job carries it out."""
    from fleetstream.commands.erase import erasure_settings, follow_erasure, order_erasure

    if (vehicle is None) == (status is None) or (status and (start or end)):
        raise UserError("give either a vehicle's id, or --status and an erasure's")
    settings = erasure_settings(config, history, directory)
    start_ms = None if start is None else options.parse_time_ms("--from", start)
    end_ms = None if end is None else options.parse_time_ms("--to", end)
    if status is None:
        say(f"Recorded as {(status := order_erasure(settings, vehicle or '', start_ms, end_ms))}.")
    waiting: tuple[str, ...] = ()
    for waiting in follow_erasure(settings, status, wait):
        say(f"Waiting for {', '.join(waiting)}." if waiting else "Erased.")
    if waiting:
        say(f"It goes on whenever the live job runs. To ask again, give --status {status}")
