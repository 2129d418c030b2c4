"""How the measured noise of a readout changes with its delay, for the design."""

from collections.abc import Iterable

import numpy as np

from ..physics import Array
from ._cycle import Pool

#: The noise is averaged over delays within about this much, in their logarithm.
_SMOOTHING = 0.5
#: The design allows for a variance at most this many times that at zero delay, or this much less.
_MOST = 100.0


def relative_noise(pools: Iterable[Pool], delays: Array) -> Array:
    """The variance of a readout at each of `delays`, over that at zero delay.

    Each pool is compared with its own shortest delay, so noise that changes in time cancels.
    Beyond the delays that were played, the nearest one counts.
    """
    played: list[float] = []
    logs: list[float] = []
    for pool in pools:
        at = pool.cycle.delay_index
        variances = np.bincount(at, pool.sigma**2 * pool.readouts) / np.bincount(at)
        played.extend(pool.cycle.delays[1:])
        logs.extend(np.log(variances[1:] / variances[0]))
    noise, delayed = np.ones(len(delays)), delays > 0
    if played:
        distances = (np.log(np.divide.outer(delays[delayed], played)) / _SMOOTHING) ** 2
        weights = np.exp((distances.min(axis=1, keepdims=True) - distances) / 2)
        noise[delayed] = np.exp(weights @ logs / weights.sum(axis=1))
    return noise.clip(1 / _MOST, _MOST)
