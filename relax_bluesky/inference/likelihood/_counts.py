"""The counts likelihood, which is immune to drift, and the contrast that the counts show."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from math import sqrt

import numpy as np

from ...physics import Array, Batch, Shot, errors_of
from .._models import Model
from ._cycle import Cycle, Difference, Pool, canonical


@dataclass(frozen=True)
class Contrast:
    """How much a pi pulse (or, all-optically, the longest delay) dims the signal.

    For photon counts it is a fraction of the `brightness`, in photons per readout. Readings have
    an unknown offset and so no brightness: it is then in their unit, per readout.
    """

    value: float
    sigma: float
    brightness: float | None
    readouts: float
    #: -1 for readings that fall as the light rises.
    polarity: float = 1.0

    @classmethod
    def from_sums(cls, difference: float, bright: float, readouts: float) -> "Contrast":
        photons = max(bright, 1.0)
        return cls(difference / photons, 1 / sqrt(photons), bright / readouts, readouts)

    @property
    def seen(self) -> bool:
        return self.value > 3 * self.sigma

    @property
    def difference(self) -> float:
        """Bright less dark, per readout."""
        return self.value if self.brightness is None else self.value * self.brightness

    @property
    def power(self) -> float:
        """The signal squared over its variance, for one readout."""
        if self.brightness is None:
            return (self.value / self.sigma) ** 2 / self.readouts
        return self.value**2 * self.brightness


def contrasts(pools: Collection[Pool]) -> dict[int, Contrast]:
    """The contrast of each transition that the pools show; 0 stands for all-optical."""
    if any(pool.variances is not None for pool in pools):
        found, optical = _of_readings(pools)
    else:
        found, optical = _of_photons(pools)
    if optical:  # Cycles whose longest delay is far below T1 show none, so they cannot be summed.
        clearest = max(optical, key=lambda contrast: contrast.value / contrast.sigma)
        found[0] = clearest if clearest.seen else max(optical[-3:], key=lambda c: c.readouts)
    return found


def polarity(shown: Iterable[Contrast]) -> float:
    """The polarity that all the contrasts of one run share."""
    return next((contrast.polarity for contrast in shown), 1.0)


def _of_photons(pools: Collection[Pool]) -> tuple[dict[int, Contrast], list[Contrast]]:
    sums = np.array([pool.contrast_sums for pool in pools]).reshape(-1, 3, 3)
    totals = sums.sum(axis=0).tolist()
    found = {t: Contrast.from_sums(*totals[t]) for t in (1, -1) if totals[t][2]}
    return found, [Contrast.from_sums(*row) for row in sums[:, 0].tolist() if row[2]]


def _of_readings(pools: Collection[Pool]) -> tuple[dict[int, Contrast], list[Contrast]]:
    """The clearest difference says which way is brighter; that of a pi pulse, if there is one."""
    shown = {t: [p.differences[t] for p in pools if t in p.differences] for t in (0, 1, -1)}
    pulsed = {t: _mean(shown[t]) for t in (1, -1) if shown[t]}
    scores = [each.value / sqrt(each.variance) for each in [*pulsed.values()] or shown[0]]
    sign = -1.0 if max(scores, key=abs, default=0.0) < 0 else 1.0

    def contrast(each: Difference) -> Contrast:
        return Contrast(sign * each.value, sqrt(each.variance), None, each.readouts, sign)

    return {t: contrast(each) for t, each in pulsed.items()}, [*map(contrast, shown[0])]


def _mean(differences: list[Difference]) -> Difference:
    """Noisy pools count for less. Quiet ones count for no more: a stuck detector is quiet too."""
    values, variances, readouts = np.array(differences).T
    noise = variances * readouts
    typical = np.quantile(noise, 0.5, weights=readouts, method="inverted_cdf")
    weights = readouts * np.minimum(typical / noise, 1.0)
    shares = weights / weights.sum()
    return Difference(float(shares @ values), float(shares**2 @ variances), float(weights.sum()))


_Key = tuple[tuple[Shot, ...], int | None]


class CountsLikelihood:
    """Pools batches by cycle, so that its cost follows the number of cycles, not of batches."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._cycles: dict[_Key, Cycle] = {}
        self._listings: dict[_Key, tuple[Cycle, Array]] = {}
        self.pools: dict[Cycle, Pool] = {}

    def cycle_of(self, shots: tuple[Shot, ...], band: int | None) -> tuple[Cycle, Array]:
        """The cycle that `shots` play, and the matrix that takes their counts to its order.

        Each `band` of noise has a cycle of its own, and so a pool of its own.
        """
        if (known := self._listings.get((shots, band))) is None:
            merged, merge = canonical(shots)
            if (merged, band) not in self._cycles:
                self._cycles[merged, band] = Cycle(merged, self._model)
            known = self._listings[shots, band] = self._cycles[merged, band], merge
        return known

    def add(self, batch: Batch, counts: Array, band: int | None) -> None:
        cycle, merge = self.cycle_of(batch.shots, band)
        data = merged_sums(merge, batch, counts)
        self.pools[cycle] = (
            self.pools[cycle].plus(*data) if cycle in self.pools else Pool(cycle, *data)
        )


def merged_sums(merge: Array, batch: Batch, counts: Array) -> tuple[Array, Array, Array | None]:
    """What a batch adds to a pool: its counts, its readouts and any variances."""
    errors = errors_of(counts)
    variances = None if errors is None else merge @ errors**2
    return merge @ np.asarray(counts), merge @ batch.readouts.astype(float), variances


def weighted_pools(pools: list[Pool]) -> list[tuple[Pool, float]]:
    """Each pool with the weight that keeps the posterior's width honest.

    An amplitude fitted at signal-to-noise ratio s makes the score's variance 1 + 1/s^2 times the
    likelihood's curvature; a weight of s^2 / (1 + s^2) makes them equal again. s comes from the
    whole run's contrast, so that the weight does not follow the pool's own noise.
    """
    shown = contrasts(pools).values()
    power = max((max(c.value**2 - 4 * c.sigma**2, 0.0) for c in shown), default=1.0)
    if pools and pools[0].variances is None:  # then it is a fraction
        power = min(power, 1.0)
    weights = np.minimum([pool.reference_weight for pool in pools], 1e150)
    return list(zip(pools, (1 - 1 / (1 + power * weights)).tolist(), strict=True))
