"""Some libraries import large ones only to see whether they are there. A short job would wait for that."""

import logging
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.abc import MetaPathFinder


def import_beams_worker() -> None:
    """Without Beam's own sources and file systems, of which it warns that some are missing."""
    logging.disable(logging.WARNING)
    with _hidden("boto3", "hdfs", "bson", "apache_beam.io.gcp.bigquery"):
        import_module("pyflink.fn_execution.beam.beam_sdk_worker_main")
    logging.disable(logging.NOTSET)


def import_what_describes_a_job() -> None:
    """For a process that is no worker."""
    with _hidden("apache_beam"):
        import_module("pyflink.fn_execution.flink_fn_execution_pb2")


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
