"""The fan-out job's steps. It delivers in short turns, between which Flink can checkpoint or stop it."""

import math
import time
import uuid

from pyflink.datastream import KeyedProcessFunction, MapFunction, RuntimeContext, TimerService

from fleetstream.health.notices import pass_on_notices
from fleetstream.operators.buckets import MAX_PARALLELISM, flink_keys
from fleetstream.operators.worker import tune_worker
from fleetstream.settings.load import Settings
from fleetstream.subscriptions.fan_out import FanOut
from fleetstream.subscriptions.lease import Subtask

_TURN_S = 1.0


class OwnKey(MapFunction):
    """Gives a key that Flink sends to the subtask of the same number, since only keyed steps have timers."""

    def open(self, runtime_context: RuntimeContext) -> None:
        share = MAX_PARALLELISM * runtime_context.get_index_of_this_subtask()
        first_group = math.ceil(share / runtime_context.get_number_of_parallel_subtasks())
        self._key: int = flink_keys(MAX_PARALLELISM)[first_group]

    def map(self, value: int) -> int:
        return self._key


class DeliverRows(KeyedProcessFunction):
    """Each subtask has one key. Its input only keeps the job alive and starts the timer."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._job = settings, uuid.uuid4().hex
        self._due_ms: int | None = None

    def open(self, runtime_context: RuntimeContext) -> None:
        tune_worker()
        pass_on_notices()
        number = runtime_context.get_index_of_this_subtask()
        subtask = Subtask(self._job, number, runtime_context.get_number_of_parallel_subtasks())
        self._fan_out = FanOut(self._settings, subtask)
        if group := runtime_context.get_metrics_group():  # None on the embedded cluster
            group.add_group("kinesisanalytics").gauge("routed_rows", lambda: self._fan_out.routed_rows)

    def close(self) -> None:
        self._fan_out.close()

    def process_element(self, value: int, ctx: KeyedProcessFunction.Context) -> None:
        if self._due_ms is None:
            self._set_next_turn(ctx.timer_service())

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> tuple[()]:
        if timestamp == self._due_ms:  # else it was restored, and would double the turns
            self._fan_out.work(_TURN_S)
            self._set_next_turn(ctx.timer_service())
        return ()  # PyFlink iterates over what a timer returns

    def _set_next_turn(self, timers: TimerService) -> None:
        self._due_ms = time.time_ns() // 1_000_000
        timers.register_processing_time_timer(self._due_ms)
