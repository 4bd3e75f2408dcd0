"""Lines for people. Text from input is never read as markup or as terminal codes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from fleetstream.rules import kernel_cache

out = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
err = Console(highlight=False, markup=False, emoji=False, soft_wrap=True, stderr=True)


def printable(text: str) -> str:
    escaped = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return escaped.encode(out.encoding, "backslashreplace").decode(out.encoding)


def say(text: str) -> None:
    out.print(printable(text))


def say_aside(text: str) -> None:
    """Where the command's own output is for a program."""
    err.print(printable(text))


def say_if_compiling() -> None:
    if kernel_cache.is_empty():
        say_aside("Compiling the rules for this machine; this is done once.")


def say_while_waiting(text: str) -> None:
    """Only to a person."""
    if err.is_terminal:
        say_aside(text)


def say_warning(text: str) -> None:
    err.print(Text.assemble(("warning: ", "bold yellow"), printable(text)))


def say_error(text: str) -> None:
    err.print(Text.assemble(("error: ", "bold red"), printable(text)))


@contextmanager
def show_progress(steps: int, progress: Callable[[], tuple[int, str]]) -> Iterator[None]:
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=err, transient=True, auto_refresh=False, disable=not err.is_terminal)
    task, finished = bar.add_task(progress()[1], total=steps), threading.Event()

    def follow() -> None:
        while not finished.wait(0.2):
            done, stage = progress()
            bar.update(task, completed=done, description=stage, refresh=True)

    follower = threading.Thread(target=follow, daemon=True)
    with bar:
        follower.start()
        try:
            yield
        finally:
            finished.set()
            follower.join()
