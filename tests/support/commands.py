"""Runs the real command, and reads what it wrote."""

import json
import subprocess

import pyarrow.parquet as pq

from fleetstream.rules.schema import TABLES
from fleetstream.sources.fences.messages import put_message
from testbed.command import COMMAND, environment
from testbed.redis import wait_until
from tests.support.fleets import plain_rows


def fleetstream(*arguments, settings=None, fails=False, cwd=None):
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(
        command, env=environment(settings), capture_output=True, text=True, cwd=cwd, timeout=600
    )
    assert (done.returncode != 0) == fails, done.stdout + done.stderr
    return done


def checkpoints_in(folder):
    return set(folder.glob("checkpoints/*/chk-*/_metadata"))


def wait_for_a_new_checkpoint(folder):
    """The next to complete may have begun already. The one after it cannot have."""
    for _ in range(2):
        before = checkpoints_in(folder)
        wait_until(lambda before=before: checkpoints_in(folder) - before, 180)


def replay_tables(directory):
    return {name: plain_rows(pq.read_table(directory / name)) for name in TABLES}


def message(row):
    """A row in our own wire format."""
    fields = {name: value for name, value in row.items() if name not in ("source", "position", "raw")}
    return json.dumps(json.loads(fields.pop("attributes", None) or "{}") | fields).encode()


def write_fences(path, fences):
    features = [json.loads(put_message(fence)) for fence in fences]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path
