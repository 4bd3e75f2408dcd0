"""The fences as one caller has them: those that it may see or change, by its own names."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import msgspec
from fastapi import Depends

from fleetstream.api.access import Caller, Forbidden, authenticated
from fleetstream.api.live_fleet import LiveFleet, Owners
from fleetstream.errors import UserError
from fleetstream.rules.fence import Fence
from fleetstream.rules.fence_names import PREFIX, full_id, own_name, owner_in
from fleetstream.rules.owners import owner_at
from fleetstream.sources.limits import ID_CHARACTERS


class _Terms(msgspec.Struct):
    vehicle_id: str | None = None
    owner_id: str | None = None


class _Head(msgspec.Struct):
    id: str
    properties: _Terms


class Stored(NamedTuple):
    id: str  # as the job has it
    feature: bytes  # with the caller's name for it
    is_changeable: bool


class _OwnFences:
    def __init__(
        self, caller: Annotated[Caller, Depends(authenticated)], fleet: LiveFleet, ownership: Owners
    ) -> None:
        self._owner, self._stored, self._ownership = caller.owner, fleet.fences, ownership

    def get(self, name: str) -> Stored | None:
        """An owner's own hides one of the same name that is for everyone."""
        ids = [name] if self._owner is None else [full_id(self._owner, name), name]
        return next(iter(self._visible(filter(None, self._stored.each(ids)))), None)

    def page(self, cursor: str | None, limit: int) -> tuple[list[Stored], str | None]:
        while True:
            features, cursor = self._stored.page(cursor, limit)
            # An owner's cursor is the id of a fence that it may see.
            if (visible := self._unhidden(self._visible(features))) or cursor is None:
                return visible, cursor and visible[-1].id

    def to_store(self, fences: Sequence[Fence]) -> list[Fence]:
        """With the ids and owners that the job is to have."""
        if self._owner is None:
            return [replace(fence, owner_id=owner_in(fence.id) or fence.owner_id) for fence in fences]
        owners = self._owners_now(fence.vehicle_id for fence in fences)
        for fence in fences:
            if (
                fence.owner_id not in (None, self._owner)
                or owners.get(fence.vehicle_id, self._owner) != self._owner
            ):
                raise _not_its_own(fence.id)
        ids = [self._id_for(fence, self._owner) for fence in fences]
        return [
            replace(
                fence,
                id=id_,
                owner_id=self._owner,
                name=fence.name or (fence.id if id_ != fence.id else None),
            )
            for fence, id_ in zip(fences, ids, strict=True)
        ]

    def to_delete(self, name: str) -> str:
        """One that is not there may be on its way, so there is always an id to tell the job."""
        if self._owner is None:
            return name
        if stored := self._to_change(name):
            return stored.id
        is_on_its_way = self._stored.is_claimed_by(name, self._owner) and not self._stored.get(name)
        return name if is_on_its_way else full_id(self._owner, name)

    def _to_change(self, name: str) -> Stored | None:
        if (stored := self.get(name)) and not stored.is_changeable:
            raise _not_its_own(name)
        return stored

    def _id_for(self, fence: Fence, owner: str) -> str:
        if stored := self._to_change(fence.id):
            return stored.id
        # Programs with a token for the whole fleet know a fence of one vehicle by its plain id.
        may_be_plain = fence.vehicle_id and not fence.id.startswith(PREFIX)
        if may_be_plain and not self._stored.get(fence.id) and self._stored.claim(fence.id, owner):
            return fence.id
        if (excess := len(fence_id := full_id(owner, fence.id)) - ID_CHARACTERS) > 0:
            raise UserError(f"the id {fence.id!r} is {excess} characters too long for a fence of this owner")
        return fence_id

    def _visible(self, features: Iterable[bytes]) -> list[Stored]:
        """A fence with no owner is that of its vehicle's owner, or everyone's to see if it has no vehicle."""
        heads = [(msgspec.json.decode(feature, type=_Head), feature) for feature in features]
        if self._owner is None:
            return [Stored(head.id, feature, True) for head, feature in heads]
        owners = self._owners_now(
            head.properties.vehicle_id for head, _ in heads if not head.properties.owner_id
        )
        visible = []
        for head, feature in heads:
            terms = head.properties
            is_own = (terms.owner_id or owners.get(terms.vehicle_id)) == self._owner
            if is_own or (terms.owner_id is None and terms.vehicle_id is None):
                visible.append(
                    Stored(head.id, _named(feature, head.id, own_name(head.id, self._owner)), is_own)
                )
        return visible

    def _unhidden(self, visible: list[Stored]) -> list[Stored]:
        if self._owner is None or not visible:
            return visible
        hiding = self._stored.each([full_id(self._owner, stored.id) for stored in visible])
        return [stored for stored, own in zip(visible, hiding, strict=True) if not own]

    def _owners_now(self, vehicle_ids: Iterable[str | None]) -> dict[str | None, str | None]:
        named, now_ms = (
            sorted({name for name in vehicle_ids if name is not None}),
            time.time_ns() // 1_000_000,
        )
        timelines = zip(named, self._ownership.timelines(named), strict=True)
        return {name: owner_at(timeline, now_ms) for name, timeline in timelines}


def _named(feature: bytes, fence_id: str, name: str) -> bytes:
    if name == fence_id:
        return feature
    members: dict[str, Any] = msgspec.json.decode(feature, type=dict[str, msgspec.Raw])
    return msgspec.json.encode(members | {"id": name})


def _not_its_own(name: str) -> Forbidden:
    return Forbidden(f"this token changes only the fences of its owner's vehicles: see {name!r}")


OwnFences = Annotated[_OwnFences, Depends()]
