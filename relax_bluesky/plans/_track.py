"""The plan that follows rates in time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from bluesky import preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import RunEngineControlException

from .. import documents, tables
from ..agent import Agent
from ..documents import Result
from ..errors import InputError, InstrumentError
from ..inference import Estimate, renumbered
from ..inference.changes import ChangeDetector
from ..quantities import format_time, parse_positive, parse_whole
from ..tables import RateTable
from ._arguments import check_microwaves, checked_rig, one_after_another
from ._measurement import Limits, Measurement, _loop
from ._settings import given_settings, guess_from, with_relaxometry_settings
from ._stubs import Plan, Stream, compute, is_rehearsal
from ._upkeep import UPKEEP, Upkeep

_CHANGED = "rates changed"
_MISFITS = (_CHANGED, "excess noise", "is an outlier")
_USEFUL = 0.4  # the widest estimate of an unfinished last segment that is worth a row


@with_relaxometry_settings("max_batches", "resume")
def track(
    rig: Readable,
    *,
    max_time: float | str = "1d",
    precision: float | str | None = None,
    interval: float | str | None = None,
    md: dict[str, Any] | None = None,
    **settings: Any,
) -> Plan[RateTable]:
    """Follow rates that change in time, as a series of independent measurements.

    Each segment ends at `precision` or after `interval`; with neither, at 15 %. Its delays start
    from the last segment's rates, and its estimate owes them nothing. Changes are reported as
    they become clear, and the run's result is the estimate from all batches since the last one.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    max_time : float or str
        How long to go on, such as "12h".
    precision : float or str, optional
        The relative standard deviation of each segment. Half of it takes four times as long.
    interval : float or str, optional
        The longest segment, such as "30min".
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from relax_bluesky.devices import simulated_rig
    >>> RE = RunEngine(call_returns_result=True)
    >>> len(RE(track(simulated_rig(), max_time="30min", interval="15min")).plan_result.rows)
    2
    """
    rig, given = checked_rig(rig), given_settings(track, settings)
    end = parse_positive(max_time, "time", "max_time")
    longest = None if interval is None else parse_positive(interval, "time", "interval")
    upkeep = Upkeep(rig, **{name: given.pop(name, None) for name in UPKEEP})
    hook = one_after_another(upkeep, given.pop("between_batches", None))
    retries = parse_whole(given.pop("retries", 2), "retries", minimum=0)
    given["precision"] = 0.15 if precision is None and interval is None else precision
    agent = _Segment(**rig.agent_settings() | given)
    check_microwaves(agent.settings["microwaves"], rig.config.microwaves)
    if min(end, longest or end) < (least := 10 * agent.overhead):
        raise InputError(f"max_time and interval must be at least {format_time(least)}")
    limits = {"max_time": end, "interval": longest, "retries": retries}
    metadata = {
        "plan_name": "track",
        "plan_args": {"rig": rig.name, **agent.settings, **limits, **upkeep.settings},
        "detectors": [rig.name],
        "hints": {"dimensions": [(["lab_time"], documents.PRIMARY)]},
        **(md or {}),
        "track": {"version": tables.VERSION},
        **documents.start_metadata(agent.settings, rig.config.model_dump(mode="json")),
    }
    made = []

    @bpp.stage_decorator([rig])
    @bpp.run_decorator(md=metadata)
    def inner() -> Plan[None]:
        series = _Series(Measurement(rig, agent, retries=retries, labels={"segment": 1}))
        try:
            reason = yield from series.follow(end, longest, hook)
        except Exception as error:
            with suppress(InstrumentError):
                rig.pause()  # laser and microwaves go off first
            with suppress(Exception):  # whatever broke the run may break this, and matters more
                stopped = isinstance(error, RunEngineControlException)
                yield from series.conclude("interrupted" if stopped else "failed")
            raise
        made.append((series.rows, series.changes, (yield from series.conclude(reason))))

    uid = yield from inner()
    rows, changes, result = made[0]
    return tables.track_table(rows, changes, replace(result, uid=uid))


class _Segment(Agent):
    """A step within a segment widens its errors, so that it would be slow to reach its precision
    and hold up the next one. It ends at twice that width if a misfit is new."""

    usual: frozenset[str] = frozenset()

    @property
    def done(self) -> bool:
        goal = self.settings["precision"]
        nearly = goal is not None and bool(self.history) and self.width < min(2 * goal, _USEFUL)
        return super().done or (nearly and bool(_misfits(self.review()) - self.usual))


def _misfits(estimate: Estimate) -> frozenset[str]:
    return frozenset(sign for sign in _MISFITS for text in estimate.warnings if sign in text)


class _Series:
    """The segments of one run. Each has an agent of its own."""

    def __init__(self, measurement: Measurement) -> None:
        self._measurement = measurement
        self._settings = measurement.agent.settings
        self._detector = ChangeDetector()
        self._histories = [measurement.agent.history]
        self.rows: list[dict[str, Any]] = []
        self.changes: list[dict[str, Any]] = []
        self._segments, self._changes = Stream(tables.SEGMENTS), Stream(tables.CHANGES)

    def follow(self, end: float, longest: float | None, hook: Callable[[Any], Any]) -> Plan[str]:
        measurement = self._measurement
        while True:
            begin, agent = measurement.lab_time, measurement.agent
            limit = min(end, begin + (longest or end))
            reason = yield from _loop(measurement, Limits(limit), hook)
            if reason == "no_contrast" or (yield from is_rehearsal()):
                return reason
            last = not agent.history or (reason == "max_time" and limit == end)
            estimate = yield from compute(agent.review)
            if agent.history and (not last or agent.width < _USEFUL or not self.rows):
                yield from self._record(begin, estimate)
            if last:
                return "max_time"
            guess = guess_from(documents.encode_estimate(estimate)) or agent.settings["guess"]
            measurement.agent = following = _Segment(**self._settings | {"guess": guess})
            following.overhead, following.usual = agent.overhead, _misfits(estimate)
            measurement.labels["segment"] += 1
            self._histories.append(measurement.agent.history)
            yield from hook(measurement)

    def _record(self, begin: float, estimate: Estimate) -> Plan[None]:
        measurement = self._measurement
        now, earlier = measurement.lab_time, measurement.batches - len(measurement.agent.history)
        # A segment is an average over its time by design, and the series judges what changed.
        warnings = [w for w in _renumbered(estimate, earlier).warnings if _CHANGED not in w]
        row = {
            "segment": len(self.rows) + 1,
            "lab_time": (begin + now) / 2,
            "begin": float(begin),
            "end": float(now),
            **documents.encode_estimate(estimate),
            "first_batch": earlier + 1,
            "last_batch": measurement.batches,
            "warnings": "\n".join(warnings),
        }
        yield from self._segments.record(row, lambda: self.rows.append(row))
        if (first := self._detector.add(estimate)) is not None:
            change = {
                "segment": first + 1,
                "begin": self.rows[first - 1]["begin"],
                "end": self.rows[first]["end"],
                "noticed": float(now),
            }
            yield from self._changes.record(change, lambda: self.changes.append(change))

    def conclude(self, reason: str) -> Plan[Result]:
        """Record the estimate from the batches that came wholly after the last change."""
        measurement = self._measurement
        since = min(self._detector.since, max(len(self.rows) - 1, 0))
        batches = [each for history in self._histories[since:] for each in history]

        def pooled() -> Estimate:
            agent = Agent.for_reanalysis(self._settings)
            for batch, counts in measurement.agent.history if reason == "no_contrast" else batches:
                agent.ingest(batch, counts)
            return _renumbered(agent.review(), measurement.batches - len(agent.history))

        lab_time = measurement.last.lab_time if measurement.last else 0.0
        result = Result((yield from compute(pooled)), reason, measurement.batches, lab_time)
        row = documents.encode_result(result)
        yield from Stream(documents.RESULT).record(row)
        return result


def _renumbered(estimate: Estimate, earlier: int) -> Estimate:
    """With its warnings counting batches from the run's first, not from the agent's."""
    return renumbered(estimate, lambda place: place + earlier)
