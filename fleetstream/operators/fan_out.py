"""The fan-out job's steps. All its state is in Redis, so a checkpoint need not wait for a delivery."""

import math
import uuid

from pyflink.datastream import KeyedProcessFunction, MapFunction, RuntimeContext

from fleetstream.health.notices import pass_on_notices
from fleetstream.operators.buckets import MAX_PARALLELISM, flink_keys
from fleetstream.operators.turns import Turns
from fleetstream.operators.worker import tune_worker
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.lease import Subtask


class OwnKey(MapFunction):
    """Gives a key that Flink sends to the subtask of the same number: savepoints have a keyed step."""

    def open(self, runtime_context: RuntimeContext) -> None:
        share = MAX_PARALLELISM * runtime_context.get_index_of_this_subtask()
        first_group = math.ceil(share / runtime_context.get_number_of_parallel_subtasks())
        self._key: int = flink_keys(MAX_PARALLELISM)[first_group]

    def map(self, value: int) -> int:
        return self._key


class DeliverRows(KeyedProcessFunction):
    """Each subtask has one key. Its input is a beat each second, which keeps it delivering."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._job = settings, uuid.uuid4().hex

    def open(self, runtime_context: RuntimeContext) -> None:
        tune_worker()
        pass_on_notices()
        number = runtime_context.get_index_of_this_subtask()
        subtask = Subtask(self._job, number, runtime_context.get_number_of_parallel_subtasks())
        self._fan_out = FanOut(self._settings, subtask)
        self._turns = Turns(self._fan_out.work)
        if group := runtime_context.get_metrics_group():  # None on the embedded cluster
            group.add_group("kinesisanalytics").gauge("routed_rows", lambda: self._fan_out.routed_rows)

    def close(self) -> None:
        self._turns.close()
        self._fan_out.close()

    def process_element(self, value: int, ctx: KeyedProcessFunction.Context) -> None:
        self._turns.keep_going()

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> tuple[()]:
        """A savepoint of an earlier release has one."""
        return ()  # PyFlink iterates over what a timer returns
