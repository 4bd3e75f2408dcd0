"""The fan-out job.

a Redis stream for each subtask ─► match, look up, downsample ─► gateways, API Gateway
"""

from pyflink.common import Types
from pyflink.datastream import StreamExecutionEnvironment

from fleetstream.operators.fan_out import DeliverRows, OwnKey
from fleetstream.operators.live_sources import beats
from fleetstream.settings.load import Settings

NAME = "fleetstream fan-out"
# Flink's options that suit the job, wherever it may set them.
OPTIONS: dict[str, object] = {
    "python.fn-execution.bundle.size": 1,  # so that each beat comes at once
    "restart-strategy.type": "exponential-delay",
    "restart-strategy.exponential-delay.max-backoff": "30 s",
}


def fan_out(env: StreamExecutionEnvironment, settings: Settings) -> None:
    (
        beats(env)
        .broadcast()
        .map(OwnKey(), Types.INT())
        .key_by(lambda key: key, Types.INT())
        .process(DeliverRows(settings), Types.INT())
        .name("deliver")
        .uid("deliver")
    )
