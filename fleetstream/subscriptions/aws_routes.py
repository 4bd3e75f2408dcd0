"""The manager behind the routes of an API Gateway websocket API."""

import base64
from collections.abc import Callable, Mapping
from typing import Any

from redis import RedisError

from fleetstream.clients.aws import AWS_ERRORS
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.aws_frames import postable
from fleetstream.subscriptions.aws_relay import is_gone, management_client
from fleetstream.subscriptions.manager import GONE, Manager, Subscriber, refusal
from fleetstream.subscriptions.requests import Refused
from fleetstream.subscriptions.tokens import PROTOCOL, offered_protocols, token_in

# API Gateway ends a connection after two hours, and does not promise to call $disconnect.
_LONGEST_MS = 125 * 60_000


class AwsRoutes:
    def __init__(self, settings: Settings, admit: Callable[[str], Subscriber]) -> None:
        """`admit` takes a token, and raises Refused."""
        self._manager, self._api, self._admit = Manager(settings), management_client(settings), admit
        self._caches = self._manager.caches

    def handle(self, event: Mapping[str, Any]) -> dict[str, Any]:
        context = event["requestContext"]
        connection_id = context["connectionId"]
        try:
            if context["eventType"] == "CONNECT":
                return self._connect(connection_id, event)
            if context["eventType"] == "DISCONNECT":
                self._caches.disconnect(connection_id)
            else:
                self._answer(connection_id, event)
            return {"statusCode": 200}
        except Refused as error:
            return {"statusCode": error.status, "body": str(error)}
        except RedisError as error:
            return {"statusCode": 503, "body": f"Redis cannot be used: {error}"}

    def _connect(self, connection_id: str, event: Mapping[str, Any]) -> dict[str, Any]:
        headers = {name.lower(): value for name, value in (event.get("headers") or {}).items()}
        protocols = offered_protocols(headers.get("sec-websocket-protocol", ""))
        subscriber = self._admit(token_in(headers, event.get("queryStringParameters") or {}, protocols))
        connection = subscriber.connection(connection_id, gateway=None)
        latest_ms = connection.created_at + _LONGEST_MS
        self._caches.connect(connection, min(connection.expires_at or latest_ms, latest_ms))
        chosen = {"headers": {"Sec-WebSocket-Protocol": PROTOCOL}} if PROTOCOL in protocols else {}
        return {"statusCode": 200, **chosen}

    def _answer(self, connection_id: str, event: Mapping[str, Any]) -> None:
        body = (event.get("body") or "").encode(errors="surrogatepass")
        data = base64.b64decode(body) if event.get("isBase64Encoded") else body
        try:
            connection = self._caches.connection(connection_id)
            answer = self._manager.answer(connection, data) if connection else refusal(Refused(410, GONE))
        except RedisError as error:
            answer = refusal(Refused(503, f"Redis cannot be used: {error}"))
        try:
            for frame in (part for whole in answer.frames() for part in postable(whole)):
                self._api.post_to_connection(ConnectionId=connection_id, Data=frame)
        except AWS_ERRORS as error:
            if is_gone(error):
                self._caches.disconnect(connection_id)
                return
            if answer.began:  # its client may never have learnt of it
                self._caches.unsubscribe(connection_id, answer.began)
            raise
