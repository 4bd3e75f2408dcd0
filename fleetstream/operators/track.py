"""The live job's second step: runs each bucket, writes what it gives, and keeps its state in Flink's."""

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import msgspec
from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService

from fleetstream.encoding.packing import unpack
from fleetstream.health.notices import noticing_failure, pass_on_notices
from fleetstream.health.problems import Problem, distinct
from fleetstream.live.bucket import Bucket, BucketConfig
from fleetstream.live.encoder import Encoder
from fleetstream.live.fence_registry import FenceChange
from fleetstream.live.inputs import KINDS
from fleetstream.live.pace import CorrectionPace
from fleetstream.live.slots import warm_up_slots
from fleetstream.operators.buckets import bucket_of, flink_keys
from fleetstream.operators.keyed_store import KeyedStore
from fleetstream.operators.meters import Meters
from fleetstream.operators.outlet import TICK_MS, Outlet
from fleetstream.operators.progress import DeliveryOrProgress
from fleetstream.operators.registry_watch import RegistryWatch
from fleetstream.operators.worker import tune_worker
from fleetstream.rules.warm_up import warm_up
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sinks.condition import sink_levels, sink_problems, take_sink_counts
from fleetstream.sinks.destinations import Destinations
from fleetstream.sources.brokers.offsets import Offsets
from fleetstream.sources.brokers.progress import Readers
from fleetstream.subscriptions.publisher import Publisher
from fleetstream.upkeep.own_files import OwnFiles
from fleetstream.upkeep.upkeep import Upkeep

if TYPE_CHECKING:
    from fleetstream.sources.brokers.kafka_watch import KafkaWatch

CHECKPOINT_NOTICE = b""


def _now_ms() -> int:
    return time.time_ns() // 1_000_000


class TrackBuckets(KeyedProcessFunction):
    """The buckets in memory are a cache. A restore makes a new instance, which loads them from state."""

    def __init__(
        self,
        settings: Settings,
        rulebook: Rulebook,
        first_start_ms: int,
        own_files: OwnFiles,
        hears_of_checkpoints: bool = False,
    ) -> None:
        """One that does not hear of checkpoints saves after every batch."""
        self._hears_of_checkpoints = hears_of_checkpoints
        self._own_files, self._reads_brokers = own_files, own_files.inbox is None
        self._settings, self._rulebook, self._first_start_ms = settings, rulebook, first_start_ms
        self._buckets: dict[int, Bucket] = {}
        self._outlets: dict[int, Outlet] = {}
        self._paces: dict[int, CorrectionPace] = defaultdict(CorrectionPace)
        self._publisher: Publisher | None = None
        self._broker: KafkaWatch | None = None
        self._readers: dict[int, Readers] = defaultdict(Readers)  # of Kinesis, as each bucket has heard them
        self._registry: RegistryWatch | None = None

    def open(self, runtime_context: RuntimeContext) -> None:
        tune_worker()
        pass_on_notices()
        with noticing_failure():
            warm_up()
            warm_up_slots()
            self._store = KeyedStore(runtime_context)
            self._encoder = Encoder(ThreadPoolExecutor(1, "encoder"))
            self._destinations = Destinations(self._settings)
            if self._reads_brokers and (topic := self._settings.kafka.topic):
                from fleetstream.sources.brokers.kafka_watch import KafkaWatch

                speaks = runtime_context.get_index_of_this_subtask() == 0
                self._broker = KafkaWatch(self._settings.kafka, topic, speaks)
            if self._settings.schema_registry.url:
                reporter = f"registry, track {runtime_context.get_index_of_this_subtask()}"
                self._registry = RegistryWatch(reporter, self._settings.redis)
            self._meters = Meters(runtime_context, self._settings.redis, self._problems)
            if self._settings.redis.url:
                self._publisher = Publisher(
                    self._settings.redis,
                    runtime_context.get_index_of_this_subtask(),
                    self._destinations.first_store_is_behind,
                )
            self._upkeep = Upkeep(
                self._settings,
                self._rulebook,
                self._destinations,
                self._publisher,
                self._own_files,
                lambda bucket: self._outlets[bucket.number].flush(),
                _now_ms,
            )

    def close(self) -> None:
        with suppress(AttributeError):  # if `open` failed
            self._destinations.close()
            self._meters.close()
            self._upkeep.close()
        if self._publisher:
            self._publisher.close()
        if self._broker:
            self._broker.close()
        if self._registry:
            self._registry.close()

    def process_element(self, element: tuple[int, bytes], ctx: KeyedProcessFunction.Context) -> None:
        with noticing_failure():
            if element[1] == CHECKPOINT_NOTICE:
                if begun := self._buckets.get(element[0]):
                    self._outlets[begun.number].before_checkpoint()
                    self._save_all(begun)
                return
            delivery = msgspec.msgpack.decode(element[1], type=DeliveryOrProgress)
            bucket = self._bucket(element[0], ctx.timer_service())
            if delivery.progress:
                self._readers[bucket.number].hear(delivery.progress)
                return
            self._paces[bucket.number].saw_input()
            if delivery.stretches and self._broker:
                for gap in self._offsets.follow(delivery.stretches):
                    self._broker.examine(gap)
            if delivery.fence_changes:
                bucket.change_fences(map(FenceChange.from_plain, delivery.fence_changes), _now_ms())
            for kind, packed in delivery.tables.items():
                bucket.accept(kind, unpack(packed, KINDS[kind]), _now_ms(), may_wait=True)
            if delivery.flush:
                bucket.settle(_now_ms())
                self._outlets[bucket.number].flush()
                self._destinations.wait_for_sinks(bucket, _now_ms())
            elif self._hears_of_checkpoints:
                self._outlets[bucket.number].after_batch_with_no_save()
            else:
                self._outlets[bucket.number].after_batch()
            self._save(bucket, is_tick=False)

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> tuple[()]:
        with noticing_failure():
            bucket = self._bucket(ctx.get_current_key(), ctx.timer_service())
            self._set_tick(bucket.number, ctx.timer_service())
            self._outlets[bucket.number].catch_up()
            began_ms, pace = _now_ms(), self._paces[bucket.number]
            self._note_input(bucket, began_ms)
            with_corrections = (
                pace.allows(began_ms, bucket.is_behind(began_ms)) and not bucket.is_making_pages()
            )
            bucket.tick(began_ms, with_corrections)
            if with_corrections:
                pace.took(began_ms, _now_ms(), len(self._buckets))
            self._upkeep.tick(bucket)
            if bucket.repair_is_due(_now_ms()):
                self._outlets[bucket.number].flush()
                bucket.repair(self._destinations.aborted_rows(bucket))
            self._outlets[bucket.number].after_tick()
            self._save(bucket, is_tick=True)
            self._destinations.tick(bucket, _now_ms())
            self._report(bucket)
        return ()  # PyFlink iterates over what a timer returns

    def _bucket(self, key: int, timers: TimerService) -> Bucket:
        if key not in self._buckets:
            live = self._settings.live
            number = flink_keys(live.buckets).index(key) if key in flink_keys(live.buckets) else 0
            config = BucketConfig(
                number=number,
                settings=live,
                owns=lambda name: bucket_of(name, live.buckets) == number,
                tables=self._destinations.tables,
                first_start_ms=self._first_start_ms,
                file_fences=self._rulebook.fences,
                watcher=self._publisher,
                encoder=self._encoder,
            )
            rules = replace(self._rulebook, fences=()).rules()
            bucket = self._buckets[key] = Bucket(self._store, rules, config, _now_ms())
            self._outlets[number] = Outlet(
                bucket,
                self._destinations,
                self._publisher,
                self._settings.history,
                not self._reads_brokers,
                _now_ms,
            )
            self._destinations.add(bucket)
            self._upkeep.add(bucket, config.owns)
            if number == 0:
                self._offsets = Offsets(self._store)
            self._set_tick(number, timers)
        return self._buckets[key]

    def _note_input(self, bucket: Bucket, now_ms: int) -> None:
        readers = self._readers[bucket.number]
        awaits_registry = self._registry and self._registry.is_awaited
        if readers.is_down() or awaits_registry or (self._broker and self._broker.is_down()):
            bucket.note_input_outage(now_ms)
        if self._reads_brokers and self._settings.kinesis.stream:
            bucket.note_input_read_to(readers.read_to_ms())

    def _set_tick(self, number: int, timers: TimerService) -> None:
        """On a fixed beat, so that a restored timer and a new one become one."""
        offset = number * TICK_MS // self._settings.live.buckets
        timers.register_processing_time_timer((_now_ms() - offset) // TICK_MS * TICK_MS + TICK_MS + offset)

    def _save(self, bucket: Bucket, is_tick: bool) -> None:
        if self._hears_of_checkpoints:
            bucket.spread_saving(_now_ms(), all_but_rows=is_tick)
        else:
            self._save_all(bucket)

    def _save_all(self, bucket: Bucket) -> None:
        bucket.save(_now_ms())
        if bucket.number == 0:
            self._offsets.save()

    def _report(self, bucket: Bucket) -> None:
        counts, lag_ms = bucket.take_counts()
        lag_ms = max(lag_ms, self._readers[bucket.number].lag_ms())
        counts += take_sink_counts(self._destinations, bucket.number)
        counts["dropped_records"] = self._broker.take_dropped() if self._broker else 0
        self._meters.report(
            bucket.number, counts, sink_levels(self._destinations, bucket.number), lag_ms, _now_ms()
        )

    def _problems(self) -> list[Problem]:
        of_kafka = self._broker.problems() if self._broker else ()
        of_kinesis = (problem for readers in self._readers.copy().values() for problem in readers.problems())
        return distinct([*sink_problems(self._destinations), *of_kafka, *of_kinesis])
