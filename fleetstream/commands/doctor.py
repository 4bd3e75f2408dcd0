"""Checks what the settings name, and changes nothing."""

import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from fleetstream.clients import aws
from fleetstream.clients.aws import check_stream
from fleetstream.clients.kafka import topics
from fleetstream.errors import UserError
from fleetstream.runtime.embedded.java import java_home
from fleetstream.settings.load import Settings
from fleetstream.settings.metrics_file import MetricsFile
from fleetstream.sinks.configured import checkable_sinks
from fleetstream.sources.fences.files import load_fences
from fleetstream.stores.history.folder import HistoryFolder


def findings(settings: Settings) -> Iterator[tuple[str, bool, str]]:
    """Each check's name, whether it passed, and what it found."""
    checks = dict(_checks(settings))
    with ThreadPoolExecutor(len(checks)) as pool:  # so that dead services time out together
        for name, outcome in zip(checks, pool.map(_outcome, checks.values()), strict=True):
            yield name, *outcome


def _outcome(check: Callable[[], str]) -> tuple[bool, str]:
    try:
        return True, check()
    except (UserError, OSError) as error:
        return False, str(error)


def _checks(settings: Settings) -> Iterator[tuple[str, Callable[[], str]]]:
    reads_kafka = settings.kafka.topic or settings.kafka.fences_topic
    reads_kinesis = settings.kinesis.stream or settings.kinesis.fences_stream
    for name, is_needed, check in (
        ("Java", True, _java),
        ("Maven", reads_kafka, _maven),
        ("Fences", settings.fences.file, _fences),
        ("Metrics", settings.job.metrics_file, _metrics),
        ("History", settings.history.path, _history),
        ("Tokens", settings.api.keys or settings.api.jwt_secret or settings.api.jwks_url, _tokens),
        ("Kafka input", reads_kafka, _kafka_input),
        ("Kinesis input", reads_kinesis, _kinesis_input),
    ):
        if is_needed:
            yield name, partial(check, settings)
    yield from ((sink.name, sink.check) for sink in checkable_sinks(settings))


def _java(_: Settings) -> str:
    java = java_home() / "bin" / "java"
    ran = subprocess.run([java, "--version"], capture_output=True, text=True, check=False)
    if ran.returncode:
        raise UserError(f"{java} does not run ({ran.stderr.strip()}): set JAVA_HOME to Java 17 or 21")
    return f"{ran.stdout.splitlines()[0]}, at {java}"


def _maven(_: Settings) -> str:
    maven, javac = shutil.which("mvn"), Path(os.environ.get("JAVA_HOME", ""), "bin", "javac")
    if not maven or not (shutil.which("javac") or javac.exists()):
        raise UserError("install Maven and a JDK 17 or later: they build the Kafka connector")
    return maven


def _fences(settings: Settings) -> str:
    assert settings.fences.file
    fences, repairs = load_fences(settings.fences.file, settings.fences.id_property)
    return "; ".join([f"{len(fences):,} in {settings.fences.file}", *repairs])


def _metrics(settings: Settings) -> str:
    return ", ".join(metric.name for metric in MetricsFile.read(settings.job.metrics_file).metrics())


def _tokens(settings: Settings) -> str:
    api = settings.api
    unmarked = [
        nth for nth, key in enumerate(api.keys, 1) if not (key.owner or key.vehicle or key.fleet_wide)
    ]
    if not api.require_owner:
        return (
            "one with no owner sees all vehicles; if you serve several owners, set api.require_owner = true"
        )
    if unmarked:
        raise UserError(f"key {unmarked[0]} of api.keys is refused: give it an owner, or fleet_wide = true")
    return "each must name an owner, or be marked fleet_wide"


def _history(settings: Settings) -> str:
    path = settings.history.path or ""
    is_there = _is_in_s3(path, settings) if path.startswith("s3://") else _is_on_disk(Path(path).resolve())
    if not is_there:
        return f"{path} (made at start-up)"
    HistoryFolder(path, settings.aws).check_format(create=False)
    return path


def _is_on_disk(history: Path) -> bool:
    nearest = next(folder for folder in (history, *history.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise UserError(f"{nearest} is not a folder that this user may write in: mend it or history.path")
    return (history / "format.json").exists()


def _is_in_s3(history: str, settings: Settings) -> bool:
    bucket, _, marker = f"{history.removeprefix('s3://').rstrip('/')}/format.json".partition("/")
    with aws.explained(f"the S3 bucket {bucket}"):
        s3 = aws.client("s3", settings.aws, timeout_s=5, attempts=1)
        return bool(s3.list_objects_v2(Bucket=bucket, Prefix=marker, MaxKeys=1)["KeyCount"])


def _kafka_input(settings: Settings) -> str:
    found, named = (
        topics(settings.kafka),
        list(filter(None, (settings.kafka.topic, settings.kafka.fences_topic))),
    )
    if missing := [topic for topic in named if topic not in found]:
        raise UserError(f"there is no topic {' or '.join(missing)}: create it, or let this user read it")
    return ", ".join(f"{topic} (partitions: {found[topic]})" for topic in named)


def _kinesis_input(settings: Settings) -> str:
    named = list(filter(None, (settings.kinesis.stream, settings.kinesis.fences_stream)))
    for stream in named:
        check_stream(stream, settings.aws)
    return ", ".join(named)
