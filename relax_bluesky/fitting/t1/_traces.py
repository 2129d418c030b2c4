"""From a file's one or two traces to the points that are fitted."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import InputError
from ...core.quantities import format_time
from ...physics import Array
from .._solver import Points
from ._decay import STRETCHED, Decay, first_guess

#: Traces meet if what is left of their difference is less than this share of its decay.
_MEET = 0.25
_MOST_POINTS, _FEW_COUNTS = 600, 10


@dataclass(frozen=True, eq=False)
class Traces:
    """A signal and perhaps a second trace, by rising delay."""

    source: str
    delays: Array
    values: Array
    errors: Array | None

    def combined(self, reference: str | None) -> tuple[Array, Array]:
        """The values to fit and their errors, which are ones if the file has none."""
        signal, second = self.values[0], self.values[-1]
        sigmas = np.ones(self.values.shape) if self.errors is None else self.errors
        if reference == "subtract":
            return signal - second, sigmas[0] if self.errors is None else np.hypot(*sigmas)
        if reference != "divide":
            return signal, sigmas[0]
        ratio = signal / np.where(second > 0, second, np.inf)
        if self.errors is None:
            return ratio, sigmas[0]
        return ratio, np.hypot(sigmas[0], ratio * sigmas[1]) / np.where(second > 0, second, 1.0)

    def points(self, reference: str | None, stretch: bool) -> Points:
        """The `combined` traces, if they can be fitted."""
        delays, (values, errors) = self.delays, self.combined(reference)
        needed = 4 + (reference != "subtract") + stretch
        if len(delays) < needed or len(np.unique(delays)) < needed - 1:
            raise InputError(
                f"{self.source} has too few points: {len(np.unique(delays))} different "
                f"delays, and this fit needs {needed}"
            )
        if not (errors > 1e-9 * errors.max()).all():
            raise InputError(
                f"{self.source}: the error at {format_time(delays[errors.argmin()])} is zero; "
                "correct it, drop the point with --drop, or skip the errors with --columns"
            )
        sizes = np.abs(np.concatenate([values, errors, delays]))
        if sizes.max() > 1e30 or errors.min() < 1e-30 or np.diff(np.unique(delays)).min() < 1e-30:
            raise InputError(f"{self.source} holds numbers beyond 1e30, or steps below 1e-30")
        return Points(delays, values, errors, self.errors is not None)


def choose_reference(traces: Traces, stretch: bool, robust: bool) -> str:
    """Traces with and without a pi pulse meet as the spin relaxes, and are subtracted. A
    reference that only follows the brightness does not meet the signal, and is divided by."""
    difference, second = traces.points("subtract", bool(stretch)), traces.values[1]
    is_faint = second.min() <= 0 or np.median(np.abs(np.diff(second))) > 0.3 * np.median(second)
    too_few = len(np.unique(traces.delays)) < 5 + bool(stretch)
    if too_few or is_faint or second.min() < 1e-20 * np.abs(traces.values[0]).max():
        return "subtract"
    evidence, (start, *_, end) = _rough_fit(difference, robust)
    if abs(end) < _MEET * abs(start):
        return "subtract"
    # The record may be too short for them to meet.
    may_meet = _rough_fit(difference, robust, _MEET / 2)[0] > evidence - 2
    return "subtract" if may_meet and abs(end) < abs(start) else "divide"


def _rough_fit(points: Points, robust: bool, offset: float | None = None) -> tuple[float, Array]:
    """The evidence of one stretched exponential, and its values at the points."""
    short = binned(points)[0]
    sign, start = first_guess(short)
    decay = Decay(short, robust, sign, STRETCHED, unsettled=int(robust), offset=offset)
    found = decay.fit(start)
    return found.evidence, decay.curve(found.values, points.x)


def binned(points: Points) -> tuple[Points, np.ndarray]:
    """A long curve with its later neighbours averaged, and the bin of each of its points."""
    count, delays = len(points.x), np.unique(points.x)
    if count <= _MOST_POINTS:
        return points, np.arange(count)
    early, even = np.geomspace(1, len(delays), 150) - 1, np.linspace(0, len(delays) - 1, 300)
    bins = np.searchsorted(delays[np.union1d(early.astype(int), even.astype(int))], points.x)
    weights = points.errors**-2
    total, x, y = (np.bincount(bins, weights * each) for each in (1, points.x, points.y))
    return Points(x / total, y / total, total**-0.5, points.known), bins


def with_likely_errors(points: Points, robust: bool) -> Points:
    """For one trace without errors. Its noise may grow with the signal, as that of counts does."""
    y, is_whole = points.y, np.array_equal(points.y, points.y.round())
    lowest = np.sort(y)[:5].mean()
    if y.min() < 0 or y.max() <= 2 * y.min() or not (lowest or is_whole):  # or rounded to zero
        return points
    level = y
    for _ in range(2):  # weights from the points themselves would draw the curve down
        errors = np.sqrt(level + 1) if is_whole else points.errors
        level = np.maximum(_rough_fit(replace(points, errors=errors), robust)[1], 0.0)
    counted = np.sqrt(level + np.exp(-level) / 2)
    if is_whole and lowest < _FEW_COUNTS and (np.abs(y - level) / counted)[1:].max() > 0.6:
        return replace(points, errors=counted, known=True)  # a tail of zeros has no scatter
    level = np.maximum(level, max(lowest, 1e-4 * y.max(), 1.0 * is_whole)) / y.max()
    trials = [replace(points, errors=level**power) for power in (0.0, 0.5, 1.0)]
    beliefs = [0, 2, 0] if is_whole else [2, 0, 0]
    return trials[int(np.argmax(np.add([_rough_fit(each, robust)[0] for each in trials], beliefs)))]


def before_padding(delays: Array, traces: Array) -> int:
    """How many rows come before the zeros that fill the place of points never measured."""
    count = kept = len(delays)
    for trace in traces:
        end = len(np.trim_zeros(trace, "b"))
        if end in (0, count) or (end == count - 1 and delays[-1] > 0 and trace[:end].min() <= 0):
            continue
        # Small counts, and values that are rounded or normalised, can reach zero by themselves.
        steps = np.abs(np.diff(trace[:end]))
        resolution = np.diff(np.unique(np.append(trace[:end], 0.0))).min()
        natural = 3 * (steps[-5:].max(initial=0.0) if end == count - 1 else resolution)
        if end > 1 and np.array_equal(trace, trace.round()):
            # Zero counts are no surprise where fewer than about ten are expected next.
            fall = min(abs(trace[end - 1]) / max(abs(trace[end - 2]), 1), 1)
            natural = max(natural, 10 / fall)
        if abs(trace[end - 1]) > 1.001 * natural or not delays[end:].any():
            kept = min(kept, end)
    return kept
