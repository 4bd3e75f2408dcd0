"""Where compiled kernels are kept, so that a machine compiles each version of the rules once.

numba's own cache goes by a kernel's path and the date of its file. It would miss a change to a function that
the kernel calls, and start afresh in each folder that Flink unpacks the package into.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Self

LOCATOR = f"{__name__}.Locator"


@cache
def folder() -> Path | None:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return private_cache(
        f"kernels-{hashlib.sha256(b''.join(map(Path.read_bytes, sources))).hexdigest()[:16]}"
    )


def private_cache(name: str) -> Path | None:
    """None if there is none that this user alone can write to: what is kept there is run."""
    with suppress(OSError, RuntimeError):
        return _own_folder(
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fleetstream", name)
        )
    with suppress(OSError):  # on Managed Flink nothing else can be written
        return _own_folder(Path(tempfile.gettempdir(), f"fleetstream-{os.getuid()}-{name}"))
    return None


def is_empty() -> bool:
    return (kept := folder()) is None or not any(kept.iterdir())


def _own_folder(path: Path) -> Path:
    path.mkdir(0o700, parents=True, exist_ok=True)
    found = path.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o022 or not os.access(path, os.W_OK):
        raise PermissionError(path)
    return path


class Locator:
    """What numba asks of a place for its cache."""

    def __init__(self, source: str) -> None:
        self._source = source

    @classmethod
    def from_function(cls, _function: object, source: str) -> Self:
        return cls(source)

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(0o700, parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(folder())

    def get_source_stamp(self) -> str:
        """The folder's name covers only the rules. A kernel elsewhere calls nothing outside its file."""
        return hashlib.sha256(Path(self._source).read_bytes()).hexdigest()

    def get_disambiguator(self) -> str:
        return ""
