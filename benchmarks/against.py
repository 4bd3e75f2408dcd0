"""`--against COMMIT`: an earlier commit's code takes turns with today's, since a machine's speed drifts."""

import os
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest.mock import patch

from fleetstream.rules.warm_up import warm_up

TODAY = "today"
_CHECKOUT = Path(__file__).resolve().parents[1]


def add_against(parser):
    parser.add_argument("--against", metavar="COMMIT", help="take turns with the code of this commit")


class Versions:
    def __init__(self, sources):
        self._sources = sources

    def in_turns(self, run):
        """Yields each one's name. Commands that start meanwhile, and their workers, import that one."""
        for name, source in list(self._sources.items())[:: -1 if run % 2 else 1]:
            with chdir(source), patch.dict(os.environ, PYTHONPATH=str(source)):
                yield name

    def label(self, case, name):
        return case if len(self._sources) == 1 else f"{case}: {name}"


@contextmanager
def versions(commit):
    warm_up()  # or the first run would compile the kernels
    if not commit:
        yield Versions({TODAY: _CHECKOUT})
        return
    archive = subprocess.run(["git", "archive", commit], cwd=_CHECKOUT, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        raise SystemExit(f"--against: git has no commit {commit}")
    with tempfile.TemporaryDirectory() as then:
        subprocess.run(["tar", "-x", "-C", then], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", "fleetstream"], cwd=then, check=True)
        if Path(then, "fleetstream/rules/warm_up.py").exists():
            subprocess.run([sys.executable, "-m", "fleetstream.rules.warm_up"], cwd=then, check=True)
        yield Versions({commit: Path(then), TODAY: _CHECKOUT})
