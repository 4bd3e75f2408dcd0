"""Where the live job's batches come from: Kafka, Kinesis, or the inbox of `up`."""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from typing import Any

from pyflink.common import Types
from pyflink.datastream import DataStream, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from fleetstream.clients.aws import check_stream
from fleetstream.errors import UserError
from fleetstream.operators.keyed_store import BYTES
from fleetstream.operators.poll_inbox import PollInbox
from fleetstream.operators.read_kinesis import ListShards, ReadShards
from fleetstream.settings.brokers import Start, start_ms
from fleetstream.settings.load import Settings
from fleetstream.sources.brokers.batches import Channel

_BATCH_WAITS_MS, _BATCH_BYTES = (150, 300), 6_000_000
_SUBTASKS_PER_READER = 4
_KAFKA_DEFAULTS = {
    "group.id": "fleetstream",
    "isolation.level": "read_committed",
    "partition.discovery.interval.ms": "10000",
}


def check_inputs(settings: Settings, warn: Callable[[str], None]) -> None:
    kafka, kinesis = settings.kafka, settings.kinesis
    if not kafka.topic and not kinesis.stream:
        raise UserError("set kafka.topic or kinesis.stream to read from; `fleetstream up` needs neither")
    for stream in filter(None, (kinesis.stream, kinesis.fences_stream)):
        check_stream(stream, settings.aws, attempts=3)
    if kinesis.fan_out_consumer:
        warn("kinesis.fan_out_consumer has no effect: the job polls, and shares each shard's read limits")
    if reads_kafka(settings):
        from fleetstream.sources.brokers.kafka_topics import check_topics

        check_topics(kafka, [topic for topic in (kafka.topic, kafka.fences_topic) if topic])


def reads_kafka(settings: Settings) -> bool:
    """Only then does the job need the jar, and Kafka's client."""
    return bool(settings.kafka.topic or settings.kafka.fences_topic)


def from_brokers(env: StreamExecutionEnvironment, settings: Settings, jar: Path | None) -> DataStream:
    """Fences are always read from the earliest, since each one stands until it is deleted."""
    if jar:  # else it came with the job, or is not needed
        env.add_jars(jar.as_uri())
    kafka = settings.kafka
    topics: list[tuple[str, str | None, Start, Channel]] = [
        ("kafka", kafka.topic, kafka.start, Channel.TELEMETRY),
        ("kafka-fences", kafka.fences_topic, "earliest", Channel.FENCES),
    ]
    streams = [
        _batched(env, _kafka(settings, topic, start), uid, channel)
        for uid, topic, start, channel in topics
        if topic
    ]
    if settings.kinesis.stream or settings.kinesis.fences_stream:
        # Beside Kafka it has as many subtasks, or its batches would be dealt out and pass each other.
        streams.append(_kinesis(env, settings, _kafka_readers(env) if streams else env.get_parallelism()))
    return reduce(DataStream.union, streams)


def from_inbox(
    env: StreamExecutionEnvironment, path: Path, last_checkpoint: Callable[[], Path | None]
) -> DataStream:
    """Needs no jar beyond Flink's own."""
    return (
        beats(env)
        .key_by(lambda _: 0, Types.INT())
        .process(PollInbox(path, last_checkpoint), BYTES)
        .name("inbox")
        .uid("inbox")
    )


def beats(env: StreamExecutionEnvironment, uid: str = "beat") -> DataStream:
    """A number each second, for a step that fetches its own input."""
    datagen = get_gateway().jvm.org.apache.flink.streaming.api.functions.source.datagen
    numbers = datagen.DataGeneratorSource(datagen.RandomGenerator.intGenerator(0, 1), 1, None)
    source = env._j_stream_execution_environment.addSource(numbers, "beat", Types.INT().get_java_type_info())
    return DataStream(source.setParallelism(1).uid(uid))


def _kafka_readers(env: StreamExecutionEnvironment) -> int:
    """Each reader's batch costs every bucket a fixed time, so there are as few readers as will do."""
    readers: int = math.ceil(env.get_parallelism() / _SUBTASKS_PER_READER)
    return readers


def _batched(env: StreamExecutionEnvironment, source: Any, uid: str, channel: Channel) -> DataStream:
    jvm = get_gateway().jvm
    no_watermarks = jvm.org.apache.flink.api.common.eventtime.WatermarkStrategy.noWatermarks()
    records = env._j_stream_execution_environment.fromSource(source, no_watermarks, uid).uid(uid)
    readers = _kafka_readers(env)
    batches = jvm.fleetstream.Batcher.of(
        records.setParallelism(readers), int(channel), *_BATCH_WAITS_MS, _BATCH_BYTES
    )
    return DataStream(batches.setParallelism(readers))


def _kafka(settings: Settings, topic: str, start: Start) -> Any:
    jvm = get_gateway().jvm
    package = jvm.org.apache.flink.connector.kafka.source
    offsets = package.enumerator.initializer.OffsetsInitializer
    records = jvm.fleetstream.KafkaRecords(topic == settings.kafka.fences_topic)
    builder = package.KafkaSource.builder().setTopics([topic]).setDeserializer(records)
    builder.setBootstrapServers(settings.kafka.bootstrap_servers)
    first = offsets.timestamp(start_ms(start)) if isinstance(start, datetime) else getattr(offsets, start)()
    builder.setStartingOffsets(jvm.fleetstream.StartOnce(first))
    given = {name: value.get_secret_value() for name, value in settings.kafka.properties.items()}
    for name, value in (_KAFKA_DEFAULTS | {"client.id.prefix": f"fleetstream-{topic}"} | given).items():
        builder.setProperty(name, value)
    return jvm.fleetstream.OneTopic(builder.build(), topic)


def _kinesis(env: StreamExecutionEnvironment, settings: Settings, subtasks: int) -> DataStream:
    """The first two uids were those of Flink's own Kinesis sources, so a savepoint that has them opens."""
    start = settings.kinesis.start
    # `latest` is fixed as a time, so it means the same after a restart, and in a shard that is made later.
    first_ms = None if start == "earliest" else start_ms(datetime.now(UTC) if start == "latest" else start)
    return (
        beats(env, uid="kinesis")
        .flat_map(ListShards(settings), Types.TUPLE([Types.INT(), BYTES]))
        .name("list shards")
        .uid("kinesis-fences")
        .set_parallelism(1)
        .key_by(lambda news: news[0], Types.INT())
        .process(ReadShards(settings, first_ms), BYTES)
        .name("read shards")
        .uid("kinesis-shards")
        .set_parallelism(subtasks)
    )
