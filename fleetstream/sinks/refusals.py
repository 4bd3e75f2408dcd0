"""What a sink refused, as rejected rows."""

import logging

import msgspec
import pyarrow as pa

from fleetstream.live import outputs
from fleetstream.rules import schema
from fleetstream.sinks.contract import Refusal

_log = logging.getLogger(__name__)


def rejected_rows(refusals: list[Refusal], revision: int) -> pa.Table:
    if refusals:
        _log.warning(
            "%s refused a row, of %d refused: %s", refusals[0].sink, len(refusals), refusals[0].detail
        )
    rows, arrival = [], revision // outputs.WRITERS
    # A dead letter that is itself refused would go round for ever.
    for nth, refusal in enumerate(refusal for refusal in refusals if refusal.table != "rejected"):
        row, source = refusal.row.to_pylist()[0], f"{refusal.sink}:{refusal.table}"
        raw = msgspec.json.encode(row).decode()
        rows.append(
            (
                source,
                revision,
                outputs.REFUSED,
                raw,
                refusal.detail,
                row.get("vehicle_id"),
                None,
                nth,
                arrival,
            )
        )
    return schema.table_of(rows, outputs.REJECTED)
