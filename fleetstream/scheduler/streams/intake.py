"""Each message of the task stream becomes one task, or one dead letter."""

import base64
import hashlib

import msgspec
import redis

from fleetstream.scheduler.errors import Invalid
from fleetstream.scheduler.requests import TaskSubmitter
from fleetstream.scheduler.rpc.wire import read_task_message
from fleetstream.scheduler.streams.broker import Message
from fleetstream.scheduler.tasks.queue import redis_reachable
from fleetstream.settings.scheduler import seconds
from fleetstream.stores.redis.scheduler import key_on

REQUESTS, DEAD_LETTERS = "scheduler:requests", "scheduler:dead-letters"
_MOST_RAW_BYTES = 100_000  # even escaped, it fits in a record of any broker
_BURY = """
if redis.call('SET', KEYS[2], 1, 'NX', 'EX', ARGV[2]) then
  redis.call('XADD', KEYS[1], '*', 'message', ARGV[1])
end
"""


class Intake:
    def __init__(self, submitter: TaskSubmitter, client: redis.Redis) -> None:
        self._submitter, self._redis, self._bury = submitter, client, client.register_script(_BURY)

    def take(self, messages: list[Message]) -> None:
        for message in messages:
            try:
                self._submitter.enqueue(
                    read_task_message(message.body, hashlib.sha256(message.body).hexdigest())
                )
            except Invalid as cause:
                self._dead_letter(message, str(cause))

    def _dead_letter(self, message: Message, reason: str) -> None:
        raw = message.body[:_MOST_RAW_BYTES]
        letter = {"origin": message.origin, "reason": reason.encode(errors="replace").decode()}
        try:
            letter["raw"] = raw.decode()
        except UnicodeDecodeError:
            letter["raw_base64"] = base64.b64encode(raw).decode()
        once = f"scheduler:keys:{hashlib.sha256(message.origin.encode() + message.body).hexdigest()[:32]}"
        keep_s = seconds(self._submitter.store.settings.keep_keys)
        with redis_reachable():
            self._bury(
                [key_on(self._redis, key) for key in (DEAD_LETTERS, once)],
                [msgspec.json.encode(letter | {"bytes": len(message.body)}), keep_s],
            )
