"""Reads `up`'s inbox, and keeps its place in Flink state as a broker's source would."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService
from pyflink.datastream.state import ValueStateDescriptor

from fleetstream.sources.brokers.batches import Channel, batch_bytes
from fleetstream.sources.brokers.inbox import Inbox

_POLL_MS, _BUSY_POLL_MS, _BUSY_FOR_S = 100, 50, 2


class PollInbox(KeyedProcessFunction):
    """Has one key. Its input only keeps the job alive and starts the timer."""

    def __init__(self, path: Path, last_checkpoint: Callable[[], Path | None]) -> None:
        self._path, self._last_checkpoint = path, last_checkpoint
        self._started, self._busy_until_s = False, 0.0
        # The checkpoints seen to complete in this attempt, each with the position read by then.
        self._seen: list[tuple[Path | None, int]] = []

    def open(self, runtime_context: RuntimeContext) -> None:
        self._inbox = Inbox(self._path)
        self._position = runtime_context.get_state(ValueStateDescriptor("position", Types.LONG()))

    def process_element(self, value: int, ctx: KeyedProcessFunction.Context) -> Iterator[bytes]:
        if not self._started:
            self._started = True
            self._poll_soon(ctx.timer_service())
            yield batch_bytes(Channel.TELEMETRY, [])
        self._discard_checkpointed()

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> Iterator[bytes]:
        for position, batch in self._inbox.read(after=self._position.value() or 0):
            self._position.update(position)
            self._busy_until_s = time.monotonic() + _BUSY_FOR_S
            if batch[0] == Channel.FLUSH:
                self._inbox.mark_read(position)
            yield batch
        self._poll_soon(ctx.timer_service())

    def _poll_soon(self, timers: TimerService) -> None:
        """On a fixed beat, so that a restored timer and a new one become one."""
        beat_ms = _BUSY_POLL_MS if time.monotonic() < self._busy_until_s else _POLL_MS
        timers.register_processing_time_timer((time.time_ns() // 1_000_000 // beat_ms + 1) * beat_ms)

    def _discard_checkpointed(self) -> None:
        """The next checkpoint to complete may have begun before a read. The one after it cannot have."""
        checkpoint = self._last_checkpoint()
        if not self._seen or checkpoint != self._seen[-1][0]:
            self._seen.append((checkpoint, self._position.value() or 0))
        if len(self._seen) > 2:
            self._inbox.discard(up_to=self._seen.pop(0)[1])
