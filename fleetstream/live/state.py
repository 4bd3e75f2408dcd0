"""How a bucket's state is stored: versioned bytes, in lists and under numbers."""

from collections.abc import Iterable
from functools import cache
from typing import Any, Protocol

import msgspec
import numpy as np
import pyarrow as pa

from fleetstream.errors import UserError
from fleetstream.rules.arrays import Column, Records
from fleetstream.rules.carry import Carry
from fleetstream.rules.engine import Rules
from fleetstream.rules.fence_events import Visit

FORMAT_VERSION = 2
_CODEC = pa.Codec("zstd", -1)


class Store(Protocol):
    """Flink's keyed state, as far as a bucket needs it."""

    def append(self, name: str, entry: bytes) -> None: ...

    def entries(self, name: str) -> Iterable[bytes]: ...

    def clear(self, name: str) -> None: ...

    def put_page(self, number: int, page: bytes) -> None: ...

    def page(self, number: int) -> bytes | None: ...

    def delete_page(self, number: int) -> None: ...


def encode(value: object) -> bytes:
    """Compressed here, since each byte of state is copied several times on its way through the JVM."""
    plain = msgspec.msgpack.encode(value)
    return msgspec.msgpack.encode((FORMAT_VERSION, (len(plain), _CODEC.compress(plain, asbytes=True))))


def decode(entry: bytes) -> Any:
    version, value = msgspec.msgpack.decode(entry)
    if version > FORMAT_VERSION:
        raise UserError(
            f"the job's state has format {version}, and this fleetstream reads up to {FORMAT_VERSION}"
        )
    size, compressed = value
    return msgspec.msgpack.decode(_CODEC.decompress(compressed, size))


def records_to_plain(records: Records) -> list[Any]:
    return [_layout(records.dtype), records.tobytes()]


def records_from_plain(plain: list[Any], dtype: np.dtype[Any]) -> Records:
    """Fields are matched by name, so a metric can be added or dropped between runs."""
    if [tuple(field) for field in plain[0]] == _layout(dtype):
        return np.frombuffer(bytearray(plain[1]), dtype)
    stored: Records = np.frombuffer(plain[1], [tuple(field) for field in plain[0]])
    records: Records = np.zeros(len(stored), dtype)
    for name in dtype.names or ():
        if name in (stored.dtype.names or ()):
            records[name] = stored[name]
        elif dtype[name].kind == "f":
            records[name] = np.nan
    return records


def carry_to_plain(carry: Carry) -> dict[str, Any]:
    return {
        name: records_to_plain(column) if column.dtype.names else column.tolist()
        for name, column in carry.columns().items()
    }


def carry_from_plain(plain: dict[str, Any], rules: Rules) -> Carry:
    columns: dict[str, Column] = rules.start(plain["vehicle_ids"]).columns()
    for name, column in columns.items():
        if column.dtype.names:
            columns[name] = records_from_plain(plain[name], column.dtype)
    for row, visits in enumerate(plain["visits"]):
        if visits:
            columns["visits"][row] = tuple(Visit(*visit) for visit in visits)
    return Carry(**columns)


@cache
def _layout(dtype: np.dtype[Any]) -> Any:
    return dtype.descr
