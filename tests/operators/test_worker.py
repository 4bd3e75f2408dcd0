import threading

from apache_beam.runners.worker import statesampler
from apache_beam.utils.counters import CounterFactory

from fleetstream.operators.worker import tune_worker


def test_a_bundle_can_count_metrics_and_has_no_thread_to_wait_for():
    tune_worker()
    sampler, threads = statesampler.StateSampler("step", CounterFactory()), set(threading.enumerate())
    for _ in range(2):
        sampler.start()
        assert statesampler.get_current_tracker() is sampler
        assert set(threading.enumerate()) <= threads
        sampler.stop_if_still_running()
        sampler.reset()
