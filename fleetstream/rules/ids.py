"""Ids that are the same on every run. Each is the UUIDv5 of a name."""

import hashlib
import uuid
from collections.abc import Iterable
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

NAMESPACE = uuid.uuid5(uuid.NAMESPACE_OID, "fleetstream")
_PREFIX = NAMESPACE.bytes
_VARIANT = dict(zip("0123456789abcdef", "89ab" * 4, strict=True))
_DIGIT_PLACES = np.setdiff1d(np.arange(36), [8, 13, 18, 23])


def span_ids(vehicle_ids: Iterable[str], starts_ms: Iterable[int]) -> NDArray[np.bytes_]:
    return _uuids(f"span/{start}/{vehicle}" for vehicle, start in zip(vehicle_ids, starts_ms, strict=True))


def visit_ids(
    vehicle_ids: Iterable[str], fence_ids: Iterable[str], starts_ms: Iterable[int]
) -> NDArray[np.bytes_]:
    return event_ids(repeat("visit"), vehicle_ids, starts_ms, fence_ids)


def event_id(kind: str, vehicle_id: str, time_ms: int, subject: str = "") -> str:
    name = _event_name(kind, vehicle_id, time_ms, subject)
    h = hashlib.sha1(_PREFIX + name.encode(), usedforsecurity=False).hexdigest()
    return f"{h[:8]}-{h[8:12]}-5{h[13:16]}-{_VARIANT[h[16]]}{h[17:20]}-{h[20:32]}"


def event_ids(
    kinds: Iterable[str], vehicle_ids: Iterable[str], times_ms: Iterable[int], subjects: Iterable[str]
) -> NDArray[np.bytes_]:
    """`event_id` for many, in half the time."""
    return _uuids(map(_event_name, kinds, vehicle_ids, times_ms, subjects))


def _event_name(kind: str, vehicle_id: str, time_ms: int, subject: str) -> str:
    # The length keeps two ids apart whatever characters they hold.
    return f"{kind}/{time_ms}/{len(subject)}/{subject}/{vehicle_id}"


def _uuids(names: Iterable[str]) -> NDArray[np.bytes_]:
    digests = b"".join([hashlib.sha1(_PREFIX + n.encode(), usedforsecurity=False).digest() for n in names])
    octets = np.frombuffer(digests, np.uint8).reshape(-1, 20)[:, :16].copy()
    octets[:, 6] = octets[:, 6] & 0x0F | 0x50  # the version
    octets[:, 8] = octets[:, 8] & 0x3F | 0x80  # and the variant
    text = np.full((len(octets), 36), ord("-"), np.uint8)
    text[:, _DIGIT_PLACES] = np.frombuffer(octets.tobytes().hex().encode(), np.uint8).reshape(-1, 32)
    return text.view("S36")[:, 0]
