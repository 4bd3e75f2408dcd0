"""A bucket with its real sinks, driven as the job's operator drives it, with no Flink."""

from fleetstream.live import outputs
from fleetstream.settings.rulebook import Rulebook
from fleetstream.sinks.destinations import Destinations
from testbed.command import eventually
from tests.support.live import LiveRun


class WiredRun(LiveRun):
    def __init__(self, job_settings, fences=()):
        self.job_settings, self.destinations = job_settings, None
        self.rulebook = Rulebook(job_settings.rules, tuple(fences))
        super().__init__(
            job_settings.history.path,
            job_settings.rules,
            fences,
            aws=job_settings.aws,
            **dict(job_settings.live),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.destinations.close()

    def restore(self, checkpoint):
        if self.destinations:
            self.destinations.close()
        super().restore(checkpoint)
        self.destinations = Destinations(self.job_settings)
        self.destinations.add(self.bucket)

    def until(self, check):
        """The job goes on, with no new input and its clock nearly still."""

        def turn():
            self.destinations.tick(self.bucket, self.now_ms)
            self._finish()
            self.destinations.wait_for_sinks(self.bucket, self.now_ms)
            self.bucket.save(self.now_ms)
            return check()

        return eventually(turn, 60)

    def _finish(self):
        self.now_ms += 5
        if present := self.bucket.views.news(self.now_ms):
            self.destinations.write_present(self.bucket, present)
        self.destinations.write_rows(self.bucket, self.bucket.drain(self.now_ms, outputs.EVENTS))
        self.destinations.advance(self.bucket, self.now_ms)
        self.bucket.save(self.now_ms)
