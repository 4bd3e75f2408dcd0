"""Who may call the service, and what they may do."""

import hashlib
import re
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, get_args

import jwt
from fastapi import Depends, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.dependencies.models import Dependant
from fastapi.security import APIKeyHeader, HTTPAuthorizationCredentials, HTTPBearer

from fleetstream.clients.retry import Unavailable
from fleetstream.settings.api import ApiSettings, Scope

_ALL_SCOPES: frozenset[Scope] = frozenset(get_args(Scope))
_BY_SECRET = ["HS256", "HS384", "HS512"]
_BY_PUBLIC_KEY = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
_CLOCK_SKEW_S = 10
_UTF8_TEXT = re.compile(r"[^\ud800-\udfff]+")


class Unauthenticated(Exception):
    """There is no token, or it proves nothing."""

    def __init__(self, message: str, challenge: str = "Bearer") -> None:
        super().__init__(message)
        self.challenge = challenge


class Forbidden(Exception):
    """The token is good, but not for this."""


@dataclass(frozen=True)
class Caller:
    scopes: frozenset[Scope]
    owner: str | None = None  # set if the token is limited to that owner's vehicles
    subject: str | None = None  # a JWT's `sub`
    expires_s: int | None = field(default=None, compare=False)  # a JWT's `exp`
    vehicle: str | None = None  # set if the key may send only that vehicle's fixes
    is_fleet_wide: bool = False  # marked so, rather than only lacking an owner

    def require(self, scope: Scope) -> None:
        """`admin` includes the other scopes."""
        if self.scopes.isdisjoint({scope, "admin"}):
            raise Forbidden(f"this needs the scope {scope}, which the token does not have")

    def may_see(self, owner: str | None) -> bool:
        return self.owner is None or self.owner == owner


class Access:
    def __init__(self, settings: ApiSettings, key: str | None) -> None:
        """`key` may do everything."""
        self._settings = settings
        # Keys are found by their hash, so the time that a look-up takes says nothing about them.
        self._keys = {
            _hashed(k.key.get_secret_value()): Caller(
                k.scopes, k.owner, vehicle=k.vehicle, is_fleet_wide=k.fleet_wide
            )
            for k in settings.keys
        }
        if key:
            self._keys.setdefault(_hashed(key), Caller(_ALL_SCOPES, is_fleet_wide=True))
        self._jwks = jwt.PyJWKClient(settings.jwks_url, timeout=5) if settings.jwks_url else None

    @property
    def may_block(self) -> bool:
        return self._jwks is not None

    def authenticate(self, token: str) -> Caller:
        """Takes an API key or a JWT. Raises Unauthenticated, or Unavailable if the JWKS cannot be had."""
        caller = self._identify(token)
        if self._settings.require_owner and not (caller.owner or caller.vehicle or caller.is_fleet_wide):
            raise Unauthenticated(
                "the token names no owner and is not marked fleet_wide: see api.require_owner"
            )
        return caller

    def _identify(self, token: str) -> Caller:
        if not token:
            raise Unauthenticated("send an API key or a JWT as `Authorization: Bearer ...` or in `X-API-Key`")
        if caller := self._keys.get(_hashed(token)):
            return caller
        if token.count(".") != 2 or not token.isascii():
            raise Unauthenticated("the API key is not known")
        try:
            return self._caller(self._claims(token))
        except (jwt.PyJWTError, RecursionError) as error:
            raise Unauthenticated(f"the JWT is refused: {error}") from None

    def _claims(self, token: str) -> dict[str, Any]:
        settings, algorithm = self._settings, jwt.get_unverified_header(token).get("alg")
        key: str | jwt.PyJWK
        if settings.jwt_secret and algorithm in _BY_SECRET:
            key, algorithms = settings.jwt_secret.get_secret_value(), _BY_SECRET
        elif self._jwks and algorithm in _BY_PUBLIC_KEY:
            key, algorithms = _signing_key(self._jwks, token), _BY_PUBLIC_KEY
        else:
            raise jwt.InvalidAlgorithmError("no api.jwt_secret or api.jwks_url is set for its algorithm")
        return jwt.decode(
            token,
            key,
            algorithms,
            options={"require": ["exp"], "verify_aud": settings.jwt_audience is not None},
            audience=settings.jwt_audience,
            issuer=settings.jwt_issuer,
            leeway=_CLOCK_SKEW_S,
        )

    def _caller(self, claims: dict[str, Any]) -> Caller:
        granted = claims.get("scope", claims.get("scp", ""))
        granted = granted.split() if isinstance(granted, str) else granted
        if not isinstance(granted, list):
            raise jwt.InvalidTokenError("its scope is neither text nor a list")
        name, owner = self._settings.jwt_owner_claim, None
        if (name := name if name in claims else "owner_id") in claims:
            # A blank owner must not pass for no limit at all.
            owner = str(claims[name])
            if type(claims[name]) not in (str, int) or not _UTF8_TEXT.fullmatch(owner):
                raise jwt.InvalidTokenError(f"its claim {name} is not an owner's id")
        scopes = frozenset(scope for scope in _ALL_SCOPES if scope in granted)
        return Caller(
            scopes,
            owner,
            claims.get("sub"),
            int(claims["exp"]),
            is_fleet_wide=claims.get("fleet_wide") is True,
        )


def _hashed(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="surrogatepass")).digest()


def _signing_key(jwks: jwt.PyJWKClient, token: str) -> jwt.PyJWK:
    try:
        jwks.get_signing_keys()
    except (jwt.PyJWTError, ValueError, OSError) as error:
        raise Unavailable(f"cannot get the keys at api.jwks_url: {error}") from None
    return jwks.get_signing_key_from_jwt(token)


def token_in_headers(request: Request) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return (token.strip() if scheme.lower() == "bearer" else "") or request.headers.get("X-API-Key", "")


async def caller_of(request: Request) -> Caller:
    if not hasattr(request.state, "caller"):
        access: Access = request.app.state.access
        token = getattr(request.state, "token", None) or token_in_headers(request)
        request.state.caller = (
            await run_in_threadpool(access.authenticate, token)
            if access.may_block
            else access.authenticate(token)
        )
    caller: Caller = request.state.caller
    return caller


async def authenticated(
    request: Request,
    # These two are here for /docs, which offers a field for each.
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))],
    header: Annotated[str | None, Depends(APIKeyHeader(name="X-API-Key", auto_error=False))],
) -> Caller:
    return await caller_of(request)


_SCOPE_OF: dict[object, Scope] = {}


def _with_scope(scope: Scope) -> Callable[[Caller], Awaitable[Caller]]:
    async def check(caller: Annotated[Caller, Depends(authenticated)]) -> Caller:
        caller.require(scope)
        return caller

    _SCOPE_OF[check] = scope
    return check


def scopes_needed(dependant: Dependant) -> Iterator[Scope]:
    for dependency in dependant.dependencies:
        if dependency.call in _SCOPE_OF:
            yield _SCOPE_OF[dependency.call]
        yield from scopes_needed(dependency)


Reader = Annotated[Caller, Depends(_with_scope("read"))]
Ingester = Annotated[Caller, Depends(_with_scope("ingest"))]
Admin = Annotated[Caller, Depends(_with_scope("admin"))]
