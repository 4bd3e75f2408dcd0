"""How a Python worker is set up for batches."""

import pyarrow as pa

from fleetstream.garbage import look_for_cycles_seldom


def tune_worker() -> None:
    pa.set_cpu_count(1)  # Flink's subtasks are the parallelism. Arrow's own pool would only add memory.
    look_for_cycles_seldom()
