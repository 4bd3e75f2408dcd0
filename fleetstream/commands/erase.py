"""Erases a vehicle, or a range of its time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fleetstream.clients.retry import Unavailable
from fleetstream.commands.configuration import load_live_settings
from fleetstream.errors import UserError
from fleetstream.locations.fleet import Fleet
from fleetstream.queries.ownership import Ownership
from fleetstream.settings.load import Settings
from fleetstream.sources.limits import ID_CHARACTERS
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.upkeep import ordering

_POLL_S = 0.5


def erasure_settings(config: Path | None, history: str | None, up_folder: Path | None) -> Settings:
    settings = load_live_settings(config, {"history.path": history})
    if settings.history.path or up_folder is None:
        return settings
    return load_live_settings(config, {"history.path": str(up_folder / "history")})


def order_erasure(settings: Settings, vehicle_id: str, start_ms: int | None, end_ms: int | None) -> str:
    """Returns its id, once it is durable."""
    if not 0 < len(vehicle_id) <= ID_CHARACTERS or vehicle_id != vehicle_id.encode(errors="replace").decode():
        raise UserError(f"a vehicle's id is text of 1 to {ID_CHARACTERS} characters")
    with _explained():
        order = ordering.erase(_ownership(settings), vehicle_id, start_ms, end_ms)
    assert order
    return order.id


def follow_erasure(settings: Settings, erasure_id: str, seconds: float) -> Iterator[tuple[str, ...]]:
    """What it waits for, each time that changes, for so long at most. Empty once it is done."""
    ledger, deadline, told = ordering.ledger_of(_ownership(settings)), time.monotonic() + seconds, None
    with _explained():
        if not ledger.erasure(erasure_id):
            raise UserError(f"there is no erasure {erasure_id!r}")
        while True:
            if (waiting := (ledger.progress(erasure_id) or ordering.NOT_BEGUN).waiting_for) != told:
                yield (told := waiting)
            if not waiting or time.monotonic() >= deadline:
                return
            time.sleep(_POLL_S)


def _ownership(settings: Settings) -> Ownership:
    if not (settings.history.path or settings.dynamodb.table_prefix or settings.redis.url):
        raise UserError("give --dir, --history, or the settings of the live job")
    if settings.history.path:  # in a mistyped folder, no job would ever find the order
        HistoryFolder(settings.history.path, settings.aws).check_format(create=False)
    return Ownership(settings, Fleet(settings))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        raise UserError(str(error)) from None
