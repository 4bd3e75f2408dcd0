"""Each owner has its own names for fences. The job, and a token for the whole fleet, see a prefix."""

from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.compute as pc

PREFIX = "owner::"


def full_id(owner: str, own_name: str) -> str:
    return f"{PREFIX}{quote(owner, safe='')}::{own_name}"


def owner_in(fence_id: str) -> str | None:
    owner, is_full, _ = fence_id.removeprefix(PREFIX).partition("::")
    return unquote(owner) if is_full and owner and fence_id.startswith(full_id(unquote(owner), "")) else None


def own_name(fence_id: str, owner: str | None) -> str:
    return fence_id if owner is None else fence_id.removeprefix(full_id(owner, ""))


def with_own_names(rows: pa.Table) -> pa.Table:
    """For rows that go only to the owners of their fences."""
    if "fence_id" not in rows.column_names:
        return rows
    names = pc.replace_substring_regex(rows["fence_id"], f"^{PREFIX}[^:]+::", "", max_replacements=1)
    return rows.set_column(rows.schema.get_field_index("fence_id"), "fence_id", names)
