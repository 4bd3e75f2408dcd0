"""RAW: a vehicle's position as the flat JSON that clients of the live stores read."""

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from fleetstream.encoding.json_columns import flat, json_objects, listed, millis

_OPTIONAL = (
    "speed_kmh",
    "ignition",
    "heading",
    "accuracy_m",
    "driver_id",
    "owner_id",
    "tags",
    "state",
    "span_id",
)
_OURS = frozenset(("status", "driverId", "timestamp", "latitude", "longitude", *_OPTIONAL))
_MAY_CLASH = f'"(?:{"|".join(sorted(_OURS))})"\\s*:'

# Values stay as they were written, so that no number is rounded.
read_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def raw_json(positions: pa.Table) -> pa.Array:
    """The first five members are always there, in this order: Redis's script finds them without parsing."""
    members = [
        ("status", positions["status"]),
        ("driverId", positions["vehicle_id"]),
        ("timestamp", millis(positions["time"])),
        ("latitude", positions["lat"]),
        ("longitude", positions["lon"]),
        *((name, positions[name]) for name in _OPTIONAL),
    ]
    return json_objects(members, nulls=False, rest=_as_members(flat(positions["attributes"])))


def _as_members(attributes: pa.Array) -> pa.Array | str:
    """Without those that have the name of one of our fields."""
    if attributes.null_count == len(attributes):
        return ""
    suspect = pc.match_substring_regex(attributes, _MAY_CLASH).fill_null(False)
    if suspect.true_count:
        cleaned = [
            msgspec.json.encode({k: v for k, v in read_members(text).items() if k not in _OURS})
            for text in listed(attributes.filter(suspect))
        ]
        attributes = pc.replace_with_mask(attributes, suspect, pa.array(cleaned, pa.string()))
    members = pc.binary_replace_slice(pc.binary_replace_slice(attributes, -1, 2**31, ""), 0, 1, ",")
    return pc.if_else(pc.greater(pc.binary_length(members), 1), members, None).fill_null("")
