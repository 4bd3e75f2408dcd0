"""The live job.

batches of records ─► decode, screen ─► key by bucket ─► rules, corrections ─► stores, history, streams
"""

from pyflink.common import Types
from pyflink.datastream import DataStream

from fleetstream.operators.keyed_store import BYTES
from fleetstream.operators.progress import DecodeOrPassOn
from fleetstream.operators.track import TrackBuckets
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
    (
        batches.flat_map(DecodeOrPassOn(settings), Types.TUPLE([Types.INT(), BYTES]))
        .name("decode")
        .set_parallelism(batches._j_data_stream.getParallelism())  # dealt out, batches would pass each other
        .key_by(lambda delivery: delivery[0], Types.INT())
        .process(TrackBuckets(settings, rulebook, first_start_ms, own_files or OwnFiles()), Types.INT())
        .name("track")
        .uid("track")
    )


def live_options(settings: Settings) -> dict[str, object]:
    """Flink's options that suit the job, wherever it may set them."""
    return {
        "execution.checkpointing.interval": f"{max(millis(settings.live.checkpoint_interval), 100)} ms",
        # A history that is down holds up checkpoints, which is no reason to start again.
        "execution.checkpointing.tolerable-failed-checkpoints": 2**31 - 1,
        "execution.buffer-timeout.interval": "10 ms",
        "python.fn-execution.bundle.size": 4,
        "python.fn-execution.bundle.time": 20,
        "python.map-state.write-cache-size": 64,
        "pipeline.object-reuse": True,
    }
