"""Keys, JWTs, TLS and ports."""

import ipaddress
import socket
import time
from datetime import UTC, datetime, timedelta

import grpc
import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from grpc import StatusCode

from fleetstream.commands import up_scheduler
from fleetstream.errors import UserError
from fleetstream.scheduler.rpc.messages import SERVICE
from fleetstream.settings.load import Settings
from testbed.process import free_port
from testbed.scheduler import KEY, Client
from tests.scheduler.service import refusal, scheduler

pytestmark = pytest.mark.slow
SECRET = "s" * 32


def test_every_call_needs_a_token_with_its_scope(tmp_path, sections):
    def signed(in_s=60, **claims):
        return jwt.encode({"exp": time.time() + in_s, **claims}, SECRET)

    keys = [{"key": scope * 4, "scopes": [scope]} for scope in ("read", "ingest", "admin")]
    every = set(SERVICE.methods_by_name) - {"isReady"}
    changing = every - {"queryFlight", "getTaskStatus"}
    with scheduler(tmp_path, **sections, api={"keys": keys, "jwt_secret": SECRET}) as client:

        def refused(token, code):
            metadata = [("authorization", f"Bearer {token}")] if token else []
            codes = {name: refusal(client.call, name, metadata)[0] for name in every}
            assert set(codes.values()) <= {code, StatusCode.INVALID_ARGUMENT}  # the requests are empty
            return {name for name in every if codes[name] == code}

        for token in (None, "a guess", signed(-60, scope="admin")):
            assert refused(token, StatusCode.UNAUTHENTICATED) == every
        for token, calls in [
            (KEY, set()),
            ("admin" * 4, set()),
            (signed(scope="admin"), set()),
            ("read" * 4, changing),
            (signed(scope="read"), changing),
            ("ingest" * 4, every),
            (signed(scope="admin", owner="acme"), every),
        ]:
            assert refused(token, StatusCode.PERMISSION_DENIED) == calls
        assert "needs the scope admin" in refusal(client.call, "cancelTask", [("x-api-key", "read" * 4)])[1]


@pytest.fixture
def tls(tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=scheduler")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, files = (
        serialization.Encoding.PEM,
        {name: tmp_path / name for name in ("tls_certificate", "tls_key")},
    )
    files["tls_certificate"].write_bytes(certificate.public_bytes(pem))
    files["tls_key"].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return files


def test_with_tls_it_serves_no_plain_client(tmp_path, sections, tls):
    sections["scheduler"] |= tls
    trust = grpc.ssl_channel_credentials(tls["tls_certificate"].read_bytes())
    with scheduler(tmp_path, credentials=trust, **sections) as client:
        assert len(client.query()) == 2
        with grpc.insecure_channel(client.address) as plain:
            assert refusal(Client(plain).query)[0] == StatusCode.UNAVAILABLE


def test_a_bad_certificate_is_named(tmp_path, sections, tls):
    sections["scheduler"] |= tls
    tls["tls_key"].write_text("not a key")
    with pytest.raises(UserError, match="as a PEM certificate and its key"), scheduler(tmp_path, **sections):
        pass


def test_up_takes_another_port_unless_one_was_asked_for(tmp_path, sections, monkeypatch):
    def beside_job(port):
        return up_scheduler.scheduler_beside_job(Settings(**sections), tmp_path, None, "127.0.0.1", port, KEY)

    with socket.create_server(("127.0.0.1", free_port())) as taken:
        monkeypatch.setattr(up_scheduler, "GRPC_PORT", usual := taken.getsockname()[1])
        with beside_job(None) as port:
            assert port not in (0, usual)
        with pytest.raises(UserError, match=f"127.0.0.1:{usual}; is the port in use"), beside_job(usual):
            pass
    with beside_job(None) as port:
        assert port == usual
