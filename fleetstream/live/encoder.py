"""Encodes what is large on a thread, and a little at a time, so that fixes need not wait."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from itertools import islice, takewhile

from fleetstream.live.state import encode


class Encoding:
    """Of one value. With a thread, it begins only when somebody wants it."""

    def __init__(self, make: Callable[[], object], thread: Executor | None) -> None:
        self._made: Future[bytes] = Future()
        self._unbegun = (make, thread) if thread else None
        if not thread:
            self._made.set_result(encode(make()))

    def begin(self) -> None:
        if self._unbegun:
            (make, thread), self._unbegun = self._unbegun, None
            self._made = thread.submit(lambda: encode(make()))

    def is_done(self) -> bool:
        return self._made.done()

    def result(self) -> bytes:
        self.begin()
        return self._made.result()


class Encoder:
    def __init__(self, thread: Executor | None = None) -> None:
        self._thread = thread

    def later(self, make: Callable[[], object]) -> Encoding:
        """Nothing that `make` reads may change until the encoding is done."""
        return Encoding(make, self._thread)


def begin_all(encodings: Iterable[Encoding]) -> None:
    for encoding in encodings:
        encoding.begin()


def count_done(encodings: Iterable[Encoding], most: int) -> int:
    """From the first on."""
    return sum(1 for _ in islice(takewhile(Encoding.is_done, encodings), most))
