"""Where a job that ends will run. This imports little, so that Flink starts while the command plans."""

import gc
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from fleetstream.encoding.without_pandas import do_without_pandas
from fleetstream.operators.garbage import look_for_cycles_seldom
from fleetstream.runtime.embedded.launch import Launched, is_submitted, launched_flink
from fleetstream.runtime.embedded.lean_imports import import_what_describes_a_job


class Console(Protocol):
    def say_if_compiling(self) -> None: ...

    def say_while_waiting(self, text: str) -> None: ...


class Site(NamedTuple):
    scratch: Path
    flink: Launched | None  # None under `flink run`


@contextmanager
def job_site(job_module: str, console: Console, shared: Path | None = None) -> Iterator[Site]:
    """On a cluster the scratch folder goes in `shared`, where its workers are sure to reach."""
    look_for_cycles_seldom()
    parent = shared if is_submitted() else None
    with tempfile.TemporaryDirectory(prefix="fleetstream-", dir=parent, ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        if is_submitted():
            yield Site(scratch, None)
        else:
            console.say_if_compiling()
            with launched_flink(scratch, scratch / "flink.log", [job_module]) as flink:
                do_without_pandas()
                import_what_describes_a_job()
                yield Site(scratch, flink)
            if flink.has_run_a_job and flink.classes.is_missing():
                console.say_while_waiting("Preparing Java for quicker starts; this is done once.")
                flink.archive_classes()
            gc.freeze()  # or Python goes through every object again as it exits
