from fleetstream.live.pace import CorrectionPace


def allowed_seconds(took_ms, busy, is_behind=False):
    pace, seconds = CorrectionPace(), []
    pace.took(-took_ms, 0, buckets_sharing=2)
    for second in range(1, 100):
        if busy:
            pace.saw_input()
        seconds += [second] * pace.allows(1000 * second, is_behind)
    return seconds


def test_dear_corrections_wait_while_fixes_come_but_never_for_over_a_minute():
    assert [allowed_seconds(ms, busy=True)[0] for ms in (50, 2000, 30_000)] == [1, 20, 60]


def test_they_do_not_wait_on_a_quiet_stream():
    assert allowed_seconds(30_000, busy=False)[0] == 3


def test_they_wait_half_a_minute_while_the_job_is_behind():
    assert allowed_seconds(50, busy=True, is_behind=True)[0] == 31
