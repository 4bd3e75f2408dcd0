"""A server that runs as a child process."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

HOST = "127.0.0.1"
_START_TIMEOUT_S = 120
_handed_out = set()


def free_port():
    """Never the same one twice, since a server that is stopped will want its port back.

    It is below those that the system gives to outgoing connections, one of which might take it meanwhile.
    """
    # Each lane of a test run has ports of its own.
    lanes = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    lane = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        if (port := 20_000 + secrets.randbelow(12_000 // lanes) * lanes + lane) not in _handed_out:
            with suppress(OSError), socket.socket() as probe:
                probe.bind((HOST, port))
                _handed_out.add(port)
                return port


def java(heap_mb, classpath):
    """Tuned for a quick start and a small footprint."""
    tuning = ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true"]
    return ["java", f"-Xmx{heap_mb}m", *tuning, "-cp", classpath]


class Server:
    """A context manager. `stop` and `start` keep the port and the data."""

    def __init__(self):
        self.port = free_port()
        self.folder = None
        self.process = None

    def command(self):
        raise NotImplementedError

    def set_up(self):
        """Runs once, before the first start."""

    def is_ready(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="fleetstream-server-"))
        try:
            self.set_up()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self.process:
            self.process.kill()
            self.process.wait()
        shutil.rmtree(self.folder)

    def start(self):
        if self.process:
            return
        log = self.folder / "server.log"
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                self.command(), cwd=self.folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not self.is_ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{type(self).__name__} did not start:\n{log.read_text()[-4000:]}")
            time.sleep(0.05)

    @contextmanager
    def frozen(self):
        """It takes connections and answers none, as behind a broken network."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    @contextmanager
    def stopped(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def stop(self):
        if not self.process:
            return
        self.process.terminate()
        try:
            self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.process = None
