"""Runs the blocking calls to instruments off the event loop, one job at a time."""

import threading
from collections.abc import Callable
from contextlib import suppress

from ophyd.status import StatusBase
from ophyd.utils import InvalidState

from ..errors import InstrumentError
from ..quantities import format_time


class Interrupted(Exception):
    """The job was told to end."""


class Job:
    """What a running job knows: whether to go on."""

    def __init__(self) -> None:
        self.status = StatusBase()
        self.ended = threading.Event()
        self.interrupted = threading.Event()

    def sleep(self, seconds: float = 0.0) -> None:
        """Wait, but raise `Interrupted` as soon as the job is to end."""
        if self.interrupted.wait(seconds):
            raise Interrupted

    def finish(self, error: Exception | None) -> None:
        """Complete the status, unless that has been done."""
        with suppress(InvalidState):
            if error is None:
                self.status.set_finished()
            else:
                self.status.set_exception(error)


class Worker:
    """Gives each job a thread and a time limit. `recover` makes things safe after a failure."""

    def __init__(self, recover: Callable[[Exception], Exception], patience: float) -> None:
        self._recover = recover
        self._patience = patience
        self._job: Job | None = None
        self._pending: set[Job] = set()

    def start(self, work: Callable[[Job], None], limit: float) -> StatusBase:
        """Do `work` once the job before it has ended."""
        before, job = self._job, Job()
        self._job = job

        def fail(error: Exception) -> None:
            if not job.interrupted.is_set():
                job.interrupted.set()
                job.finish(self._recover(error))

        def run() -> None:
            late = InstrumentError(f"an instrument has hung: no answer in {format_time(limit)}")
            watchdog = threading.Timer(limit, fail, [late])
            watchdog.daemon = True
            try:
                if before is not None and not before.ended.wait(self._patience):
                    raise InstrumentError("an instrument is still busy with an earlier call")
                watchdog.start()
                job.sleep()
                work(job)
            except Exception as error:
                fail(error)
            finally:
                watchdog.cancel()
                job.ended.set()
            if not job.interrupted.is_set():
                job.finish(None)

        def forget(_: StatusBase) -> None:
            self._pending.discard(job)

        self._pending.add(job)
        job.status.add_callback(forget)
        threading.Thread(target=run, name="relax-bluesky rig", daemon=True).start()
        return job.status

    def interrupt(self, then: Callable[[], object], error: Exception | None = None) -> None:
        """End every job, call `then`, and complete their statuses, as failed if `error`."""
        jobs = [job for job in self._pending.copy() if not job.interrupted.is_set()]
        for job in jobs:
            job.interrupted.set()
        try:
            if self._job is not None:
                self._job.ended.wait(self._patience)
            then()
        finally:
            for job in jobs:
                job.finish(error)
