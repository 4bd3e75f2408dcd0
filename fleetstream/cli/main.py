"""The `fleetstream` command. Each subcommand imports its heavy parts only when it runs."""

import os
import signal
import sys

import typer

from fleetstream.cli.backfill import backfill
from fleetstream.cli.bridge import bridge
from fleetstream.cli.doctor import doctor
from fleetstream.cli.erase import erase
from fleetstream.cli.fanout import fanout
from fleetstream.cli.fences import fences
from fleetstream.cli.move_index import move_index
from fleetstream.cli.package import package
from fleetstream.cli.replay import replay
from fleetstream.cli.resend import resend
from fleetstream.cli.run import run
from fleetstream.cli.scheduler import scheduler
from fleetstream.cli.serve import serve
from fleetstream.cli.simulate import simulate
from fleetstream.cli.terminal import say_error
from fleetstream.cli.up import up
from fleetstream.errors import UserError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _about() -> None:
    """Trips, idling and geofence visits from GPS fixes, on Apache Flink."""


for command in (
    replay,
    simulate,
    up,
    run,
    fanout,
    serve,
    bridge,
    backfill,
    erase,
    resend,
    package,
    move_index,
    doctor,
):
    app.command()(command)
app.add_typer(fences, name="fences")
app.add_typer(scheduler, name="scheduler")


def main() -> None:
    # gRPC's fork handlers log to the terminal, and a child of ours only ever runs another program.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    # Being told to stop cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="fleetstream")
    except UserError as error:
        say_error(str(error))
        sys.exit(1)
    except OSError as error:
        say_error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
