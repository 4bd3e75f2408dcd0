"""Flink's classes, kept as the JVM has them in memory. Loading them from jars is much of a short job.

The first job on a machine lists the classes that it loads, and they are archived when it is done.
"""

import hashlib
import os
import subprocess
from contextlib import suppress
from pathlib import Path

import pyflink

from fleetstream.rules.kernel_cache import private_cache

_LONGEST_DUMP_S = 120


class ClassArchive:
    def __init__(self, java_home: Path, scratch: Path) -> None:
        # The JVM ignores an archive that is not of its own build and jars.
        parts = [java_home / "release", *sorted(Path(pyflink.__file__).parent.glob("lib/*.jar"))]
        stamp = "".join(f"{part}{part.stat().st_mtime_ns}" for part in parts if part.exists())
        folder = private_cache(f"classes-{hashlib.sha256(os.fsencode(stamp)).hexdigest()[:16]}")
        self._list = scratch / "classes"
        # PyFlink splits its options at white space.
        is_usable = folder and len(f"{folder}{scratch}".split()) == 1
        self._file = folder / "flink.jsa" if folder and is_usable else None

    def java_options(self) -> str:
        if self._file is None:
            return ""
        if not self._file.exists():
            return f"-XX:DumpLoadedClassList={self._list}"
        return f"-XX:SharedArchiveFile={self._file}" if self._file.stat().st_size else ""

    def is_missing(self) -> bool:
        return self._file is not None and not self._file.exists() and self._list.exists()

    def make(self, command: list[str]) -> None:
        """`command` is how the JVM was started. A failure leaves an empty file, and is not tried again."""
        assert self._file
        unfinished = self._file.with_name(f"{os.getpid()}.unfinished")
        options = [word for word in command if word.startswith(("-Xmx", "-XX:+UseSerialGC"))]
        options += [f"-XX:SharedClassListFile={self._list}", f"-XX:SharedArchiveFile={unfinished}"]
        dump = [command[0], "-Xshare:dump", *options, "-cp", command[command.index("-cp") + 1]]
        try:
            self._list.write_bytes(
                self._list.read_bytes().rpartition(b"\n")[0]
            )  # the JVM was ended in mid-line
            subprocess.run(dump, capture_output=True, timeout=_LONGEST_DUMP_S, check=True)
            unfinished.replace(self._file)
        except (OSError, subprocess.SubprocessError):
            with suppress(OSError):
                self._file.touch()
        finally:
            unfinished.unlink(missing_ok=True)
