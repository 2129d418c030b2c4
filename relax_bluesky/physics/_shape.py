"""The shape of a decay that need not be one exponential. Live runs, maps and files all use it.

NVs in one spot have a spread of rates, so their decay f falls fast at first and slowly later. T1 is
the time at which f is 1/e, whatever the shape. With x = log(t / T1),

    f = exp(-exp(y(x)))        y(0) = 0

The slope of y is the local stretch exponent. It is 1 for one exponential and constant for a
stretched one, and it dips between the two times of a double decay. Its logarithm is a smooth curve:
a constant, and bumps a factor of two apart in time. Each has a coefficient whose prior is a unit
normal. A fit adds their squares to its chi-square, so what the delays leave open widens T1's error.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._shots import Array

_STEP = 0.025
#: The values of x at which y is tabulated. Beyond them y goes on with the same slope.
_X = _STEP * np.arange(-360, 241)
_BUMPS, _BUMP_WIDTH = 0.7 * np.arange(-8, 5), 0.7
#: How far the logarithm of the stretch exponent is expected to lie from 0: overall, and in a bump.
_OVERALL, _LOCAL = 0.3, 0.2
_BASIS = np.vstack(
    [
        np.full(len(_X), _OVERALL),
        _LOCAL * np.exp(-(((_X - _BUMPS[:, None]) / _BUMP_WIDTH) ** 2) / 2),
    ]
)
#: The stretch exponent that is quoted is the mean from this share of T1 up to T1.
EARLY = 1 / 3


def _from_zero(slopes: Array) -> Array:
    """The integral over x, from x = 0, along the last axis."""
    sums = _STEP * (slopes.cumsum(axis=-1) - slopes / 2)
    return sums - sums[..., _X == 0]


def _at(table: Array, ages: Array) -> Array:
    """The rows of a `table` over `_X`, at any `ages`, by straight lines."""
    place = (np.log(np.minimum(np.maximum(ages, 1e-300), 1e30)) - _X[0]) / _STEP
    left = np.minimum(np.maximum(place, 0), len(_X) - 2).astype(int)
    below = table[left]
    return below + (place - left)[..., None] * (table[left + 1] - below)


def _exponents(rows: Array) -> Array:
    return np.exp(np.minimum(np.maximum(rows[..., 0], -690), 6))


class Local(NamedTuple):
    """A decay at some ages. It is exp(-`exponents`)."""

    exponents: Array
    #: How its logarithm changes with log T1, and with each coefficient along a last axis.
    by_t1: Array
    by_coefficient: Array


@dataclass(frozen=True, eq=False)
class Shape:
    """A decay against its *age*, the delay over T1. Without `coefficients`, one exponential.

    >>> Shape().decay(np.array([0, 1, 2])).round(3), Shape().stretch
    (array([1.   , 0.368, 0.135]), 1.0)
    """

    coefficients: Array = field(default_factory=lambda: np.zeros(len(_BASIS)))

    @cached_property
    def _table(self) -> Array:
        """At each x: y, its slope, and its change with each coefficient."""
        slopes = np.exp((self.coefficients @ _BASIS).clip(-3, 2))
        return np.column_stack([_from_zero(slopes), slopes, _from_zero(slopes * _BASIS).T])

    def exponents(self, ages: Array) -> Array:
        """Minus the logarithm of the decay: for one exponential, the `ages` themselves."""
        return _exponents(_at(self._table[:, :1], ages))

    def decay(self, ages: Array) -> Array:
        """The decay at these `ages`, which is 1 at age 0 and 1/e at age 1."""
        return np.exp(-self.exponents(ages))

    def local(self, ages: Array, coefficients: bool = True) -> Local:
        """The decay at these `ages` with its slopes. Those by the `coefficients` take longest."""
        rows = _at(self._table if coefficients else self._table[:, :2], ages)
        exponents = _exponents(rows)
        return Local(exponents, exponents * rows[..., 1], -exponents[..., None] * rows[..., 2:])

    def by_t1(self, ages: Array) -> Array:
        """How the decay at these `ages` changes with the logarithm of T1."""
        exponents, by_t1, _ = self.local(ages, coefficients=False)
        return np.exp(-exponents) * by_t1

    def by_coefficient(self, ages: Array) -> Array:
        """How the decay at these `ages` changes with each coefficient, along a last axis."""
        exponents, _, by_coefficient = self.local(ages)
        return np.exp(-exponents)[..., None] * by_coefficient

    @property
    def stretch(self) -> float:
        """The exponent of the stretched exponential that agrees at `EARLY` times T1, and at T1."""
        return round(float(self._early[0]), 12)

    def sigma_stretch(self, covariance: Array) -> float:
        """The error of `stretch`, if the coefficients have this `covariance`."""
        return float(np.sqrt(self._early[2:] @ covariance @ self._early[2:]))

    @property
    def _early(self) -> Array:
        return _at(self._table, np.array(EARLY)) / np.log(EARLY)
