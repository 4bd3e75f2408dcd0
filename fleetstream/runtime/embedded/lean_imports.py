"""Some libraries import large ones only to see whether they are there. A short job would wait for that."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.abc import MetaPathFinder


def import_beams_worker() -> None:
    with _hidden("boto3", "hdfs"):  # for Beam's own file systems
        import_module("pyflink.fn_execution.beam.beam_sdk_worker_main")


def import_what_describes_a_job() -> None:
    """For a process that is no worker, and gives Arrow no data frames."""
    with _hidden("apache_beam", "pandas"):
        import_module("pyflink.fn_execution.flink_fn_execution_pb2")
        import_module("pyarrow").array([])


class _NotFound(MetaPathFinder):
    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def find_spec(self, fullname: str, path: object, target: object = None) -> None:
        if fullname in self._names:
            raise ModuleNotFoundError(fullname, name=fullname)


@contextmanager
def _hidden(*names: str) -> Iterator[None]:
    sys.meta_path.insert(0, finder := _NotFound(names))
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
