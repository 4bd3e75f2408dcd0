"""`fleetstream fanout`."""

import tempfile
from pathlib import Path

from fleetstream.cli import options
from fleetstream.cli.stopping import stop_requests
from fleetstream.cli.terminal import say, say_warning


def fanout(config: options.Config = None) -> None:
    """Run the job that delivers live rows to websocket subscribers. `up` has its own."""
    from fleetstream.jobs.cluster import cluster_environment
    from fleetstream.jobs.embedded import embedded_flink
    from fleetstream.jobs.embedded_fanout import start_fan_out
    from fleetstream.jobs.fanout import NAME, OPTIONS, fan_out
    from fleetstream.jobs.launch import is_submitted
    from fleetstream.operators.notices import Notices
    from fleetstream.settings.load import load_settings
    from fleetstream.subscriptions.fan_out import check_fan_out

    settings = load_settings(config)
    check_fan_out(settings)
    if is_submitted():
        env = cluster_environment(1, OPTIONS)
        fan_out(env, settings)
        env.execute_async(NAME)
        return

    with tempfile.TemporaryDirectory(prefix="fleetstream-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        notices, log = Notices(scratch / "notices"), scratch / "flink.log"
        with embedded_flink(scratch, log, 1, {}):
            job, stop = start_fan_out(scratch, settings), stop_requests()
            say(f"Running, with its log in {log}. Ctrl-C stops it.")
            while not stop.wait(0.5):
                for notice in notices.new():
                    say_warning(notice)
                job.check()
    say("Stopped.")
