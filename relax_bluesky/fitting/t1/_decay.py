"""The model of a T1 curve: the spin's decay, perhaps a second exponential, and a background."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import brentq

from ...physics import EARLY, Array, Shape
from .._solver import Points, Prior, Solution, solve


class Term(NamedTuple):
    """A second exponential. `size` and `time` are priors of logarithms, relative to the first."""

    sign: int
    size: Prior
    time: Prior


SLOW_CHARGE = Term(-1, Prior(np.log(0.35), 0.9), Prior(np.log(7), 0.8))
FAST_CHARGE = Term(-1, Prior(0.0, 1.0), Prior(np.log(0.2), 0.7))
CLOSE_CHARGE = Term(-1, Prior(-0.2, 0.3), Prior(np.log(1.3), 0.1))
SECOND_SPIN = Term(+1, Prior(0.0, 1.0), Prior(np.log(10), 0.8))

#: Priors of the shape's coefficients. The first alone makes a stretched exponential.
ANY_SHAPE = (Prior(-0.5, 0.8), *(Prior(0.0, 0.6) for _ in Shape().coefficients[1:]))
STRETCHED = (Prior(-0.5, 2.0),)
#: Many rigs make the first point high, by about this share of the fall from it to the last.
_HIGH_FIRST = Prior(0.35, 0.22)


@dataclass(frozen=True, eq=False)
class Decay:
    """One model of the `points`, in which the spin's decay falls, or rises if `sign` is -1.

    Its values are, in order: the logarithms of the decay's time and size; the two of a `second`
    term; the coefficients of a `shape`; the excess of the first point, if it alone is `unsettled`;
    an offset; and the sizes of any further `columns`, which are tabulated at the points.
    The `offset` is expected to be about this share of the decay. None leaves it free.
    """

    points: Points
    robust: bool
    sign: int = 1
    shape: tuple[Prior, ...] = ()
    second: Term | None = None
    unsettled: int = 0
    offset: float | None = None
    columns: tuple[Array, ...] = ()

    def fit(self, start: Array, **options: Any) -> Solution:
        """From the logarithms of a time and a size in `start`, with the `options` of `solve`."""
        priors = self._priors()
        values = np.array([prior.centre for prior in priors])
        values[:2] = start - np.log([3, 2]) * (self.second is SECOND_SPIN)
        return solve(
            self.points,
            self._at_points,
            priors,
            self._slopes,
            start=values,
            robust=self.robust,
            unsettled=self.unsettled if self.unsettled > 1 else 0,
            **options,
        )

    def _priors(self) -> list[Prior]:
        x, y = self.points.x, self.points.y
        span, end = span_of(self.points), float(np.median(y[-3:]))
        shortest, longest = np.log(np.unique(x - x[0])[[1, -1]])
        fall = y[0] - end or span
        excess = Prior(_HIGH_FIRST.centre * fall, _HIGH_FIRST.width * max(abs(fall), span))
        return [
            Prior((shortest + longest) / 2, (longest - shortest) / 2 + 1),
            Prior(np.log(span), 1.5),
            *((self.second.size, self.second.time) if self.second else ()),
            *self.shape,
            *([excess] if self.unsettled == 1 else []),
            Prior(end, span) if self.offset is None else Prior(0.0, self.offset * span),
            *(Prior(0.0, 0.2 * span) for _ in self.columns),
        ]

    def curve(self, values: Array, delays: Array) -> Array:
        """The fitted curve at any `delays`."""
        offset, *sizes = values[-1 - len(self.columns) :]
        columns = [np.interp(delays, self.points.x, each) for each in self.columns]
        decay = self._decay(values, np.append(delays, self.points.x[-1]))[:-1]
        return decay + offset + np.dot(sizes, columns)

    def findings(self, values: Array) -> Array:
        """The logarithms of T1, at which the spin's decay is 1/e, and of its stretch exponent."""
        if self.second is not SECOND_SPIN:
            return np.array([values[0], np.log(self._shape(values).stretch)])

        def left(log_age: float) -> float:
            age = np.exp(log_age)
            return float((np.exp(-age) + self._second(values, age)) / (1 + np.exp(values[2])))

        reach = abs(values[3]) + 1
        t1 = brentq(lambda log_age: left(log_age) - np.exp(-1), -reach, reach)
        stretch = np.log(-np.log(left(t1 + np.log(EARLY)))) / np.log(EARLY)
        return np.array([values[0] + t1, np.log(stretch)])

    def _shape(self, values: Array) -> Shape:
        return _shape_of(*values[4 if self.second else 2 :][: len(self.shape)].tolist())

    def _second(self, values: Array, ages: Array) -> Array:
        if self.second is None:
            return np.zeros_like(ages)
        return self.second.sign * np.exp(values[2] - ages / np.exp(values[3]))

    def _decay(self, values: Array, delays: Array) -> Array:
        ages = delays / np.exp(values[0])
        first = self._shape(values).decay(ages) if self.shape else np.exp(-ages)
        return self._sized(values, first + self._second(values, ages))

    def _sized(self, values: Array, rows: Array) -> Array:
        """A free offset is the level at the last delay, which the points give most directly."""
        return self.sign * np.exp(values[1]) * (rows - rows[-1] if self.offset is None else rows)

    @cached_property
    def _background(self) -> Array:
        first = [self.points.x == self.points.x[0]] if self.unsettled == 1 else []
        return np.column_stack([*first, np.ones(len(self.points.x)), *self.columns])

    def _at_points(self, values: Array) -> Array:
        sizes = values[-self._background.shape[1] :]
        return self._decay(values, self.points.x) + self._background @ sizes

    def _slopes(self, values: Array) -> Array:
        ages = self.points.x / np.exp(values[0])
        first, by_time, others = np.exp(-ages), ages * np.exp(-ages), []
        if self.shape:
            shape = self._shape(values)
            first, by_time = shape.decay(ages), shape.by_t1(ages)
            others = [shape.by_coefficient(ages)[:, : len(self.shape)]]
        second = self._second(values, ages)
        if self.second:
            by_own_time = second * ages / np.exp(values[3])
            by_time, others = by_time + by_own_time, [second, by_own_time, *others]
        slopes = np.column_stack([by_time, first + second, *others])
        return np.hstack([self._sized(values, slopes), self._background])


@lru_cache(1)  # the solver asks for the curve, and then for its slopes
def _shape_of(*first_coefficients: float) -> Shape:
    return Shape(np.append(first_coefficients, np.zeros(len(ANY_SHAPE) - len(first_coefficients))))


def span_of(points: Points) -> float:
    """The range of the values, without lone spikes. It is never zero."""
    y = points.y
    return float(np.ptp(median_filter(y, 3, mode="mirror")) or np.ptp(y) or 1e-6 * (abs(y[0]) or 1))


def first_guess(points: Points) -> tuple[int, Array]:
    """The sign of the exponential that fits best, and the logarithms of its time and size.

    The first delay and lone spikes have no say.
    """
    kept = points.x > points.x[0]
    delays, values = points.x[kept], median_filter(points.y[kept], 3, mode="nearest")
    steps = np.unique(delays - delays[0])
    times = np.geomspace(max(steps[1] / 2, delays[0] / 3), max(3 * steps[-1], delays[0]), 40)
    decays = np.exp(-delays / times[:, None])
    decays -= decays.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(decays, axis=1) + 1e-100
    along = decays @ (values - values.mean()) / norms
    best = int(np.abs(along).argmax())
    size = abs(along[best] / norms[best]) or span_of(points)
    return -1 if along[best] < 0 else 1, np.log([times[best], size])
