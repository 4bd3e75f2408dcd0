"""A fence at each end of every plan. The database says which are due, so a crash loses none."""

from collections.abc import Callable

import msgspec
from sqlalchemy import bindparam, select

from fleetstream.scheduler.planning.network import Network
from fleetstream.scheduler.planning.plans import Plan, PlanStatus, iso
from fleetstream.scheduler.storage.plans import read_plans
from fleetstream.scheduler.storage.store import Store
from fleetstream.scheduler.storage.tables import plans
from fleetstream.settings.scheduler import seconds
from fleetstream.sources.fences.messages import delete_message
from fleetstream.stores.redis.scheduler import FENCE_PREFIX

ChangeFences = Callable[[list[bytes]], object]
ORIGIN, TARGET = "origin", "target"
_PURPOSES = {
    (False, ORIGIN): "pick-up",
    (False, TARGET): "drop-off",
    (True, ORIGIN): "start of an empty leg",
    (True, TARGET): "end of an empty leg",
}
_BATCH = 500
_LINGER_S = 3600  # an expired fence stays this long, for fixes that are on their way
_SENT = (
    plans.update()
    .where(plans.c.id == bindparam("plan_id"), plans.c.status == bindparam("as_sent"))
    .values(fences_due_s=bindparam("due"))
)


def fence_id(plan_id: str, end: str) -> str:
    return f"{FENCE_PREFIX}{plan_id}::{end}"


def send_fences(store: Store, change_fences: ChangeFences) -> bool:
    """Whether there were any to send."""
    now, settings = store.now(), store.settings
    with store.connection() as connection:
        waiting = select(plans.c.id).where(plans.c.fences_due_s <= now).limit(_BATCH)
        due = read_plans(connection, plans.c.id.in_(waiting))
    if not due:
        return False
    network, messages, sent = store.network(), [], []
    for plan in due:
        valid = plan.start_s - seconds(settings.watch_before), plan.end_s + seconds(settings.watch_after)
        is_over = (
            plan.status is PlanStatus.CANCELLED or valid[1] + _LINGER_S <= now or not _is_in(network, plan)
        )
        if is_over:
            messages += [delete_message(fence_id(plan.id, end)) for end in (ORIGIN, TARGET)]
        else:
            messages += [_fence(network, plan, end, *valid) for end in (ORIGIN, TARGET)]
        next_due = None if is_over else valid[1] + _LINGER_S
        sent.append({"plan_id": plan.id, "as_sent": plan.status.value, "due": next_due})
    change_fences(messages)
    with store.writing() as transaction:
        transaction.connection.execute(_SENT, sent)
    return True


def _is_in(network: Network, plan: Plan) -> bool:
    return plan.vehicle_id in network.vehicles and network.vertiports.keys() >= {
        plan.origin_id,
        plan.target_id,
    }


def _fence(network: Network, plan: Plan, end: str, since: int, until: int) -> bytes:
    place = network.vertiports[plan.origin_id if end == ORIGIN else plan.target_id]
    properties = {
        "radius": place.radius_m,
        "vehicle_id": network.vehicles[plan.vehicle_id].name,
        "valid_from": iso(since),
        "valid_until": iso(until),
        "dwell_s": 0,
        "name": f"{place.name} ({_PURPOSES[plan.deadhead, end]})",
    }
    geometry = {"type": "Point", "coordinates": [place.lon, place.lat]}
    feature = {
        "type": "Feature",
        "id": fence_id(plan.id, end),
        "geometry": geometry,
        "properties": properties,
    }
    return msgspec.json.encode(feature)
