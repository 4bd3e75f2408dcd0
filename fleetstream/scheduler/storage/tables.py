"""The tables as the newest migration leaves them."""

from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKey, Index, MetaData, Table, Text

metadata = MetaData()

# One row. Every change starts by counting it up, which also makes the changes take turns.
revisions = Table(
    "scheduler_revisions",
    metadata,
    Column("latest", BigInteger, nullable=False),
    Column("network", BigInteger, nullable=False),
)
vertiports = Table(
    "scheduler_vertiports",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("lat", Double, nullable=False),
    Column("lon", Double, nullable=False),
    Column("radius_m", Double, nullable=False),
)
pads = Table(
    "scheduler_pads",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("vertiport_id", Text, ForeignKey("scheduler_vertiports.id"), nullable=False),
    Column("calendar", Text),
    Column("kind", Text),
)
vehicles = Table(
    "scheduler_vehicles",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("hangar_id", Text, ForeignKey("scheduler_vertiports.id"), nullable=False),
    Column("bay_id", Text, ForeignKey("scheduler_pads.id")),
    Column("calendar", Text),
    Column("seats", BigInteger, nullable=False),
    Column("payload_g", BigInteger, nullable=False),
    Column("speed_mps", Double),
    Column("airborne", Boolean, nullable=False),
)
zones = Table(
    "scheduler_zones",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("shape", Text, nullable=False),  # WKT
    Column("from_s", BigInteger, nullable=False),
    Column("until_s", BigInteger, nullable=False),
)
itineraries = Table(
    "scheduler_itineraries",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user_id", Text),
    Column("status", Text, nullable=False),
    Column("persons", BigInteger),
    Column("weight_g", BigInteger),
    Column("replaced_by", Text),
)
# Plans outlive the network that they were made in, so they have no foreign keys to it.
plans = Table(
    "scheduler_plans",
    metadata,
    Column("id", Text, primary_key=True),
    Column("itinerary_id", Text, nullable=False, index=True),
    *(
        Column(name, Text, nullable=False)
        for name in ("vehicle_id", "origin_id", "origin_pad_id", "target_id", "target_pad_id")
    ),
    *(Column(name, BigInteger, nullable=False) for name in ("start_s", "departure_s", "arrival_s", "end_s")),
    Column("path", Text, nullable=False),  # JSON
    Column("deadhead", Boolean, nullable=False),
    Column("status", Text, nullable=False),
    Column("priority", Text, nullable=False),
    Column("departed_ms", BigInteger),
    Column("arrived_ms", BigInteger),
    Column("remarks", Text, nullable=False),  # JSON
    Column("revision", BigInteger, nullable=False, index=True),
    Column("fences_due_s", BigInteger, index=True),  # when its fences are next to be set or deleted
    Index("ix_scheduler_plans_vehicle", "vehicle_id", "end_s"),
)
# Written with the change that a task makes, so that a task which comes again is not done again.
outcomes = Table(
    "scheduler_outcomes",
    metadata,
    Column("task_uid", Text, primary_key=True),
    Column("rationale", Text),
    Column("result", Text),
    Column("detail", Text),
)
positions = Table(
    "scheduler_positions",
    metadata,
    Column("vehicle_id", Text, primary_key=True),
    Column("time_ms", BigInteger, nullable=False),
    *(Column(name, Double, nullable=False) for name in ("lat", "lon")),
    Column("revision", BigInteger, nullable=False, index=True),
)
sightings = Table(
    "scheduler_sightings",
    metadata,
    Column("event_id", Text, primary_key=True),
    Column("plan_id", Text, nullable=False, index=True),
    Column("time_ms", BigInteger, nullable=False),
    *(Column(name, Boolean, nullable=False) for name in ("at_target", "entered", "initial", "retracted")),
    Column("revision", BigInteger, nullable=False),
)
