"""The fan-out job on the embedded cluster, alone or beside the live job."""

from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError

from fleetstream.errors import UserError
from fleetstream.jobs.fanout import NAME, OPTIONS, fan_out
from fleetstream.runtime.embedded.environment import cause_of, new_environment
from fleetstream.runtime.embedded.handover import handed_over
from fleetstream.settings.load import Settings


class RunningFanOut:
    def __init__(self, client: Any) -> None:
        self._client = client

    def check(self) -> None:
        """Raises UserError if it has ended."""
        try:
            if self._client.getJobStatus().get().isGloballyTerminalState():
                self._client.getJobExecutionResult().get()
                raise UserError("the fan-out job has ended")
        except Py4JError as error:
            raise UserError(f"the fan-out job has stopped: {cause_of(error)}") from None


def start_fan_out(scratch: Path, settings: Settings, parallelism: int = 1) -> RunningFanOut:
    """Within `embedded_flink`, with which it ends. It has no state to save."""
    env = new_environment(scratch, parallelism, OPTIONS | _memory(parallelism))
    fan_out(env, handed_over(settings))
    try:
        return RunningFanOut(env.execute_async(NAME)._j_job_client)
    except Exception as error:
        raise UserError(f"the fan-out job did not start: {cause_of(error)}") from None


def _memory(parallelism: int) -> dict[str, object]:
    network = f"{8 * parallelism}m"
    return {
        "taskmanager.memory.managed.size": f"{128 * parallelism}m",
        "taskmanager.memory.network.min": network,
        "taskmanager.memory.network.max": network,
    }
