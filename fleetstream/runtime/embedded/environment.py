"""Jobs on a Flink cluster inside this command."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from pyflink.common import Configuration
from pyflink.datastream import StreamExecutionEnvironment

from fleetstream.errors import UserError
from fleetstream.operators.buckets import MAX_PARALLELISM
from fleetstream.runtime.embedded.launch import launched_flink

_ADDRESSES = ("rest.bind-address", "rest.address", "jobmanager.bind-host", "taskmanager.bind-host")
_LOOPBACK = dict.fromkeys((*_ADDRESSES, "taskmanager.host", "jobmanager.rpc.address"), "127.0.0.1")


@contextmanager
def embedded_flink(
    scratch: Path, log: Path, parallelism: int, options: Mapping[str, object]
) -> Iterator[StreamExecutionEnvironment]:
    """For the jobs that never end. Once in a process's life."""
    with launched_flink(
        scratch, log, ["pandas", "fleetstream.jobs.live", "fleetstream.jobs.fanout"]
    ) as flink:
        flink.connect()
        flink.wait_for_sole_use()
        yield new_environment(scratch, parallelism, options)


def new_environment(
    scratch: Path, parallelism: int, options: Mapping[str, object]
) -> StreamExecutionEnvironment:
    """For a job on the JVM that is connected."""
    config = Configuration()
    for name, value in (_common_options(scratch) | dict(options)).items():
        config.set_string(name, str(value))
    environment = StreamExecutionEnvironment.get_execution_environment(config)
    return environment.set_parallelism(parallelism).set_max_parallelism(MAX_PARALLELISM)


def cause_of(error: BaseException) -> str:
    return cause_in(str(error))


def cause_in(trace: str) -> str:
    """The one line of a Java stack trace that says what went wrong."""
    if found := re.search(rf"{UserError.__name__}: (.*)", trace):
        return found[1]
    python = re.findall(r"^([\w.]+(?:Error|Exception|Invalid): .*)", trace, re.MULTILINE)
    java = re.findall(r"^Caused by: (.*)", trace, re.MULTILINE)
    in_python = [line for line in python if not line.startswith(("java.", "org."))]
    return str((in_python or java or [trace.partition("\n")[0]])[-1])


def _common_options(scratch: Path) -> dict[str, object]:
    # By name and PATH, since Flink's launch script breaks on a path with a space in it.
    python = Path(sys.executable).name
    return {
        **_LOOPBACK,
        "io.tmp.dirs": scratch,
        "web.tmpdir": scratch,
        "web.submit.enable": False,
        "python.executable": python,
        "python.client.executable": python,
        "python.metric.enabled": False,
    }
