"""How a command speaks to its user while it runs."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol


class Console(Protocol):
    def say(self, text: str) -> None: ...

    def say_warning(self, text: str) -> None: ...

    def say_if_compiling(self) -> None: ...

    def say_while_waiting(self, text: str) -> None: ...

    def show_progress(
        self, steps: int, progress: Callable[[], tuple[int, str]]
    ) -> AbstractContextManager[None]: ...
