"""The noise of a bench, as every fit of a curve sees it.

In units of its error, a point misses the true curve by the sum of three things:

- white noise;
- *wander*, which neighbours share: a drifting baseline, a slow amplifier, or a shape that the
  model lacks. Its correlation falls exponentially with the distance, counted in points;
- for a *stray*, a miss of its own. This gives the noise its heavy tails.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from ..physics import Array

#: The wanders that are weighed: their variance over the white noise's, and their length in points.
#: One that is longer than half of the points could not be told from the curve.
_WANDERS, _LENGTHS = (0.3, 1.5, 8.0, 50.0, 500.0), (1.0, 3.0, 9.0, 30.0, 150.0)
#: What is believed before the points are seen: the chance that there is no wander at all.
_WHITE = 0.7


def roughness(y: Array) -> float:
    """The noise of a smooth curve, from its second differences."""
    return max(0.605 * float(np.median(np.abs(np.diff(y, 2)))), 1e-4 * float(np.ptp(y))) or 1.0


@dataclass(frozen=True, eq=False)
class Noise:
    """White noise and wander together have the size `level`, in units of the errors.

    `wander` is the ratio of their variances. `extra` is each point's own further variance, in
    units of the level squared. It is zero except for strays.
    """

    extra: Array
    level: float = 1.0
    wander: float = 0.0
    length: float = 1.0

    def alternatives(self) -> list[Self]:
        """The same strays without wander, and with each wander that is weighed."""
        kinds = [(0.0, 1.0), *((size, length) for length in self._lengths for size in _WANDERS)]
        return [replace(self, wander=size, length=length) for size, length in kinds]

    @property
    def log_prior(self) -> float:
        """How likely this wander is among the `alternatives`."""
        count = len(_WANDERS) * len(self._lengths)
        return float(np.log((1 - _WHITE) / count if self.wander else _WHITE))

    @property
    def white_level(self) -> float:
        """The size of the white noise alone, in units of the errors."""
        return float(self.level / np.sqrt(1 + self.wander))

    def shared(self, columns: Array) -> Array:
        """The part of each column of residuals that is likely to be wander."""
        if not self.wander:
            return np.zeros_like(columns)
        return dpttrs(*self._factors, columns / self._own[:, None])[0]

    def weighted(self, columns: Array) -> Array:
        """The inverse of the noise's covariance, at level 1, times the `columns`."""
        return (columns - self.shared(columns)) / self._own[:, None]

    def whitened(self, columns: Array) -> Array:
        """Rows whose squares add up to chi squared: the white noise, then the wander's steps."""
        shared = self.shared(columns)
        white = (columns - shared) / np.sqrt(self._own)[:, None]
        if not self.wander:
            return white / self.level
        steps = (shared[1:] - self._memory * shared[:-1]) / np.sqrt(self._step)
        return np.vstack([white, shared[:1] / np.sqrt(self._share), steps]) / self.level

    @property
    def weights(self) -> Array:
        """The diagonal of the inverse covariance, at level 1."""
        if not self.wander:
            return 1 / self._own
        diagonal, beside = self._bands
        backwards = dpttrf(diagonal[::-1], beside)[0][::-1]
        return (1 - 1 / (self._factors[0] + backwards - diagonal) / self._own) / self._own

    @property
    def log_determinant(self) -> float:
        """Of the covariance, at level 1."""
        if not self.wander:
            return float(np.log(self._own).sum())
        steps = np.log(self._share) + (len(self.extra) - 1) * np.log(self._step)
        return float(np.log(self._own * self._factors[0]).sum() + steps)

    @property
    def _lengths(self) -> list[float]:
        return [length for length in _LENGTHS if length < max(len(self.extra) / 2, 2)]

    @property
    def _share(self) -> float:
        return self.wander / (1 + self.wander)

    @cached_property
    def _own(self) -> Array:
        """The variance that a point does not share with its neighbours."""
        return self.extra + 1 / (1 + self.wander)

    @cached_property
    def _memory(self) -> float:
        return float(np.exp(-1 / self.length))

    @property
    def _step(self) -> float:
        """The variance that the wander gains from one point to the next."""
        return self._share * (1 - self._memory**2)

    @property
    def _bands(self) -> tuple[Array, Array]:
        """The inverse covariance of the wander, once the points are seen, is tridiagonal."""
        diagonal = 1 / self._own + 1 / self._step
        diagonal[1:-1] += self._memory**2 / self._step
        return diagonal, np.full(len(diagonal) - 1, -self._memory / self._step)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return dpttrf(*self._bands)[:2]
