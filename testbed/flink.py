"""A standalone Flink cluster, from the Flink in PyFlink's wheel. Its workers do not have fleetstream."""

import os
import re
import subprocess
import sys
import warnings
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pyflink
from pyflink.pyflink_gateway_server import read_from_config

from testbed.install import OWN_PYTHON, bare_python
from testbed.process import HOST, Server, free_port
from testbed.redis import wait_until

HOME = Path(pyflink.__file__).parent


class _Part(Server):
    def __init__(self, script, cluster):
        super().__init__()
        self._script, self._cluster = script, cluster

    def command(self):
        variables = [f"{name}={value}" for name, value in self._cluster.variables().items()]
        return ["env", *variables, "bash", HOME / "bin" / self._script, "start-foreground"]

    def is_ready(self):
        with suppress(httpx.HTTPError):
            return bool(self._cluster.get("overview"))
        return False

    def kill(self):
        """With its Python workers, as when the machine is lost."""
        if self.process:
            parent = psutil.Process(self.process.pid)
            for process in [parent, *parent.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()
            self.process = None

    def restart_if_dead(self):
        """As a deployment's supervisor would. Its logs go with its folder, so the warning quotes them."""
        if self.process and (code := self.process.poll()) is not None:
            log = (self.folder / "server.log").read_text(errors="replace")[-4000:]
            crashes = [file.read_text(errors="replace")[:8000] for file in self.folder.glob("hs_err_*.log")]
            warnings.warn("\n".join([f"{self._script} ended with {code}:", log, *crashes]), stacklevel=2)
            self.process = None
            self.start()

    def __exit__(self, *_):
        self.kill()
        super().__exit__()


class FlinkCluster:
    def __init__(self, folder):
        self._folder, self._port = folder, free_port()
        self.job_manager = _Part("jobmanager.sh", self)
        self.task_managers = [_Part("taskmanager.sh", self) for _ in range(2)]

    def __enter__(self):
        shipped = read_from_config("env.java.opts.all", "", str(HOME / "conf"))
        hosts = ["rest.address", "rest.bind-address", "jobmanager.rpc.address", "jobmanager.bind-host"]
        config = dict.fromkeys([*hosts, "taskmanager.host", "taskmanager.bind-host"], HOST) | {
            "env.java.opts.all": f"{shipped} -XX:+UseSerialGC -XX:TieredStopAtLevel=1",
            "rest.port": self._port,
            "jobmanager.rpc.port": free_port(),
            "jobmanager.memory.process.size": "900m",
            "taskmanager.memory.process.size": "2100m",
            "taskmanager.memory.task.off-heap.size": "512m",  # as docs/deploy.md asks
            "taskmanager.numberOfTaskSlots": 2,
            "taskmanager.load-balance.mode": "SLOTS",
            "metrics.fetcher.update-interval": "1 s",
            "heartbeat.interval": "1 s",
            "io.tmp.dirs": self._folder,
            "web.tmpdir": self._folder,
            "state.backend.type": "rocksdb",
            "execution.checkpointing.dir": (self._folder / "checkpoints").as_uri(),
            "execution.checkpointing.interval": "1 h",
            "python.executable": bare_python(OWN_PYTHON),
            "python.client.executable": sys.executable,
        }
        self._folder.mkdir()
        (self._folder / "config.yaml").write_text(
            "".join(f"{name}: {value}\n" for name, value in config.items())
        )
        with ExitStack() as starting:
            for part in (self.job_manager, *self.task_managers):
                starting.enter_context(part)
            wait_until(lambda: self.get("overview")["taskmanagers"] == 2, 120)
            self._started = starting.pop_all()
        return self

    def __exit__(self, *_):
        self._started.close()

    def variables(self):
        return dict.fromkeys(["FLINK_CONF_DIR", "FLINK_LOG_DIR", "FLINK_PID_DIR"], str(self._folder))

    def get(self, path):
        return self._call("GET", path).raise_for_status().json()

    def post(self, path):
        return self._call("POST", path, json={}).raise_for_status().json()

    def _call(self, method, path, **more):
        url = f"http://{HOST}:{self._port}/{path}"
        return httpx.request(method, url, trust_env=False, timeout=60, **more)

    def flink(self, *arguments, environment=(), cwd=None):
        """Runs Flink's own command, and returns what it printed."""
        command = list(map(str, ["bash", HOME / "bin" / "flink", *arguments]))
        environment = {**os.environ, **dict(environment), **self.variables()}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=cwd, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    @contextmanager
    def running(self, *arguments, **how):
        """Submits a job that does not end, and yields its id."""
        for task_manager in self.task_managers:
            task_manager.restart_if_dead()
        job = re.search(r"JobID (\w+)", self.flink("run", "--detached", *arguments, **how))[1]
        try:
            yield job
        except Exception as error:
            for failure in self.get(f"jobs/{job}/exceptions")["exceptionHistory"]["entries"][:1]:
                causes = re.findall(r"^Caused by: .*", failure["stacktrace"], re.MULTILINE)
                error.add_note(f"The job had failed. {causes[-1] if causes else failure['exceptionName']}")
            raise
        finally:
            self._call("PATCH", f"jobs/{job}")
            wait_until(lambda: self.get(f"jobs/{job}")["state"] in ("CANCELED", "FINISHED", "FAILED"))

    def logs(self):
        parts = [self.job_manager, *self.task_managers]
        files = [*self._folder.glob("*.log"), *(part.folder / "server.log" for part in parts)]
        return "".join(file.read_text(errors="replace") for file in files)
