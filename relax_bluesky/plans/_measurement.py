"""The adaptive loop, as stubs inside someone's run: suggest, play, record, ingest, decide."""

import logging
import math
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.utils import RunEngineControlException
from numpy.typing import NDArray

from .. import documents
from ..agent import Agent
from ..documents import Recorded, Result
from ..errors import InstrumentError
from ..inference import with_errors
from ..physics import Batch
from ..quantities import parse_positive, parse_whole
from ._stubs import Plan, Stream, acquire, compute, is_rehearsal

if TYPE_CHECKING:
    from ..devices import Rig

logger = logging.getLogger("relax_bluesky")


@dataclass(frozen=True, init=False)
class Limits:
    """When to stop short of the agent's precision. With neither given, after a week.

    >>> Limits(max_time="2h").max_time
    7200.0
    """

    max_time: float | None
    max_batches: int | None

    def __init__(self, max_time: float | str | None = None, max_batches: int | None = None) -> None:
        if max_time is None and max_batches is None:
            max_time = "7d"  # some precisions are never reached, such as that of a rate of zero
        seconds = None if max_time is None else parse_positive(max_time, "time", "max_time")
        batches = None if max_batches is None else parse_whole(max_batches, "max_batches")
        object.__setattr__(self, "max_time", seconds)
        object.__setattr__(self, "max_batches", batches)


class Measurement:
    """An agent at work on a rig: what the stubs share, and what a hook between batches is given.

    `batches` and `lab_time` count from its creation, on top of any `earlier` batches, which the
    agent is fed. `last` is the latest batch with its counts. `labels` are further columns for
    every event; a plan may change their values, and the `agent`, between batches. A batch that
    fails is tried `retries` more times.
    """

    def __init__(
        self,
        rig: "Rig",
        agent: Agent,
        *,
        retries: int = 2,
        earlier: Iterable[Recorded] = (),
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        self.rig, self.agent = rig, agent
        self.retries = parse_whole(retries, "retries", minimum=0)
        self.labels = dict(labels or {})
        self.batches = 0
        self.last: Recorded | None = None
        for self.last in earlier:
            agent.ingest(self.last.batch, self.last.counts)
            self.batches += 1
        lab_time = self.last.lab_time if self.last else 0.0
        rig.clock.skip_to(lab_time)
        self._origin = rig.clock.now() - lab_time
        self._shot_overhead = rig.agent_settings()["shot_overhead"]
        self._overheads: deque[float] = deque(maxlen=9)
        self._idle_since = lab_time
        self._counts = Stream(documents.COUNTS, device=rig)
        self._primary = Stream(documents.PRIMARY)
        self._faults = Stream(documents.FAULTS)
        self._result = Stream(documents.RESULT)

    @property
    def lab_time(self) -> float:
        """Seconds on the rig's clock, overheads, hooks and pauses included."""
        return self.rig.clock.now() - self._origin

    def _row(self, batch: int) -> dict[str, Any]:
        return {**self.labels, "batch": batch, "lab_time": self.lab_time}

    def _take_in(self, played: Recorded) -> None:
        self.agent.ingest(played.batch, played.counts)
        self.batches += 1
        self.last = played
        playing = played.batch.duration(self._shot_overhead)
        self._overheads.append(max(played.lab_time - self._idle_since - playing, 0.0))
        self._idle_since = played.lab_time
        # The median, since a pause or an occasional refocusing is not the cost of every batch.
        self.agent.overhead = round(statistics.median(self._overheads), 6)

    def _estimates(self) -> dict[str, float]:
        time_left = self.agent.time_left
        return documents.encode_estimate(self.agent.estimate) | {
            "width": float(self.agent.width),
            "time_left": math.nan if time_left is None else float(time_left),
        }


def measure_batch(measurement: Measurement, batch: Batch | None = None) -> Plan[Recorded]:
    """Play `batch`, or the one that the agent suggests; record it, and then the new estimate."""
    if batch is None:
        batch = yield from compute(measurement.agent.suggest)
    played, counts = yield from _acquire_with_retries(measurement, batch)
    row = measurement._row(measurement.batches + 1)
    recorded = Recorded(played, counts, row["lab_time"])
    yield from measurement._counts.record(
        row | documents.encode_batch(played, counts), lambda: measurement._take_in(recorded)
    )
    estimates = yield from compute(measurement._estimates)
    names = with_errors(estimates)
    measurement._primary.hints = {"fields": names}
    yield from measurement._primary.record(row | estimates)
    return recorded


def _acquire_with_retries(
    measurement: Measurement, batch: Batch
) -> Plan[tuple[Batch, NDArray[np.float64]]]:
    rig, number, attempts = measurement.rig, measurement.batches + 1, measurement.retries + 1
    attempt = 0
    while True:
        try:
            return (yield from acquire(rig, batch))
        except InstrumentError as error:
            attempt += 1
            fault = {"attempt": attempt, "message": str(error)}
            yield from measurement._faults.record(measurement._row(number) | fault)
            if attempt == attempts:
                tries = "once" if attempts == 1 else f"{attempts} times"
                raise InstrumentError(f"batch {number} failed {tries}: {error}") from error
            logger.warning("batch %d, attempt %d of %d: %s", number, attempt, attempts, error)
        rest = min(0.25 * 2.0 ** min(attempt, 7), 30.0)
        yield from bps.sleep(rest if rig.simulator is None else rig.clock.advance(rest))


def measure(
    measurement: Measurement,
    limits: Limits,
    between_batches: Callable[[Measurement], Iterable[Any]] | None = None,
) -> Plan[Result]:
    """Measure until the agent is done or a limit is reached; record the result and return it.

    `between_batches(measurement)` is a plan that runs before each batch but the first. After an
    abort, a stop or a failure, the result so far is recorded before the exception goes on.
    """
    recorded: list[Result] = []

    def conclude(reason: str) -> Plan[None]:
        estimate = yield from compute(measurement.agent.review)
        lab_time = measurement.last.lab_time if measurement.last else 0.0
        result = Result(estimate, reason, measurement.batches, lab_time)
        row = measurement.labels | documents.encode_result(result)
        yield from measurement._result.record(row, lambda: recorded.append(result))

    try:
        yield from conclude((yield from _loop(measurement, limits, between_batches)))
    except Exception as error:
        with suppress(InstrumentError):
            measurement.rig.pause()  # laser and microwaves go off first: the review takes a while
        if not recorded:
            with suppress(Exception):  # whatever broke the run may break this, and matters more
                stopped = isinstance(error, RunEngineControlException)
                yield from conclude("interrupted" if stopped else "failed")
        raise
    return recorded[0]


def _loop(
    measurement: Measurement,
    limits: Limits,
    between_batches: Callable[[Measurement], Iterable[Any]] | None,
) -> Plan[str]:
    if (yield from is_rehearsal()):  # no counts will come, so one batch stands for them all
        yield from measure_batch(measurement)
        return "max_batches"
    first = True
    while not (reason := (yield from compute(lambda: _stop_reason(measurement, limits)))):
        if between_batches is not None and not first:
            yield from bps.checkpoint()
            yield from between_batches(measurement)
        first = False
        wanted = yield from compute(measurement.agent.suggest)
        batch = _fitted(wanted, measurement, limits)
        if batch is not None:
            yield from measure_batch(measurement, batch)
        if batch is not wanted:
            return (yield from compute(lambda: _stop_reason(measurement, limits))) or "max_time"
    return reason


def _stop_reason(measurement: Measurement, limits: Limits) -> str | None:
    if measurement.agent.no_contrast:
        return "no_contrast"
    if measurement.agent.done:
        return "precision"
    if limits.max_batches is not None and measurement.batches >= limits.max_batches:
        return "max_batches"
    if limits.max_time is not None and measurement.lab_time >= limits.max_time:
        return "max_time"
    return None


def _fitted(batch: Batch, measurement: Measurement, limits: Limits) -> Batch | None:
    """The batch, with fewer repetitions if it would end after `max_time`; None if none fits."""
    if limits.max_time is None:
        return batch
    seconds = limits.max_time - measurement.lab_time - measurement.agent.overhead
    share = seconds / batch.duration(measurement._shot_overhead)
    if share >= 1:
        return batch
    repetitions = int(share * batch.repetitions)
    return Batch(batch.shots, repetitions) if repetitions >= 1 else None
