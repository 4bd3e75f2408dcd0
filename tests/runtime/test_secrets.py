"""Secrets stay out of a serialised job, and out of what is said of a failure."""

import os
import subprocess
import sys

import cloudpickle

from fleetstream.health.redaction import redacted
from fleetstream.operators.track import TrackBuckets
from fleetstream.runtime.embedded.handover import handed_over
from fleetstream.settings.load import load_settings
from fleetstream.settings.rulebook import Rulebook
from fleetstream.upkeep.own_files import OwnFiles

SETTINGS = {
    "redis.url": "redis://:p%40ss-of-redis@127.0.0.1:1",
    "kafka.properties": {
        "security.protocol": "SASL_SSL",
        "sasl.jaas.config": 'Module required username="fleet" password="pass-of-kafka";',
    },
}


def test_a_worker_fetches_the_settings_and_variables_that_the_job_does_not_hold(monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "for-a-metrics-file")
    settings = load_settings(None, SETTINGS)
    job = cloudpickle.dumps(TrackBuckets(handed_over(settings), Rulebook(settings.rules), 0, OwnFiles()))
    assert not any(secret in job for secret in (b"ss-of-redis", b"pass-of-kafka", b"for-a-metrics-file"))
    worker = (
        "import os, pickle, sys; settings = pickle.load(sys.stdin.buffer)._settings;"
        "print(settings.redis.url.get_secret_value(), os.environ['MY_TOKEN'])"
    )
    variables = {name: value for name, value in os.environ.items() if name != "MY_TOKEN"}
    done = subprocess.run(
        [sys.executable, "-c", worker], input=job, env=variables, capture_output=True, check=True
    )
    assert done.stdout.decode().split() == [SETTINGS["redis.url"], "for-a-metrics-file"]


def test_a_cause_keeps_its_words_and_loses_its_secrets(monkeypatch):
    monkeypatch.setenv("FLEETSTREAM_API_KEY", "the-api-key")
    cause = "SASL_SSL login failed for pass-of-kafka, p@ss-of-redis and the-api-key"
    assert redacted(cause, load_settings(None, SETTINGS)) == "SASL_SSL login failed for ***, *** and ***"
