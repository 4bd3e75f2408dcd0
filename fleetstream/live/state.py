"""How a bucket's state is stored: versioned bytes, in lists and under keys."""

from collections.abc import Iterable
from datetime import timedelta
from functools import cache
from typing import Any, Protocol

import msgspec
import numpy as np
import pyarrow as pa

from fleetstream.errors import UserError
from fleetstream.live.upgrade import upgrade_rule_state
from fleetstream.rules.arrays import Column, Records
from fleetstream.rules.engine import Rules
from fleetstream.rules.fence_events import Visit
from fleetstream.rules.rule_state import RuleState
from fleetstream.rules.settings import RuleSettings

FORMAT_VERSION = 5
_CODEC = pa.Codec("zstd", -1)


class Store(Protocol):
    """Flink's keyed state, as far as a bucket needs it."""

    def append(self, name: str, entry: bytes) -> None: ...

    def entries(self, name: str) -> Iterable[bytes]: ...

    def clear(self, name: str) -> None: ...

    def put_page(self, number: int, page: bytes) -> None: ...

    def page(self, number: int) -> bytes | None: ...

    def delete_page(self, number: int) -> None: ...

    def put_batch(self, key: str, batch: bytes) -> None: ...

    def batch(self, key: str) -> bytes | None: ...

    def delete_batch(self, key: str) -> None: ...


def encode(value: object) -> bytes:
    """Compressed here, since each byte of state is copied several times on its way through the JVM."""
    plain = msgspec.msgpack.encode(value)
    return msgspec.msgpack.encode((FORMAT_VERSION, (len(plain), memoryview(_CODEC.compress(plain)))))


def decode(entry: bytes) -> Any:
    version, value = msgspec.msgpack.decode(entry)
    if version > FORMAT_VERSION:
        raise UserError(
            f"the job's state has format {version}, and this fleetstream reads up to {FORMAT_VERSION}"
        )
    size, compressed = value
    return msgspec.msgpack.decode(_CODEC.decompress(compressed, size))


def records_to_plain(records: Records) -> list[Any]:
    """It shares their memory, so they must not change afterwards."""
    return [_layout(records.dtype), records.view(np.uint8).data]


def records_from_plain(plain: list[Any], blanks: Records) -> Records:
    """Fields are matched by name, so one can be added or dropped between runs. A new one stays blank."""
    if [tuple(field) for field in plain[0]] == _layout(blanks.dtype):
        return np.frombuffer(bytearray(plain[1]), blanks.dtype)
    stored = _as_stored(plain)
    for name in set(blanks.dtype.names or ()) & set(stored.dtype.names or ()):
        blanks[name] = stored[name]
    return blanks


def rule_state_to_plain(rule_state: RuleState) -> dict[str, Any]:
    return {
        name: records_to_plain(column) if column.dtype.names else column.tolist()
        for name, column in rule_state.columns().items()
    }


def rule_state_from_plain(plain: dict[str, Any], rules: Rules) -> RuleState:
    columns: dict[str, Column] = rules.start(plain["vehicle_ids"]).columns()
    for name in columns["minute"].dtype.names or ():
        if name.startswith("value:"):  # of a metric that is new, the open minute's value is unknown
            columns["minute"][name] = np.nan
    for name, column in columns.items():
        if column.dtype.names and name in plain:
            columns[name] = records_from_plain(plain[name], column)
    columns["driver"][:], columns["owner"][:] = plain.get("driver"), plain.get("owner")
    for row, tenures in enumerate(plain.get("tenures", ())):
        if tenures:
            columns["tenures"][row] = list(map(tuple, tenures))
    for row, visits in enumerate(plain["visits"]):
        if visits:
            columns["visits"][row] = tuple(Visit(*visit) for visit in visits)
    rule_state = RuleState(**columns)
    if is_of_old_rules(plain):
        upgrade_rule_state(rule_state, _as_stored(plain["last_fix"])["ignition"], rules.settings)
    return rule_state


def settings_to_plain(settings: RuleSettings) -> dict[str, Any]:
    return {name: v.total_seconds() if isinstance(v, timedelta) else v for name, v in settings}


def settings_from_plain(plain: dict[str, Any]) -> RuleSettings:
    """One that has been added since has its default."""
    values = {
        name: timedelta(seconds=plain[name]) if isinstance(default, timedelta) else plain[name]
        for name, default in RuleSettings()
        if name in plain
    }
    return RuleSettings.model_validate(values)


def is_of_old_rules(plain: dict[str, Any]) -> bool:
    return "place" not in plain


def lacks_owners(plain: dict[str, Any]) -> bool:
    """As before format 4."""
    return "owner" not in plain


def _as_stored(plain: list[Any]) -> Records:
    return np.frombuffer(plain[1], [tuple(field) for field in plain[0]])


@cache
def _layout(dtype: np.dtype[Any]) -> Any:
    return dtype.descr
