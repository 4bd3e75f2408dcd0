"""Starts Flink's Python workers as forks of one process that has already imported all that they need.

A worker that starts afresh spends seconds on imports, and a bounded job waits for that at each step.
Flink runs a script for each worker. Ours runs `fork_client.py`, which asks for a fork and waits for it.
"""

import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path
from typing import IO, NoReturn, cast

import pyflink

from fleetstream.encoding.without_pandas import do_without_pandas
from fleetstream.runtime.embedded.lean_imports import import_beams_worker

_WORKER = "pyflink.fn_execution.beam.beam_boot"
_RUNNER = """#!/bin/sh
"$python" -I -S "$FLEETSTREAM_FORK_CLIENT" "$@" || exec "$FLEETSTREAM_PLAIN_RUNNER" "$@"
"""


def start_fork_server(folder: Path, log: Path, modules: list[str]) -> subprocess.Popen[bytes] | None:
    """For a JVM that is started afterwards. It and its workers end when this process does."""
    if sys.platform != "linux":  # elsewhere the system's own libraries may not survive a fork
        return None
    folder.mkdir(mode=0o700)  # whoever can connect can run code
    runner = folder / "pyflink-udf-runner.sh"
    runner.write_text(_RUNNER)
    runner.chmod(0o700)
    with socket.socket(socket.AF_UNIX) as listener, log.open("ab") as output:
        try:
            with chdir(folder):  # a socket's path must be short
                listener.bind("socket")
        except OSError:
            return None
        if not os.access(runner, os.X_OK):
            return None
        listener.listen(128)
        os.environ.update(
            PYFLINK_UDF_RUNNER_DIR=str(folder),
            FLEETSTREAM_FORK_CLIENT=str(Path(__file__).with_name("fork_client.py")),
            FLEETSTREAM_PLAIN_RUNNER=str(Path(pyflink.__file__).with_name("bin") / runner.name),
        )
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno()), *modules],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            pass_fds=[listener.fileno()],
            process_group=0,  # Ctrl-C is for the command, which stops the job in good order
        )


def wake(server: subprocess.Popen[bytes]) -> None:
    """It begins its imports only now, so that they do not slow the command's own."""
    with suppress(BrokenPipeError):
        os.write(cast(IO[bytes], server.stdin).fileno(), b"\n")


def _serve(listener: socket.socket, modules: list[str]) -> None:
    if not os.read(sys.stdin.fileno(), 1):
        return
    gc.disable()
    if "pandas" not in modules:
        do_without_pandas()
    import_beams_worker()
    for module in modules:
        import_module(module)
    import_module("fleetstream.rules.warm_up").warm_up()
    gc.freeze()  # or each fork's collector would touch, and so copy, every page
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # nobody waits for the forks
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with suppress(OSError), listener.accept()[0] as client:  # one that gets no fork starts afresh
            if os.fork() == 0:
                listener.close()
                _be_worker(client)
    os.killpg(0, signal.SIGKILL)  # the command has gone, and no worker may write after it


def _be_worker(client: socket.socket) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        sys.argv[1:], variables = json.loads(client.makefile("rb").readline())
        os.environ.update(variables)  # over the command's own, of which the JVM is not given the secret ones
        os.chdir(variables.get("_PYTHON_WORKING_DIR") or ".")
        sys.path[:0] = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
        client.sendall(b"\n")
        runpy.run_module(_WORKER, run_name="__main__")
    except BaseException:
        with suppress(OSError):
            client.sendall(traceback.format_exc().encode())
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
