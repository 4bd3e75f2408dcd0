"""The fan-out job by itself."""

import tempfile
from pathlib import Path

from fleetstream.commands.console import Console
from fleetstream.commands.stopping import stop_requests
from fleetstream.health.notices import Notices
from fleetstream.jobs.fanout import NAME, OPTIONS, fan_out
from fleetstream.runtime.cluster import cluster_environment
from fleetstream.runtime.embedded.environment import embedded_flink
from fleetstream.runtime.embedded.fanout import start_fan_out
from fleetstream.runtime.embedded.launch import is_submitted
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.fan_out import check_fan_out


def run_fan_out(settings: Settings, console: Console) -> None:
    check_fan_out(settings)
    if is_submitted():
        env = cluster_environment(None, OPTIONS)
        fan_out(env, settings)
        env.execute_async(NAME)
        return

    with tempfile.TemporaryDirectory(prefix="fleetstream-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        notices, log = Notices(), scratch / "flink.log"
        with embedded_flink(scratch, log, 1, {}):
            job, stop = start_fan_out(scratch, settings, settings.job.parallelism or 1), stop_requests()
            console.say(f"Running, with its log in {log}. Ctrl-C stops it.")
            while not stop.wait(0.5):
                for notice in notices.new():
                    console.say_warning(notice)
                job.check()
    console.say("Stopped.")
