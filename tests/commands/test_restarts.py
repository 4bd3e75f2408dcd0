"""`up` through stops, kills and a checkpoint that cannot be read, with state too large to be inlined."""

import os
import shutil
import sys

import httpx
import pytest

from fleetstream.rules.settings import RuleSettings
from testbed import command
from testbed.command import Running, eventually
from testbed.process import free_port
from testbed.receiver import SECRET, Receiver
from testbed.redis import wait_until
from tests.support.commands import checkpoints_in, wait_for_a_new_checkpoint
from tests.support.fleets import fix
from tests.support.service import KEY, Service
from tests.support.settled import BRISK, assert_history_equals, assert_redis_equals, replay_of

pytestmark = pytest.mark.slow
# What earlier releases did: Flink claims the savepoint, and its checkpoints then name files that they lack.
CLAIMING = """
from fleetstream.cli.main import main
from fleetstream.runtime.embedded import live
options = live._options
live._options = lambda *given: options(*given) | {"execution.state-recovery.claim-mode": "CLAIM"}
live.remove_earlier_runs = lambda *_: True
main()
"""


class Up:
    def __init__(self, folder, **settings):
        self.fleet, self.port, self.sent = folder / "fleet", free_port(), []
        self._log, self._settings = folder / "log", BRISK | {"api_key": KEY} | settings

    def running(self):
        return Running(
            self._log,
            "up",
            "--dir",
            self.fleet,
            "--port",
            self.port,
            "--grpc-port",
            0,
            settings=self._settings,
        )

    def send(self, process, steps):
        process.wait_for("Ready at")
        rows = [fix(10 * n, 70 * n + v, 9 * v, f"van-{v}", speed_kmh=25.0) for n in steps for v in range(200)]
        self.sent += rows
        Service(self.port, process).send(*rows)

    def assert_has_it_all(self):
        replayed = replay_of(self.sent, RuleSettings(), ())
        eventually(lambda: assert_history_equals(self.fleet / "history", replayed, RuleSettings()))
        eventually(lambda: assert_redis_equals((self.fleet / "redis" / "url").read_text(), replayed))

    def health(self):
        return httpx.get(f"http://127.0.0.1:{self.port}/healthz", trust_env=False, timeout=60)


@pytest.mark.parametrize("by_an_earlier_release", [False, True])
def test_it_starts_after_a_stop_a_start_and_a_kill(tmp_path, monkeypatch, by_an_earlier_release):
    up = Up(tmp_path)
    with up.running() as process:
        up.send(process, range(100))
        process.interrupt()
    with monkeypatch.context() as patch:
        if by_an_earlier_release:
            patch.setattr(command, "COMMAND", [sys.executable, "-c", CLAIMING])
        with up.running() as process:
            process.wait_for("Ready at")
            wait_for_a_new_checkpoint(up.fleet)
            process.kill()
    metadata = max(checkpoints_in(up.fleet), key=os.path.getmtime).read_bytes()
    borrowed = [file for file in up.fleet.glob("checkpoints/stopped/*/*") if file.name.encode() in metadata]
    assert bool(borrowed) == by_an_earlier_release
    with up.running() as process:
        up.send(process, range(100, 105))
        up.assert_has_it_all()
        wait_until(lambda: len(list((up.fleet / "checkpoints").iterdir())) == 1)
        assert "starts again" not in process.output()


def test_a_checkpoint_that_cannot_be_read_is_said_until_it_is_mended(tmp_path):
    up = Up(tmp_path)
    with up.running() as process:
        up.send(process, range(50))
        up.assert_has_it_all()
        process.interrupt()
    largest = max(up.fleet.glob("checkpoints/stopped/*/[!_]*"), key=os.path.getsize)
    shutil.move(largest, tmp_path / "kept")
    with up.running() as process:
        process.wait_for("the job failed and starts again from its checkpoint: java.io.FileNotFoundException")

        def is_not_ready():  # until its second failure, it counts as ready whenever it has started again
            problems = (health := up.health()).json()["problems"]
            told = [(problem["kind"], largest.name in problem["cause"]) for problem in problems]
            assert (health.status_code, told) == (503, [("restarting", True)])

        eventually(is_not_ready)
        metrics = Service(up.port, process).admin.get(f"http://127.0.0.1:{up.port}/metrics").text
        assert 'fleetstream_problem_seconds{kind="restarting",subject="the job"}' in metrics

        shutil.move(tmp_path / "kept", largest)
        process.wait_for("The job runs again.")
        up.send(process, [50])
        up.assert_has_it_all()
        assert up.health().json() == {"ready": True, "problems": []}


def test_no_secret_is_in_a_log_or_in_the_jvm_and_a_stop_completes_with_a_sink_down(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", aws_secret := "a-dummy-secret-of-aws")
    with Receiver() as receiver:
        receiver.status = 503
        up = Up(
            tmp_path,
            **{"webhooks.urls": f'["{receiver.url}/hook?token=in-the-url"]', "webhooks.secret": SECRET},
        )
        up.fleet.mkdir()
        (up.fleet / "flink.log").write_text(
            "2026-01-05 10:00:00,000 WARN DefaultJobBundleFactory Expiring environment\n"
            f'payload: "FLEETSTREAM_API_KEY {KEY}"\n with 1 remaining bundle references.\n'
            "2026-01-05 10:00:01,000 WARN Task an older line\n"
        )
        secrets = [secret.encode() for secret in (KEY, aws_secret, SECRET, "in-the-url")]
        with up.running() as process:
            up.send(process, range(20))
            up.assert_has_it_all()

            def is_said():
                assert [(p["kind"], p["subject"]) for p in up.health().json()["problems"]] == [
                    ("sink_down", "webhook 1")
                ]

            eventually(is_said)
            assert up.health().status_code == 200
            (jvm,) = [child for child in process.process.children(recursive=True) if child.name() == "java"]
            texts = {"the JVM's variables": str(jvm.environ()).encode(), "/healthz": up.health().content}
            process.interrupt()
            assert "waiting for webhook 1" in process.output()
            assert "Stopped." in process.output()
        texts |= {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
        assert [name for name, text in texts.items() if any(secret in text for secret in secrets)] == []
        assert b"an older line" in texts[up.fleet / "flink.log"]
        assert (up.fleet / "flink.log").stat().st_mode & 0o777 == 0o600

        receiver.status = 204
        with up.running():
            wait_until(lambda: sum(event["type"] == "TRIP_START" for event in receiver.events) >= 200, 120)
