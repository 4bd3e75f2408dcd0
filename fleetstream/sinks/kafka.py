"""Writes rows to Kafka topics."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial

import pyarrow as pa
from confluent_kafka import KafkaError, KafkaException, Producer

from fleetstream.clients import kafka
from fleetstream.errors import UserError
from fleetstream.settings.brokers import KafkaSettings
from fleetstream.sinks.contract import Refusal, Write
from fleetstream.sinks.delivery import Failure, Outgoing, Sender, refusals
from fleetstream.stores.messages import keyed_messages

_PERMANENT = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE, KafkaError.INVALID_RECORD)
# A batch fits the client's queue. The client gives up on it after a while, so that an outage is logged.
_MAX_COUNT, _MAX_BYTES, _GIVE_UP_MS = 50_000, 2**26, 20_000


class KafkaSink:
    name = "Kafka output"

    def __init__(self, topics: Mapping[str, str], settings: KafkaSettings) -> None:
        self._topics, self._settings = topics, settings
        self._producer: Producer | None = None

    @property
    def tables(self) -> Collection[str]:
        return self._topics.keys()

    def check(self) -> str:
        missing = self._missing_topics()
        return ", ".join(
            f"{topic} (made at start-up)" if topic in missing else topic
            for topic in dict.fromkeys(self._topics.values())
        )

    def prepare(self) -> None:
        for topic in self._missing_topics():
            kafka.create_topic(self._settings, topic)

    def write(self, rows: Mapping[str, pa.Table]) -> list[Refusal]:
        return self._deliver(rows, self._outgoing(rows))

    def encoded(self, rows: Mapping[str, pa.Table]) -> Write:
        return partial(self._deliver, rows, list(self._outgoing(rows)))

    def _outgoing(self, rows: Mapping[str, pa.Table]) -> Iterator[Outgoing]:
        return (
            Outgoing(table, row, message, len(message[1]))
            for table in rows
            for row, message in enumerate(keyed_messages(table, rows[table]))
        )

    def _deliver(self, rows: Mapping[str, pa.Table], outgoing: Iterable[Outgoing]) -> list[Refusal]:
        sender = Sender(self.name, self._send, _MAX_COUNT, _MAX_BYTES)
        return refusals(self.name, rows, sender.deliver(outgoing))

    def _missing_topics(self) -> set[str]:
        for topic in {self._settings.topic, self._settings.fences_topic} & set(self._topics.values()):
            raise UserError(f"the Kafka topic {topic} is both read and written: give the output another")
        return set(self._topics.values()) - kafka.topics(self._settings).keys()

    def _send(self, batch: list[Outgoing]) -> list[Failure]:
        if self._producer is None:
            self._producer = kafka.producer(self._settings, message_timeout_ms=_GIVE_UP_MS)
        producer, failures = self._producer, []

        def report(item: Outgoing, error: KafkaError | None, _message: object = None) -> None:
            if error is not None:
                failures.append(Failure(item, error.str(), error.code() in _PERMANENT))

        for item in batch:
            key, value = item.content
            try:
                producer.produce(self._topics[item.table], value, key, on_delivery=partial(report, item))
            except KafkaException as error:
                report(item, error.args[0])
        try:
            while producer.flush(1):
                pass
        except KafkaException as error:
            failures = [Failure(item, error.args[0].str(), False) for item in batch]
        if not all(failure.permanent for failure in failures):
            self._producer = None  # some errors leave it unusable
        return sorted(failures, key=lambda failure: failure.item[:2])
