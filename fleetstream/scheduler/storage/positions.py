"""Each vehicle's last position. It is here so that every scheduler, and every change, sees the same."""

from collections.abc import Collection, Mapping

from sqlalchemy import Connection, bindparam, select

from fleetstream.scheduler.planning.schedule import Position
from fleetstream.scheduler.storage.database import insert
from fleetstream.scheduler.storage.tables import positions

_NEWER = select(*(positions.c[name] for name in ("vehicle_id", *Position._fields))).where(
    positions.c.revision > bindparam("after")
)
_FORGET = positions.delete().where(positions.c.vehicle_id == bindparam("vehicle"))


def read_positions(connection: Connection, after_revision: int) -> dict[str, Position]:
    rows = connection.execute(_NEWER, {"after": after_revision})
    return {vehicle_id: Position(*position) for vehicle_id, *position in rows}


def write_positions(connection: Connection, moved: Mapping[str, Position], revision: int) -> None:
    if moved:
        statement = insert(connection.dialect.name, positions)
        changes = {name: statement.excluded[name] for name in (*Position._fields, "revision")}
        rows = [{"vehicle_id": name, "revision": revision, **at._asdict()} for name, at in moved.items()]
        connection.execute(statement.on_conflict_do_update(index_elements=["vehicle_id"], set_=changes), rows)


def forget_positions(connection: Connection, vehicle_ids: Collection[str]) -> None:
    if vehicle_ids:
        connection.execute(_FORGET, [{"vehicle": vehicle_id} for vehicle_id in vehicle_ids])
