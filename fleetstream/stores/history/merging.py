"""Makes one Parquet file of several, with the last revision of each row, in the order of their vehicles.

Large merges are made in a process of low priority. A thread of low priority would hold up the job whenever
it lost its core while it had the interpreter. That process is given bytes and gives bytes, so one that
outlives its job cannot touch the history.
"""

import logging
import os
import pickle
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fleetstream.encoding.parquet import parquet_of
from fleetstream.encoding.without_pandas import do_without_pandas
from fleetstream.live.rows import last_of_each_key
from fleetstream.rules.arrays import order_by, taken

_log = logging.getLogger(__name__)
_WORTH_A_PROCESS_BYTES, _PIPE_BYTES = 500_000, 2**20


def merged(table: str, files: list[bytes]) -> bytes:
    parts = [pq.ParquetFile(pa.BufferReader(file)).read(use_threads=False) for file in files]
    rows = last_of_each_key(table, pa.concat_tables(parts, promote_options="default").combine_chunks())
    file: bytes = parquet_of(_by_vehicle(rows)).to_pybytes()
    return file


def _by_vehicle(rows: pa.Table) -> pa.Table:
    """Sorts the distinct ids and then numbers, which is far quicker than sorting text."""
    ids = rows["vehicle_id"].combine_chunks().dictionary_encode("encode")
    rank = pc.rank(ids.dictionary, tiebreaker="first").to_numpy().astype(np.int64)
    return taken(rows, order_by(rank[ids.indices.to_numpy()], np.arange(len(rows))))


class Merger:
    """For one thread. Its process starts with the first large merge, and ends when this one does."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def merged(self, table: str, files: list[bytes]) -> bytes:
        """Where the process fails, the merge is made here, and so a file's own fault is raised here."""
        if self._process or sum(map(len, files)) >= _WORTH_A_PROCESS_BYTES:
            try:
                process = self._process = self._process or _start()
                assert process.stdin
                assert process.stdout
                pickle.dump((table, files), process.stdin)
                process.stdin.flush()
                file: bytes = pickle.load(process.stdout)
                return file
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                _log.warning("the process for merges failed, so the worker makes this one: %r", error)
                self.close()
        return merged(table, files)

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(BrokenPipeError), process:
                process.kill()


def _start() -> subprocess.Popen[bytes]:
    # It is given no secret. A worker of Flink's may have the package on no path but its own.
    variables = {name: value for name, value in os.environ.items() if name.startswith("LD_")}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        pipesize=_PIPE_BYTES,
        env=variables | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
    )
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, 19)
    return process


def _serve() -> None:
    do_without_pandas()
    while True:
        pickle.dump(merged(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
