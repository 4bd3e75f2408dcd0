"""The scheduler. docs/scheduler.md explains each setting."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, SecretStr, model_validator

from fleetstream.rules.durations import Duration
from fleetstream.rules.settings import Section

GRPC_PORT = 50051


def seconds(duration: timedelta) -> int:
    return round(duration.total_seconds())


def _at_least_a_second(duration: timedelta) -> timedelta:
    if duration < timedelta(seconds=1):
        raise ValueError("it must be at least 1s")
    return duration


Lasting = Annotated[Duration, AfterValidator(_at_least_a_second)]


class TaskStreamSettings(Section):
    broker: Literal["redis", "kafka", "kinesis"] = "redis"
    # Topics or streams. Those in Redis have fixed names.
    requests: str = "scheduler-requests"
    results: str = "scheduler-results"
    dead_letters: str = "scheduler-dead-letters"


class SchedulerSettings(Section):
    database_url: SecretStr | None = None
    network_file: Path | None = None
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    stream: TaskStreamSettings = TaskStreamSettings()

    loading: Lasting = timedelta(seconds=60)
    unloading: Lasting = timedelta(seconds=60)
    pad_change: Duration = timedelta(minutes=2)
    leg_overhead: Duration = timedelta(seconds=20)
    speed_mps: PositiveFloat = 10
    altitude_m: NonNegativeFloat = 120
    separation_m: NonNegativeFloat = 50
    zone_margin_m: float = Field(default=50, ge=1)

    notice: Duration = timedelta(minutes=3)
    max_window: Lasting = timedelta(minutes=720)
    max_offers: int = Field(default=20, ge=1)

    keep_alive: Lasting = timedelta(minutes=60)
    keep_keys: Lasting = timedelta(hours=24)
    lease: Duration = timedelta(seconds=10)

    follow_fleet: bool = False  # `up` sets it
    late_after: Duration = timedelta(minutes=2)
    watch_before: Duration = timedelta(minutes=15)
    watch_after: Lasting = timedelta(hours=2)

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise ValueError("tls_certificate and tls_key go together")
        return self
