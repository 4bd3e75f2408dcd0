"""Gives one sink, from the history, the rows that it missed or refused."""

from collections import Counter

from fleetstream.clients.retry import Unavailable, giving_up_after
from fleetstream.errors import UserError
from fleetstream.live.erased import Erased
from fleetstream.live.outputs import WRITERS
from fleetstream.settings.load import Settings
from fleetstream.sinks.configured import row_sinks
from fleetstream.stores.history.folder import HistoryFolder
from fleetstream.stores.history.reader import written_since
from fleetstream.stores.ledger.ledger import orders_now

_PATIENCE_S, _ROWS_AT_ONCE = 60, 10_000


def resend_rows(settings: Settings, sink_name: str, since_ms: int) -> Counter[str]:
    """Each row that was written from then on, as it now stands. Counts those `sent` and `refused`."""
    sinks = {sink.name.casefold(): sink for sink in row_sinks(settings)}
    if not (sink := sinks.get(sink_name.casefold())):
        names = ", ".join(repr(sink.name) for sink in sinks.values()) or "none"
        raise UserError(f"there is no sink {sink_name!r} that takes rows; the settings have {names}")
    if not settings.history.path:
        raise UserError("the rows come from the history: give --history, or set history.path")
    folder, counts = HistoryFolder(settings.history.path, settings.aws), Counter[str]()
    folder.check_format(create=False)
    erased = Erased(orders_now(settings))  # the job may not have got to them yet
    sink.prepare()
    for table in sink.tables:
        for written in written_since(folder, table, since_ms * WRITERS):
            rows = erased.without_whole(table, written)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                part = rows.slice(start, _ROWS_AT_ONCE).combine_chunks()
                try:
                    with giving_up_after(_PATIENCE_S):
                        refused = len(sink.write({table: part}))
                except Unavailable as cause:
                    raise UserError(f"stopped after {counts['sent']:,} rows; run it again. {cause}") from None
                counts.update(sent=len(part) - refused, refused=refused)
    return counts
