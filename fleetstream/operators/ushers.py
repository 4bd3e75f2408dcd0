"""Puts the jar's Usher before a Python step, which then waits for no bundle, whatever Flink's options say."""

from collections.abc import Sequence

from pyflink.datastream import DataStream, KeyedStream
from pyflink.java_gateway import get_gateway


def may_usher(batches: DataStream) -> bool:
    """It must be in the same task as its step."""
    return bool(batches._j_data_stream.getExecutionEnvironment().isChainingEnabled())


def ushered(elements: DataStream) -> DataStream:
    return DataStream(get_gateway().jvm.fleetstream.Usher.before(elements._j_data_stream))


def ushered_with_notices(keyed: KeyedStream, keys: Sequence[int], notice: bytes) -> KeyedStream:
    """Each key gets `(key, notice)` just before a checkpoint, with nothing in between."""
    usher = get_gateway().jvm.fleetstream.Usher
    keyed._j_data_stream = usher.beforeKeyed(keyed._j_data_stream, list(keys), notice)
    return keyed
