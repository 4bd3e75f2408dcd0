"""Where history's files are, on disk or in S3, and what their names say."""

import json
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.fs as fs
import pyarrow.parquet as pq

from fleetstream.encoding.parquet import parquet_file, parquet_of
from fleetstream.errors import UserError
from fleetstream.live.outputs import WRITERS
from fleetstream.settings.stores import AwsSettings

FORMAT_VERSION = 1
_NAME = re.compile(r"/date=([^/]+)/(\d+)-(\d+)\.parquet$")
_FILES_REMEMBERED = 20_000
_LONGEST_WRITE_S = 5


@dataclass(frozen=True, order=True)
class HistoryFile:
    """Holds all of one writer's rows of one table and date, from its first revision to its last."""

    first: int
    last: int
    date: str
    path: str
    size: int
    modified_s: float

    @property
    def writer(self) -> int:
        return self.first % WRITERS


class Bounds(NamedTuple):
    """Of one row group."""

    first_ms: int
    last_ms: int
    vehicles: tuple[str, str] | None

    def may_hold(self, start_ms: int, end_ms: int, vehicle_id: str | None) -> bool:
        if (
            vehicle_id is not None
            and self.vehicles
            and not self.vehicles[0] <= vehicle_id <= self.vehicles[1]
        ):
            return False
        return start_ms <= self.last_ms and self.first_ms < end_ms


class HistoryFolder:
    def __init__(self, path: str, aws: AwsSettings) -> None:
        self.name = path
        self.bounds = lru_cache(_FILES_REMEMBERED)(self._bounds)  # one that is written anew has another size
        self._local = not path.startswith("s3://")
        if self._local:
            self._root, self._fs = str(Path(path).resolve()), fs.LocalFileSystem()
        else:
            self._root = path.removeprefix("s3://").rstrip("/")
            self._fs = fs.S3FileSystem(region=aws.region, endpoint_override=aws.endpoint_url)

    @property
    def local_path(self) -> Path | None:
        return Path(self._root) if self._local else None

    def check_format(self, create: bool) -> None:
        marker = f"{self._root}/format.json"
        try:
            if self._fs.get_file_info(marker).type != fs.FileType.NotFound:
                with self._fs.open_input_stream(marker) as file:
                    version = int(json.loads(file.read())["history"])
            elif create:
                self._put(marker, pa.py_buffer(json.dumps({"history": (version := FORMAT_VERSION)}).encode()))
            else:
                raise UserError(f"{self.name} holds no fleetstream history")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UserError(f"cannot use the history at {self.name}: {error}") from None
        if version > FORMAT_VERSION:
            raise UserError(
                f"the history at {self.name} has format {version}; this reads up to {FORMAT_VERSION}"
            )

    def dates(self, table: str) -> list[str]:
        return sorted(name[5:] for name in self.names_in(table) if name.startswith("date="))

    def files(self, table: str, date: str) -> list[HistoryFile]:
        selector = fs.FileSelector(f"{self._root}/{table}/date={date}", allow_not_found=True)
        return sorted(
            HistoryFile(int(name[2]), int(name[3]), name[1], info.path, info.size, info.mtime_ns / 1e9)
            for info in self._fs.get_file_info(selector)
            if (name := _NAME.search(info.path)) and info.is_file
        )

    def write(self, table: str, date: str, first: int, last: int, rows: pa.Table) -> None:
        self.put_file(table, date, first, last, parquet_of(rows))

    def write_parts(
        self, table: str, date: str, first: int, last: int, schema: pa.Schema, parts: Iterable[pa.Table]
    ) -> None:
        self.put_file(table, date, first, last, parquet_file(schema, parts))

    def put_file(self, table: str, date: str, first: int, last: int, parquet: pa.Buffer | bytes) -> None:
        self._put(f"{self._root}/{table}/date={date}/{first}-{last}.parquet", parquet)

    @contextmanager
    def open(self, file: HistoryFile) -> Iterator[pq.ParquetFile]:
        with self._input(file) as opened:
            yield pq.ParquetFile(opened)

    def bytes_of(self, file: HistoryFile) -> bytes:
        with self._input(file) as opened:
            parquet: bytes = opened.read()
        return parquet

    def delete(self, file: HistoryFile) -> None:
        with suppress(FileNotFoundError), self._noticing_if_gone(file):
            self._fs.delete_file(file.path)

    def delete_unfinished(self, table: str, date: str) -> None:
        """What a crash left half written."""
        for path in Path(self._root, table, f"date={date}").glob(".*.unfinished") if self._local else ():
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < time.time() - _LONGEST_WRITE_S:
                    path.unlink()

    def tidy(self, table: str, date: str) -> None:
        """Removes the date's folder if it has no files. On S3 a folder is an object, which is left."""
        self.delete_unfinished(table, date)
        if self._local:
            with suppress(OSError):
                Path(self._root, table, f"date={date}").rmdir()

    def put_record(self, path: str, record: bytes) -> None:
        self._put(f"{self._root}/{path}", pa.py_buffer(record))
        if self._local:  # a caller has been told that it is durable, so its name must be too
            for folder in list(Path(path).parents)[:3]:
                descriptor = os.open(Path(self._root, folder), os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def record(self, path: str) -> bytes | None:
        try:
            with self._fs.open_input_stream(f"{self._root}/{path}") as file:
                return bytes(file.read())
        except FileNotFoundError:
            return None

    def names_in(self, path: str) -> list[str]:
        found = self._fs.get_file_info(fs.FileSelector(f"{self._root}/{path}", allow_not_found=True))
        return [info.base_name for info in found]

    @contextmanager
    def _input(self, file: HistoryFile) -> Iterator[pa.NativeFile]:
        """Raises FileNotFoundError if it goes, or loses rows, between being listed and being read."""
        with self._noticing_if_gone(file):
            if (opened := self._fs.open_input_file(file.path)).size() != file.size:
                raise FileNotFoundError(file.path)
            yield opened

    @contextmanager
    def _noticing_if_gone(self, file: HistoryFile) -> Iterator[None]:
        """S3's error for that is of the same class as any other."""
        try:
            yield
        except (OSError, pa.ArrowInvalid):
            if self._fs.get_file_info(file.path).size != file.size:
                raise FileNotFoundError(file.path) from None
            raise

    def _bounds(self, file: HistoryFile, time_column: str) -> list[Bounds]:
        with self.open(file) as opened:
            metadata, found = opened.metadata, []
        names = [metadata.schema.column(nth).path for nth in range(metadata.num_columns)]
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            times, ids = (group.column(names.index(name)).statistics for name in (time_column, "vehicle_id"))
            found.append(
                Bounds(times.min_raw, times.max_raw, (ids.min, ids.max) if ids and ids.has_min_max else None)
            )
        return found

    def _put(self, path: str, data: pa.Buffer | bytes) -> None:
        """The file appears whole or not at all, and is on the disk before the job moves on."""
        if not self._local:
            with self._fs.open_output_stream(path) as stream:
                stream.write(data)
            return
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        unfinished = target.with_name(f".{target.stem}.{os.getpid()}.unfinished")
        with unfinished.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)


def uncovered(files: list[HistoryFile]) -> Iterator[HistoryFile]:
    """Leaves out the files that have been merged into another and are about to be deleted."""
    reach: dict[int, int] = {}
    for file in sorted(files, key=lambda file: (file.first, -file.last)):
        if file.last > reach.get(file.writer, -1):
            reach[file.writer] = file.last
            yield file
