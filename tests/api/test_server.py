import gc

from fastapi import FastAPI

from fleetstream.api.server import listen, serving


def test_a_crowd_of_new_objects_is_not_walked_in_one_collection():
    walked = []

    def count_walked(phase, details):
        if phase == "start":
            walked.append(sum(len(gc.get_objects(age)) for age in range(details["generation"] + 1)))

    thresholds = gc.get_threshold()
    with listen("127.0.0.1", 0) as listener, serving(FastAPI(), listener):
        gc.collect()
        gc.callbacks.append(count_walked)
        try:
            crowd = [[] for _ in range(700_000)]  # about the objects of 2,500 connections
        finally:
            gc.callbacks.remove(count_walked)
            gc.set_threshold(*thresholds)
    assert max(walked) < len(crowd) / 5
