"""The live job, from a broker."""

import os
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from fleetstream.commands.configuration import load_live_settings
from fleetstream.commands.console import Console
from fleetstream.commands.stopping import stop_requests, stopped
from fleetstream.commands.supervision import Supervisor
from fleetstream.errors import UserError
from fleetstream.jobs.live import NAME, live_options, track_fleet
from fleetstream.operators.live_sources import check_inputs, from_brokers, reads_kafka
from fleetstream.runtime.cluster import cluster_environment, is_restoring
from fleetstream.runtime.connector_jar import connector_jar
from fleetstream.runtime.embedded.handover import handed_over
from fleetstream.runtime.embedded.launch import is_submitted
from fleetstream.runtime.embedded.live import embedded_live_job
from fleetstream.runtime.state_dir import open_state_dir
from fleetstream.sinks.destinations import prepare_sinks
from fleetstream.sources.rulebook import read_rulebook


def run_live_job(
    directory: Path | None, config: Path | None, flags: Mapping[str, object], console: Console
) -> None:
    """Under `flink run` it returns once the job is submitted, and otherwise once it is stopped."""
    submitted = is_submitted()
    if directory is None and not submitted:
        raise UserError("give --dir, a folder for the job's checkpoints")
    settings = load_live_settings(config, flags)
    rulebook = read_rulebook(settings, console.say_warning)
    check_inputs(settings, console.say_warning)
    on_build = partial(console.say, "Building the Kafka connector with Maven; this is done once.")
    jar = connector_jar(on_build) if reads_kafka(settings) else None

    if submitted or directory is None:
        env = cluster_environment(settings.job.parallelism, live_options(settings))
        prepare_sinks(settings, console.say_warning if is_restoring(env) else None)
        track_fleet(from_brokers(env, settings, jar), settings, rulebook, time.time_ns() // 1_000_000)
        env.execute_async(NAME)
        return

    subtasks = settings.job.parallelism or min(os.cpu_count() or 1, settings.live.buckets)
    with open_state_dir(directory, "run", settings.live.buckets) as state:
        prepare_sinks(settings, console.say_warning if state.last_checkpoint() else None)
        console.say_if_compiling()
        source = partial(from_brokers, settings=handed_over(settings), jar=jar)
        with embedded_live_job(state, settings, rulebook, source, subtasks) as job:
            stop, supervisor = stop_requests(), Supervisor(console, settings.redis)
            console.say(f"Running, with its state in {directory}. Ctrl-C stops it.")
            while not stop.wait(0.5):
                supervisor.look_at(job)
            console.say(stopped(with_savepoint=job.stop()))
