"""How a Python worker is set up for batches."""

import sys

import pyarrow as pa

from fleetstream.operators.garbage import look_for_cycles_seldom


def tune_worker() -> None:
    pa.set_cpu_count(1)  # Flink's subtasks are the parallelism. Arrow's own pool would only add memory.
    look_for_cycles_seldom()
    # Each call into Arrow lets go of the interpreter, and would wait 5 ms for it while the compactor works.
    sys.setswitchinterval(0.0002)
    _stop_sampling_bundles()


def _stop_sampling_bundles() -> None:
    """Beam times each bundle from a thread that sleeps, and waits at the end for it to wake.

    That is a tenth of the bundle's time, for figures that Flink does not show. No option turns it off.
    """
    if beam := sys.modules.get("apache_beam.runners.worker.statesampler"):
        beam.StateSampler.start = beam.set_current_tracker  # the step's metrics find their counters by it
