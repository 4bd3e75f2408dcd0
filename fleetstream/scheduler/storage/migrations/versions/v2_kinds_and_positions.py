"""A pad's kind, and the vehicles' positions."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Text

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("scheduler_pads", Column("kind", Text))
    op.create_table(
        "scheduler_positions",
        Column("vehicle_id", Text, primary_key=True),
        *(Column(name, BigInteger, nullable=False) for name in ("time_ms", "revision")),
        *(Column(name, Double, nullable=False) for name in ("lat", "lon")),
    )
    op.create_index("ix_scheduler_positions_revision", "scheduler_positions", ["revision"])
    # The fences that stand have no names yet, so they are set again.
    op.execute("UPDATE scheduler_plans SET fences_due_s = 0 WHERE fences_due_s IS NOT NULL")
