"""The two steps of a job over input that ends: read and route, then apply the rules to each bucket."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa
from pyflink.common import Types
from pyflink.datastream import (
    FlatMapFunction,
    KeyedProcessFunction,
    MapFunction,
    RuntimeContext,
    RuntimeExecutionMode,
    StreamExecutionEnvironment,
)

from fleetstream.encoding.packing import Packed
from fleetstream.operators.buckets import by_bucket, flink_keys
from fleetstream.operators.spool import Spool
from fleetstream.operators.worker import tune_worker
from fleetstream.rules.engine import Rules, Tables
from fleetstream.rules.warm_up import warm_up
from fleetstream.settings.rulebook import Rulebook

# Flink's key, what the table holds, and what the spool gave for the table.
Piece = tuple[int, str, bytes]
PIECE = Types.TUPLE([Types.INT(), Types.STRING(), Types.PRIMITIVE_ARRAY(Types.BYTE())])
_END_OF_INPUT = 2**63 - 1
_PIECE_ROWS = 250_000


class BucketWork(Protocol):
    def add(self, kind: str, packed: Packed) -> None: ...

    def finish(self) -> dict[str, Any]:
        """Applies the rules and writes the results. Returns the bucket's totals, as JSON values."""


@dataclass(frozen=True)
class Progress:
    """Workers tell whoever started the job how far they are, a byte for each finished step."""

    file: Path | None = None

    def advance(self) -> None:
        if self.file and self.file.exists():
            with self.file.open("ab") as file:
                file.write(b".")

    def steps_done(self) -> int:
        return self.file.stat().st_size if self.file else 0


@dataclass(frozen=True)
class Plan:
    """What the two steps share."""

    buckets: int
    progress: Progress = field(default_factory=Progress)
    spool: Spool = field(default_factory=Spool)


def run_for_totals(
    env: StreamExecutionEnvironment,
    job_name: str,
    splits: Sequence[Any],
    reading: "ReadSplits",
    applying: "ApplyRules",
) -> Counter[str]:
    """Runs a batch job of the two steps, and adds up what each bucket gave."""
    env.set_runtime_mode(RuntimeExecutionMode.BATCH)
    if reading.plan.buckets == 1:
        buckets = env.from_collection([tuple(splits)]).map(ReadAndApply(reading, applying), Types.STRING())
    else:
        pieces = env.from_collection(list(splits)).rebalance().flat_map(reading, PIECE).name("read")
        buckets = pieces.key_by(lambda piece: piece[0], Types.INT()).process(applying, Types.STRING())
    totals: Counter[str] = Counter()
    for bucket in buckets.name("rules").uid("rules").execute_and_collect(job_name):
        totals.update(json.loads(bucket))
    return totals


class ReadSplits(FlatMapFunction):
    """`read` gives a split's rows as tables by kind."""

    def __init__(self, read: Callable[[Any], Iterable[Tables]], plan: Plan) -> None:
        self._read, self.plan = read, plan

    def open(self, runtime_context: RuntimeContext) -> None:
        tune_worker()

    def flat_map(self, split: Any) -> Iterator[Piece]:
        gathered: dict[str, list[pa.Table]] = {}
        for tables in self._read(split):
            for kind, table in tables.items():
                gathered.setdefault(kind, []).append(table)
                if sum(map(len, gathered[kind])) >= _PIECE_ROWS:
                    yield from self._pieces(kind, gathered.pop(kind))
        for kind, parts in gathered.items():
            yield from self._pieces(kind, parts)
        self.plan.progress.advance()

    def _pieces(self, kind: str, parts: list[pa.Table]) -> Iterator[Piece]:
        for bucket, rows in by_bucket(pa.concat_tables(parts), self.plan.buckets):
            yield flink_keys(self.plan.buckets)[bucket], kind, self.plan.spool.put(rows)


class ApplyRules(KeyedProcessFunction):
    """In batch mode Flink gives one key's pieces together, then fires its timer.

    Nothing is kept in Flink state: a batch job recovers by running the task again.
    """

    def __init__(self, rulebook: Rulebook, begin: Callable[[Rules, int], BucketWork], plan: Plan) -> None:
        self._rulebook, self._begin, self._plan = rulebook, begin, plan
        self._open: dict[int, BucketWork] = {}

    def open(self, runtime_context: RuntimeContext) -> None:
        tune_worker()
        warm_up()
        self._rules = self._rulebook.rules()

    def process_element(self, piece: Piece, ctx: KeyedProcessFunction.Context) -> None:
        if piece[0] not in self._open:
            ctx.timer_service().register_event_time_timer(_END_OF_INPUT)
        self.add(piece)

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> Iterator[str]:
        yield self.finish(ctx.get_current_key())

    def add(self, piece: Piece) -> None:
        key, kind, sent = piece
        if key not in self._open:
            self._open[key] = self._begin(self._rules, flink_keys(self._plan.buckets).index(key))
        self._open[key].add(kind, self._plan.spool.take(sent))

    def finish(self, key: int) -> str:
        totals = self._open.pop(key).finish() if key in self._open else {}
        self._plan.progress.advance()
        return json.dumps(totals)


class ReadAndApply(MapFunction):
    """With one bucket there is nothing to shuffle, and so no second worker to wait for."""

    def __init__(self, reading: ReadSplits, applying: ApplyRules) -> None:
        self._reading, self._applying = reading, applying

    def open(self, runtime_context: RuntimeContext) -> None:
        self._applying.open(runtime_context)

    def map(self, splits: Sequence[Any]) -> str:
        for split in splits:
            for piece in self._reading.flat_map(split):
                self._applying.add(piece)
        return self._applying.finish(flink_keys(1)[0])
