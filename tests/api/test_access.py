import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from fastapi import APIRouter
from fastapi.testclient import TestClient

from fleetstream.api.access import Admin, Ingester, Reader
from fleetstream.api.app import create_app
from fleetstream.api.location_routes import location_routes
from fleetstream.commands.doctor import findings
from fleetstream.settings.load import Settings
from fleetstream.sources import limits
from testbed.http import HttpServer

SECRET = "a-secret-that-is-long-enough-for-any-of-the-hashes-that-jwts-may-use"
SCOPES = ["read", "ingest", "admin"]
KEYS = [{"key": f"a-key-with-the-scope-{scope}", "scopes": [scope]} for scope in SCOPES]
LOCATIONS = "/api/geotracking/driver-location"


def client_of(**api):
    router = APIRouter()
    for scope, kind in zip(SCOPES, (Reader, Ingester, Admin), strict=True):

        @router.get(f"/{scope}")
        def owner(caller: kind):
            return caller.owner

    return TestClient(create_app(Settings(api=api), "master", lambda: True, [router, location_routes()]))


def token(key=SECRET, algorithm="HS256", kid=None, **claims):
    claims = {"exp": time.time() + 600, "scope": "read"} | claims
    given = {name: value for name, value in claims.items() if value is not ...}
    return jwt.encode(given, key, algorithm, headers=kid and {"kid": kid})


def ask(client, bearer, scope="read"):
    return client.get(f"/{scope}", headers={"Authorization": f"Bearer {bearer}"})


def allowed(client, bearer):
    statuses = {scope: ask(client, bearer, scope).status_code for scope in SCOPES}
    assert set(statuses.values()) <= {200, 403}
    return [scope for scope, status in statuses.items() if status == 200]


def test_a_key_has_its_scopes_and_admin_has_all():
    client = client_of(keys=KEYS)
    keys = [*(entry["key"] for entry in KEYS), "master"]
    assert [allowed(client, key) for key in keys] == [["read"], ["ingest"], SCOPES, SCOPES]
    assert "scope ingest" in ask(client, keys[0], "ingest").json()["message"]


def test_a_jwt_is_limited_by_either_claim():
    client = client_of(jwt_secret=SECRET, jwt_owner_claim="tenant")
    claims = {"owner_id": "acme"}, {"tenant": "rival"}, {"tenant": "rival", "owner_id": "acme"}
    assert [ask(client, token(**each)).json() for each in claims] == ["acme", "rival", "rival"]
    assert ask(client, token(owner_id="")).status_code == 401


def test_a_token_with_no_owner_can_be_refused_unless_it_is_marked():
    keys = [KEYS[0], KEYS[2] | {"fleet_wide": True}]
    client = client_of(keys=keys, jwt_secret=SECRET, require_owner=True)
    refused = [keys[0]["key"], token(), token(fleet_wide="true"), token(fleet_wide=False)]
    admitted = [keys[1]["key"], "master", token(fleet_wide=True), token(owner_id="acme")]
    assert [ask(client, each).status_code for each in refused + admitted] == [401] * 4 + [200] * 4
    assert "api.require_owner" in ask(client, token()).json()["message"]
    assert ask(client, token(owner_id="acme", fleet_wide=True)).json() == "acme"

    def advice(**api):
        return next(found[1:] for found in findings(Settings(api=api)) if found[0] == "Tokens")

    assert "set api.require_owner = true" in advice(jwt_secret=SECRET)[1]
    assert advice(keys=keys, require_owner=True) == (
        False,
        "key 1 of api.keys is refused: give it an owner, or fleet_wide = true",
    )


def test_a_key_may_come_in_its_own_header_and_be_limited_to_an_owner():
    client = client_of(keys=[KEYS[0] | {"owner": "acme"}])
    assert client.get("/read", headers={"X-API-Key": KEYS[0]["key"]}).json() == "acme"


@pytest.mark.parametrize("key", [b"", b"maste", b"master2", b"a.b.c", b"..", b"\xff.\xfe.\xe9"])
def test_an_unknown_key_is_a_401(key):
    reply = client_of(jwt_secret=SECRET).get("/read", headers={"X-API-Key": key})
    assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")


def test_with_no_key_set_nothing_is_open():
    client = TestClient(create_app(Settings(), None, lambda: True, [location_routes()]))
    replies = [client.get(f"{LOCATIONS}/id/v", headers={"X-API-Key": key}) for key in ("", "None", token())]
    assert [reply.status_code for reply in replies] == [401] * 3


def test_every_location_route_needs_the_read_scope():
    client = client_of(keys=KEYS)
    paths = client.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths if path.startswith(LOCATIONS) for method in paths[path]]
    assert len(routes) == 7
    for method, path in routes:
        assert client.request(method, path).status_code == 401
        assert client.request(method, path, headers={"X-API-Key": KEYS[1]["key"]}).status_code == 403


@pytest.mark.parametrize(
    ("claims", "scopes"),
    [
        ({"scope": "openid read ingest"}, ["read", "ingest"]),
        ({"scope": ..., "scp": ["admin"]}, SCOPES),
        ({"scope": "reader administrator"}, []),
        ({"scope": ...}, []),
    ],
)
def test_a_jwt_has_the_scopes_that_it_names(claims, scopes):
    assert allowed(client_of(jwt_secret=SECRET), token(**claims)) == scopes


def test_with_no_audience_set_a_jwt_may_name_any():
    assert allowed(client_of(jwt_secret=SECRET), token(aud="an identity provider's default")) == ["read"]


def test_a_jwt_s_owner_is_in_the_claim_that_the_settings_name():
    client = client_of(jwt_secret=SECRET, jwt_owner_claim="tenant")
    claims = [{"tenant": "acme"}, {"tenant": 0}, {"owner": "acme"}]
    assert [ask(client, token(**given)).json() for given in claims] == ["acme", "0", None]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"exp": 1}, "expired"),
        ({"exp": ...}, "exp"),
        ({"nbf": 2**33}, "not yet valid"),
        ({"key": SECRET[::-1]}, "Signature"),
        ({"key": None, "algorithm": "none"}, "algorithm"),
        ({"iss": "another"}, "issuer"),
        ({"aud": "another"}, "Audience"),
        ({"aud": ...}, "aud"),
        ({"scope": 7}, "scope"),
        *(({"owner": owner}, "owner") for owner in ("", None, ["acme"], True, "\ud800")),
    ],
)
def test_a_bad_jwt_is_a_401_that_says_why(changes, cause):
    client, good = (
        client_of(jwt_secret=SECRET, jwt_issuer="us", jwt_audience="fleet"),
        {"iss": "us", "aud": "fleet"},
    )
    assert ask(client, token(**good)).status_code == 200
    reply = ask(client, token(**good | changes))
    assert reply.status_code == 401 and cause in reply.json()["message"]


@pytest.fixture(scope="module")
def signers():
    return {"RS256": rsa.generate_private_key(65537, 2048), "ES256": ec.generate_private_key(ec.SECP256R1())}


def key_set(signers):
    jwks = [
        jwt.get_algorithm_by_name(name).to_jwk(key.public_key(), as_dict=True) | {"kid": name}
        for name, key in signers.items()
    ]
    return json.dumps({"keys": jwks}).encode()


@pytest.mark.slow
def test_jwts_are_checked_against_a_jwks_that_is_fetched_once(signers):
    fetches = []
    with HttpServer(lambda *request: fetches.append(request) or (200, {}, key_set(signers))) as server:
        client = client_of(jwks_url=server.url)
        for name, key in signers.items():
            assert ask(client, token(key, name, kid=name, owner="acme")).json() == "acme"
        assert len(fetches) == 1
        stranger = ec.generate_private_key(ec.SECP256R1())
        forged = [token(stranger, "ES256", kid) for kid in ("ES256", "RS256", "unknown", None)]
        assert [ask(client, each).status_code for each in [*forged, token(kid="RS256")]] == [401] * 5


@pytest.mark.slow
@pytest.mark.parametrize("answer", [(500, b""), (200, b"<html>"), (200, b'{"keys": []}'), (200, b"[]")])
def test_a_jwks_that_cannot_be_had_is_a_503_and_keys_still_work(signers, answer):
    with HttpServer(lambda *_: (answer[0], {}, answer[1])) as server:
        client = client_of(jwks_url=server.url)
        reply = ask(client, token(signers["ES256"], "ES256", "ES256"))
        assert reply.status_code == 503 and "api.jwks_url" in reply.json()["message"]
        assert ask(client, "master").status_code == 200


@pytest.mark.parametrize("path", ["query", "polygon"])
@pytest.mark.parametrize("wrap", [bytes, lambda body: iter([body])], ids=["declared", "chunked"])
def test_an_oversized_body_is_a_413(path, wrap):
    body, headers = wrap(b" " * (limits.RECORD_BYTES + 1)), {"X-API-Key": "master"}
    reply = client_of().post(f"{LOCATIONS}/{path}", content=body, headers=headers)
    assert reply.status_code == 413 and "16 MiB" in reply.json()["message"]
