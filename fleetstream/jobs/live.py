"""The live job.

batches of records ─► decode, screen ─► key by bucket ─► rules, corrections ─► stores, history, streams
"""

from pyflink.common import Types
from pyflink.datastream import DataStream

from fleetstream.operators.buckets import flink_keys
from fleetstream.operators.keyed_store import BYTES
from fleetstream.operators.live_sources import reads_kafka
from fleetstream.operators.progress import DecodeOrPassOn
from fleetstream.operators.track import CHECKPOINT_NOTICE, TrackBuckets
from fleetstream.operators.ushers import may_usher, ushered, ushered_with_notices
from fleetstream.rules.durations import millis
from fleetstream.settings.load import Settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.upkeep.own_files import OwnFiles

NAME = "fleetstream telemetry"


def track_fleet(
    batches: DataStream,
    settings: Settings,
    rulebook: Rulebook,
    first_start_ms: int,
    own_files: OwnFiles | None = None,
) -> None:
    has_ushers = own_files is None and reads_kafka(settings) and may_usher(batches)  # they are in the jar
    by_bucket = (
        (ushered(batches) if has_ushers else batches)
        .flat_map(DecodeOrPassOn(settings), Types.TUPLE([Types.INT(), BYTES]))
        .name("decode")
        .set_parallelism(batches._j_data_stream.getParallelism())  # dealt out, batches would pass each other
        .key_by(lambda delivery: delivery[0], Types.INT())
    )
    if has_ushers:
        by_bucket = ushered_with_notices(by_bucket, flink_keys(settings.live.buckets), CHECKPOINT_NOTICE)
    track = TrackBuckets(settings, rulebook, first_start_ms, own_files or OwnFiles(), has_ushers)
    by_bucket.process(track, Types.INT()).name("track").uid("track")


def live_options(settings: Settings) -> dict[str, object]:
    """Flink's options that suit the job, wherever it may set them."""
    return {
        "execution.checkpointing.interval": f"{max(millis(settings.live.checkpoint_interval), 100)} ms",
        # A history that is down holds up checkpoints, which is no reason to start again.
        "execution.checkpointing.tolerable-failed-checkpoints": 2**31 - 1,
        "execution.buffer-timeout.interval": "0 ms",
        "python.fn-execution.bundle.size": 4,
        "python.fn-execution.bundle.time": 20,
        "python.map-state.write-cache-size": 64,
        "pipeline.object-reuse": True,
    }
