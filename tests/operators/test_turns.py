import threading

import pytest

from fleetstream.operators.turns import Turns
from testbed.command import eventually


def test_turns_follow_each_other_and_end_when_nobody_asks_for_more():
    taken = []
    turns = Turns(taken.append, 0.5)
    turns.keep_going()

    def have_all_been_taken():
        assert taken == [0.5] * 4

    eventually(have_all_been_taken)
    turns.close()
    assert len(taken) == 4


def test_the_step_fails_with_the_error_of_a_turn():
    begun = threading.Semaphore(0)
    asked = threading.Event()

    def work(seconds):
        begun.release()
        asked.wait()
        raise LookupError("no such route")

    turns = Turns(work)
    turns.keep_going()
    asked.set()
    assert begun.acquire(timeout=30)
    assert begun.acquire(timeout=30)  # the second turn, so the first is over
    with pytest.raises(LookupError, match="no such route"):
        turns.keep_going()
    turns.close()
