"""Who may call the service. docs/api.md explains each setting."""

from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from fleetstream.rules.settings import Section

Scope = Literal["read", "ingest", "admin"]


class ApiKey(Section):
    key: SecretStr = Field(min_length=16)
    scopes: frozenset[Scope] = Field(min_length=1)
    owner: str | None = Field(default=None, min_length=1)
    fleet_wide: bool = False
    vehicle: str | None = Field(default=None, min_length=1, max_length=256, pattern=r"^\S(.*\S)?$")

    @model_validator(mode="after")
    def _a_vehicle_only_sends(self) -> Self:
        if self.vehicle and self.scopes != {"ingest"}:
            raise ValueError('a key for one vehicle must have scopes = ["ingest"]')
        if self.fleet_wide and (self.owner or self.vehicle):
            raise ValueError("a key that is fleet_wide has no owner and no vehicle")
        return self


class ApiSettings(Section):
    keys: tuple[ApiKey, ...] = ()
    ingest_requests_per_s: float = Field(default=500, ge=0.1)
    jwt_secret: SecretStr | None = Field(default=None, min_length=32)
    jwks_url: str | None = Field(default=None, pattern=r"^https?://")
    jwt_issuer: str | None = None
    jwt_audience: str | None = None
    jwt_owner_claim: str = "owner"
    require_owner: bool = False
    tile_url: str | None = Field(default=None, pattern=r"^https?://[\w.{}:-]+/\S*$")
    tile_credit: str = ""
    geocoder_url: SecretStr | None = None
    geocoder_requests_per_s: float = Field(default=1, ge=0.01)

    @model_validator(mode="after")
    def _keys_differ(self) -> Self:
        if len({entry.key for entry in self.keys}) < len(self.keys):
            raise ValueError("the same key is listed twice")
        return self
