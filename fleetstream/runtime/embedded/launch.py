"""The processes of the embedded cluster. They say nothing on the terminal, and none is left behind.

This imports little, so that a command can have them start while it imports and plans.
"""

import json
import logging
import os
import re
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import Thread
from typing import Any, cast

import psutil
import pyflink
from pyflink.java_gateway import get_gateway
from pyflink.pyflink_gateway_server import launch_gateway_server_process, read_from_config

from fleetstream.errors import UserError
from fleetstream.health.secret_names import is_secret_variable
from fleetstream.runtime.embedded.class_archive import ClassArchive
from fleetstream.runtime.embedded.fork_server import start_fork_server, wake
from fleetstream.runtime.embedded.java import java_home

_LOG_SETTINGS = """
rootLogger.level = WARN
rootLogger.appenderRef.file.ref = File
# Its warnings quote the workers' whole environment.
logger.bundles.name = org.apache.beam.runners.fnexecution.control.DefaultJobBundleFactory
logger.bundles.level = OFF
appender.file.name = File
appender.file.type = RollingFile
appender.file.fileName = ${env:FLEETSTREAM_FLINK_LOG}
appender.file.filePattern = ${env:FLEETSTREAM_FLINK_LOG}.%i
appender.file.filePermissions = rw-------
appender.file.layout.type = PatternLayout
appender.file.layout.pattern = %d %p %c{1} %m%n
appender.file.policies.type = SizeBasedTriggeringPolicy
appender.file.policies.size = 20MB
appender.file.strategy.type = DefaultRolloverStrategy
appender.file.strategy.max = 2
"""
# Each batch makes and frees large arrays. Handing their pages back to the system costs a fault on each.
KEEP_FREED_MEMORY = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_ARENA_MAX": "1",  # Beam gives each bundle to another thread
    "MALLOC_TRIM_THRESHOLD_": "1000000000",
    "MALLOC_TOP_PAD_": "64000000",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "NUMPY_MADVISE_HUGEPAGE": "0",  # in a virtual machine, a fresh huge page may take milliseconds
}
_JAVA_OPTIONS = (
    "-Xmx1g -XX:+UseSerialGC -XX:-UsePerfData",
    # The JVM only moves batches here, which is too little work for its slow, optimising compiler to pay.
    "-XX:TieredStopAtLevel=1",
    # It loads only Flink's jars and ours, and checking their bytecode is a sixth of a short job.
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
)
_ENVIRONMENT_IN_A_LOG = re.compile(
    rb"^\S+ \S+ WARN DefaultJobBundleFactory .*\n(?:(?!\d{4}-\d\d-\d\d ).*\n)*", re.MULTILINE
)
_PORT_FILE = "gateway-port"


def is_submitted() -> bool:
    """Whether `flink run` started this process, which then needs no cluster of its own."""
    return "PYFLINK_GATEWAY_PORT" in os.environ


class Launched:
    def __init__(self, scratch: Path, log: Path) -> None:
        self.scratch, self.log = scratch, log
        self.classes, self.has_run_a_job = ClassArchive(java_home(), scratch), False
        self._others = set(psutil.Process().children(recursive=True))

    def start(self, worker_modules: list[str]) -> None:
        _keep_private(self.log)
        _prepare(self.scratch, self.log, self.classes.java_options())
        self._fork_server = start_fork_server(self.scratch / "forks", self.log, worker_modules)
        self._jvm = _start_jvm(self.scratch, self.log)
        # At once, since the JVM gives up after 10 s alone and a command may plan for longer.
        self._connected = Future[None]()
        self._connecting = Thread(target=self._connect, name="gateway", daemon=True)
        self._connecting.start()

    def connect(self) -> None:
        """Waits for the JVM. From then on PyFlink uses it."""
        self._connected.result()
        self.has_run_a_job = True
        del os.environ["PYFLINK_GATEWAY_PORT"]  # here, where nobody is going through the variables
        if self._fork_server:
            wake(self._fork_server)

    def wait_for_sole_use(self) -> None:
        """Before adding a jar. Only one of the JVM's threads gets it, and two callers would swap theirs."""
        self._connecting.join()

    def _connect(self) -> None:
        try:
            self._open_gateway()
            self._connected.set_result(None)
        except Exception as error:
            self._connected.set_exception(error)
            return
        with suppress(Exception):  # the JVM may be ended meanwhile
            _load_beam()

    def _open_gateway(self) -> None:
        while not (self.scratch / _PORT_FILE).exists():
            if self._jvm.poll() is not None:
                said = self._jvm.communicate()[1].decode(errors="replace").strip()
                raise UserError(f"Java did not start: {said.splitlines()[0] if said else 'it gave no cause'}")
            time.sleep(0.01)
        [port] = struct.unpack_from("!I", (self.scratch / _PORT_FILE).read_bytes())
        os.environ["PYFLINK_GATEWAY_PORT"] = str(port)
        jvm = get_gateway().jvm
        # PyFlink gives the JVM's stderr a pipe that nobody reads, which would fill and block it.
        jvm.System.setErr(jvm.System.out)
        jvm.System.setProperty("java.io.tmpdir", str(self.scratch))

    def archive_classes(self) -> None:
        """Only after `close`."""
        self.classes.make(list(map(str, cast(list[str], self._jvm.args))))

    def close(self) -> None:
        logging.disable()  # the threads that talk to the JVM complain when it goes
        for process in set(psutil.Process().children(recursive=True)) - self._others:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def launched_flink(scratch: Path, log: Path, worker_modules: list[str]) -> Iterator[Launched]:
    """Once in a process's life. It does not wait for anything to start."""
    with closing(Launched(scratch, log)) as flink:
        flink.start(worker_modules)
        yield flink


def _load_beam() -> None:
    """On a core that would be idle, and not when the first task has to wait for it."""
    beam = get_gateway().jvm.org.apache.beam
    beam.model.fnexecution.v1.BeamFnApi.getDescriptor()
    factory = beam.sdk.options.PipelineOptionsFactory
    options = getattr(factory, "as")(beam.sdk.options.PortablePipelineOptions._java_lang_class)
    beam.sdk.util.construction.PipelineOptionsTranslation.toProto(options)


def _prepare(scratch: Path, log: Path, class_options: str) -> None:
    conf, python = scratch / "flink-conf", Path(sys.executable)
    conf.mkdir(exist_ok=True)
    shipped: Any = read_from_config("env.java.opts.all", "", str(Path(pyflink.__file__).parent / "conf"))
    java_options = " ".join([shipped, *_JAVA_OPTIONS, class_options])
    (conf / "config.yaml").write_text(f"env.java.opts.all: {json.dumps(java_options)}\n")
    (conf / "log4j-cli.properties").write_text(_LOG_SETTINGS)
    for inherited in ("FLINK_HOME", "PYFLINK_GATEWAY_PORT", "SUBMIT_ARGS", "LOG4J_PROPERTIES"):
        os.environ.pop(inherited, None)
    os.environ.update(
        JAVA_HOME=str(java_home()),
        PATH=f"{python.parent}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
        FLINK_CONF_DIR=str(conf),
        FLINK_LOG_DIR=str(scratch),
        FLINK_IDENT_STRING="fleetstream",
        FLEETSTREAM_FLINK_LOG=str(log),
        GRPC_VERBOSITY="NONE",
        OPENBLAS_NUM_THREADS="1",
        **KEEP_FREED_MEMORY,
        _python_worker_execution_mode="process",  # else steps run as threads of this process
    )
    logging.basicConfig(filename=log, level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.captureWarnings(True)


def _jvm_variables() -> dict[str, str]:
    """Without secrets: workers have another way to them."""
    return {n: v for n, v in os.environ.items() if not is_secret_variable(n)}


def _keep_private(log: Path) -> None:
    """Earlier releases let Flink write the environment there."""
    log.touch(mode=0o600)
    for file in log.parent.glob(f"{log.name}*"):
        file.chmod(0o600)
        text = file.read_bytes()
        if (cleaned := _ENVIRONMENT_IN_A_LOG.sub(b"", text)) != text:
            file.write_bytes(cleaned)


def _start_jvm(scratch: Path, log: Path) -> subprocess.Popen[bytes]:
    sys.stdout.flush()
    terminal = os.dup(1)
    try:
        with log.open("ab") as file:
            os.dup2(file.fileno(), 1)  # the JVM inherits it
        jvm: subprocess.Popen[bytes] = launch_gateway_server_process(
            _jvm_variables() | {"_PYFLINK_CONN_INFO_PATH": str(scratch / _PORT_FILE)},
            ["-c", "org.apache.flink.client.python.PythonGatewayServer", "local"],
        )
        return jvm
    finally:
        os.dup2(terminal, 1)
        os.close(terminal)
