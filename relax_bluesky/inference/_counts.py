"""The counts likelihood: any shots, immune to drift in brightness, contrast and pulses."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import sqrt

import numpy as np

from ..physics import Array, Batch, Shot
from ._cycle import Cycle, Pool, canonical
from ._models import Model
from ._posterior import Evidence


@dataclass(frozen=True)
class Contrast:
    """The fraction by which a pi pulse (or, all-optically, the longest delay) dims the signal."""

    value: float
    sigma: float
    brightness: float  # photons per readout
    readouts: float

    @classmethod
    def from_sums(cls, difference: float, bright: float, readouts: float) -> "Contrast":
        photons = max(bright, 1.0)
        return cls(difference / photons, 1 / sqrt(photons), bright / readouts, readouts)

    @property
    def seen(self) -> bool:
        return self.value > 3 * self.sigma


class CountsLikelihood:
    """Pools batches by cycle, so that its cost follows the number of cycles, not of batches."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._cycles: dict[tuple[Shot, ...], Cycle] = {}
        self._listings: dict[tuple[Shot, ...], tuple[Cycle, Array]] = {}
        self.pools: dict[Cycle, Pool] = {}

    def cycle_of(self, shots: tuple[Shot, ...]) -> tuple[Cycle, Array]:
        """The cycle that `shots` play, and the matrix that takes their counts to its order."""
        if (known := self._listings.get(shots)) is None:
            merged, merge = canonical(shots)
            if merged not in self._cycles:
                self._cycles[merged] = Cycle(merged, self._model)
            known = self._listings[shots] = self._cycles[merged], merge
        return known

    def add(self, batch: Batch, counts: Array) -> None:
        cycle, merge = self.cycle_of(batch.shots)
        data = merge @ counts, merge @ batch.readouts.astype(float)
        self.pools[cycle] = (
            self.pools[cycle].plus(*data) if cycle in self.pools else Pool(cycle, *data)
        )


def contrasts(pools: Iterable[Pool]) -> dict[int, Contrast]:
    """The contrast of each transition that the pools show; 0 stands for all-optical."""
    sums = np.array([pool.contrast_sums for pool in pools]).reshape(-1, 3, 3)
    totals = sums.sum(axis=0).tolist()
    found = {t: Contrast.from_sums(*totals[t]) for t in (1, -1) if totals[t][2]}
    optical = [Contrast.from_sums(*row) for row in sums[:, 0].tolist() if row[2]]
    if optical:  # Cycles whose longest delay is far below T1 show none, so they cannot be summed.
        clearest = max(optical, key=lambda contrast: contrast.value / contrast.sigma)
        found[0] = clearest if clearest.seen else max(optical[-3:], key=lambda c: c.readouts)
    return found


def weighted_pools(pools: list[Pool]) -> list[tuple[Evidence, float]]:
    """Each pool with the weight that keeps the posterior's width honest.

    An amplitude fitted at signal-to-noise ratio s makes the score's variance 1 + 1/s^2 times the
    likelihood's curvature; a weight of s^2 / (1 + s^2) makes them equal again. s comes from the
    whole run's contrast, so that the weight does not follow the pool's own noise.
    """
    shown = contrasts(pools).values()
    power = max((max(c.value**2 - 4 * c.sigma**2, 0.0) for c in shown), default=1.0)
    photons = np.minimum([pool.reference_photons for pool in pools], 1e300)
    return list(zip(pools, (1 - 1 / (1 + min(power, 1.0) * photons)).tolist(), strict=True))
