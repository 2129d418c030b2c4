"""The kinds of NV that make up an ensemble: each has its own rates, and is driven or not."""

from typing import NamedTuple

import numpy as np

from ._propagation import Array
from ._settings import Effects, Spread

#: A smooth spread is played as a few of these rates, whose decay is the same at these times.
_RATES, _TIMES = np.geomspace(1e-4, 1e4, 321), np.append(0, 2.5 ** np.arange(-7, 5))


class Kinds(NamedTuple):
    """For each kind: its `share` of the NVs, and the `speed` that multiplies its rates in the dark.

    `driven` is 1 if the microwaves reach it, and otherwise 0.
    """

    share: Array
    speed: Array
    driven: Array


def kinds_of(settings: Effects) -> Kinds:
    """The kinds that `settings` describe. Together they decay to 1/e when a speed of 1 would."""
    share, speed = _mixture(settings.spread)
    if settings.orientations == 1:
        return Kinds(share, speed, np.ones(len(share)))
    shares = np.outer([1, settings.orientations - 1], share) / settings.orientations
    return Kinds(shares.ravel(), np.tile(speed, 2), np.repeat([1.0, 0.0], len(share)))


def _mixture(spread: Spread) -> tuple[Array, Array]:
    if spread == Spread():
        return np.ones(1), np.ones(1)
    from scipy import optimize, special

    if spread.rates:
        shares, rates = np.array(spread.shares), np.array(spread.rates) / max(spread.rates)
    else:
        normal, weights = special.roots_hermitenorm(100)
        log_normal = np.exp(-np.outer(_TIMES, np.exp(spread.log_normal * normal))) @ weights
        decay = np.exp(-(_TIMES**spread.stretch)) if spread.stretch else log_normal / weights.sum()
        # No share may be negative, and so most of them come out as zero.
        shares, _ = optimize.nnls(np.exp(-np.outer(_TIMES, _RATES)), decay, maxiter=10_000)
        shares, rates = shares[shares > 1e-6], _RATES[shares > 1e-6]
    shares = shares / shares.sum()
    t1 = optimize.brentq(lambda t: shares @ np.exp(-rates * t) - 1 / np.e, 0, 2 / rates.min())
    return shares, rates * t1
