"""The counts of one cycle of shots, as a linear fit whose unknowns are all that can drift."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from math import gcd
from typing import NamedTuple

import numpy as np

from ...physics import OPTICAL, Array, Shot, Terms, measures_tilt, tilt_incidence
from .._models import Model

#: Below about this many counts, a shot's own count is too noisy to serve as its variance.
_TRUSTED_COUNT = 1000.0
#: No reading counts as more precise than this, in variance, beside the others of its batch.
_LEAST_VARIANCE = 1e-6


class Difference(NamedTuple):
    """Bright less dark references, per readout, and its `variance` over so many `readouts`."""

    value: float
    variance: float
    readouts: float


def canonical(shots: Sequence[Shot]) -> tuple[tuple[Shot, ...], Array]:
    """One form for every listing of a cycle, and the matrix that takes counts to that form."""
    keys = [(shot.delay, shot.prepare, shot.read) for shot in shots]
    repeats: Counter[tuple[float, int, int]] = Counter()
    for key, shot in zip(keys, shots, strict=True):
        repeats[key] += shot.repeats
    common = gcd(*repeats.values())
    order = {key: row for row, key in enumerate(sorted(repeats))}
    merged = tuple(Shot(p, r, delay, repeats[delay, p, r] // common) for delay, p, r in order)
    return merged, np.equal.outer(range(len(order)), [order[key] for key in keys]).astype(float)


class Cycle:
    """Which baselines and amplitudes a canonical list of shots depends on.

    Each delay has its own baseline, which cancels any background. If the model allows, a cycle
    without pulses shares one baseline instead, or it would say nothing.
    """

    def __init__(self, shots: tuple[Shot, ...], model: Model) -> None:
        self.shots = shots
        self.delays, self.delay_index = np.unique([s.delay for s in shots], return_inverse=True)
        table = model.incidence(shots)
        self.optical = model.all_optical and not table.any()
        table[OPTICAL] = self.optical
        baseline = np.zeros(len(shots)) if self.optical else self.delay_index
        self.shares_baseline = np.equal.outer(baseline, baseline).astype(float)
        term_of = np.arange(len(table))
        amplitude_of = term_of % (OPTICAL + 1)
        if measures_tilt(shots):
            tilt = tilt_incidence(shots)
            table, term_of = np.vstack([table, tilt]), np.r_[term_of, : len(tilt)]
            amplitude_of = np.r_[amplitude_of, np.full(len(tilt), OPTICAL + 1)]
        needed = np.zeros((len(table), len(self.delays)), dtype=bool)
        np.logical_or.at(needed.T, self.delay_index, table.T != 0)
        row, delay = needed.nonzero()
        #: Each (term, delay) that some shot depends on.
        self.pairs, amplitude = (term_of[row], delay), amplitude_of[row]
        #: The amplitude that each pair goes with, as a mask [amplitude, pair].
        self.owner = np.equal.outer(np.unique(amplitude), amplitude).astype(float)
        #: How often each pair enters each shot, [amplitude, shot, pair].
        self.enters = self.owner[:, None] * table[row].T * np.equal.outer(self.delay_index, delay)

    def columns(self, terms: Array) -> Array:
        """What each amplitude adds to each shot, [amplitude, shot, point], from `delays`' terms."""
        return self.enters @ terms[self.pairs]

    @cached_property
    def references(self) -> dict[int, Array]:
        """For each transition (0: all-optical), masks of the bright and dark shots that show its
        contrast."""
        if self.optical:
            ends = np.equal.outer([0, len(self.delays) - 1], self.delay_index)
            return {0: ends.astype(float)} if len(self.delays) > 1 else {}
        first = [(s.delay == self.delays[0], {s.prepare, s.read}) for s in self.shots]
        masks = {
            transition: np.array(
                [
                    [early and states in ({0}, {transition}) for early, states in first],
                    [early and states == {0, transition} for early, states in first],
                ],
                dtype=float,
            )
            for transition in (1, -1)
        }
        return {transition: mask for transition, mask in masks.items() if mask.any(axis=1).all()}


def readout_variances(variances: Array, readouts: Array) -> Array:
    """The variance of one readout of each shot, from the `variances` of their sums."""
    each = variances / readouts
    return np.maximum(each, _LEAST_VARIANCE * np.median(each))


class Pool:
    """The summed counts of the batches that played one cycle. Never changed, only replaced.

    The sum has the same linear form as one batch, whatever drifted in between. Readings have
    summed `variances`. Photon counts have None, and their noise follows from their size.
    """

    def __init__(
        self, cycle: Cycle, counts: Array, readouts: Array, variances: Array | None = None
    ) -> None:
        self.cycle, self.counts, self.readouts = cycle, counts, readouts
        self.variances = variances

    def plus(self, counts: Array, readouts: Array, variances: Array | None = None) -> "Pool":
        summed = None if self.variances is None else self.variances + variances
        return Pool(self.cycle, self.counts + counts, self.readouts + readouts, summed)

    @cached_property
    def level(self) -> Array:
        """For each shot, the mean photons per readout of the shots that share its baseline."""
        shares = self.cycle.shares_baseline
        return np.maximum(shares @ self.counts, 1.0) / (shares @ self.readouts)

    @cached_property
    def sigma(self) -> Array:
        """The error of each shot's mean readout: as measured, or else the shot noise."""
        if self.variances is not None:
            return np.sqrt(readout_variances(self.variances, self.readouts) / self.readouts)
        expected = self.level * self.readouts
        own = expected / (expected + _TRUSTED_COUNT)
        return np.sqrt(own * np.maximum(self.counts, 1.0) + (1 - own) * expected) / self.readouts

    @cached_property
    def whiten(self) -> Array:
        """The matrix that removes the baselines from photons per readout and gives unit noise."""
        weighted = self.cycle.shares_baseline / self.sigma**2
        centre = np.eye(len(self.sigma)) - weighted / weighted.sum(axis=1, keepdims=True)
        return centre / self.sigma[:, None]

    @cached_property
    def whitened(self) -> Array:
        return self.whiten @ (self.counts / self.readouts)

    @cached_property
    def ridge(self) -> float:
        """Bounds an amplitude that the shots leave free, at ten times the whole signal.

        The level of readings says nothing, so there it is a hundred times their range.
        """
        if self.variances is None:
            whole = self.level.max()
        else:
            whole = 10 * (np.ptp(self.counts / self.readouts) + self.sigma.min())
        return float(1e-2 / whole**2 + 1e-13 / self.sigma.min() ** 2)

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        """The parts of the least-squares problem that do not depend on the rates."""
        columns = self.whiten @ self.cycle.enters
        return columns.sum(axis=0).T @ columns, self.whitened @ columns

    def chi_square(self, terms: Terms) -> Array:
        """The misfit at each point of `terms`, with baselines and amplitudes at their best."""
        values = terms(self.cycle.delays)[self.cycle.pairs]
        (products, overlaps), owner = self._normal_equations, self.cycle.owner
        overlap = overlaps @ values
        misfit = np.full(values.shape[-1], self.whitened @ self.whitened)
        # Gaussian elimination of one amplitude after another, at all points at once.
        eliminated: list[tuple[Array, Array]] = []
        for k, product in enumerate(products):
            row = owner[k:] @ ((product @ values) * values)  # of the Gram matrix, from its diagonal
            for j, (earlier, factors) in enumerate(eliminated):
                row -= factors[k - j] * earlier[k - j :]
            row[0] += self.ridge
            factors = row / row[0]
            misfit -= overlap[k] ** 2 / row[0]
            overlap[k + 1 :] -= factors[1:] * overlap[k]
            eliminated.append((row, factors))
        return misfit

    def solver(self, terms: Array) -> tuple[Array, Array]:
        """At one point: the whitened columns, and the matrix from whitened data to amplitudes."""
        columns = self.cycle.columns(terms[..., None])[..., 0] @ self.whiten.T
        gram = columns @ columns.T + self.ridge * np.eye(len(columns))
        return columns, np.linalg.solve(gram, columns)

    def linearised(self, terms: Array, slopes: Array) -> tuple[Array, Array]:
        """At one point: the whitened residuals, and how the fit changes along the `slopes`."""
        columns, solve = self.solver(terms)
        amplitudes = solve @ self.whitened
        changes = self.whiten @ np.einsum("k,ksp->sp", amplitudes, self.cycle.columns(slopes))
        return self.whitened - amplitudes @ columns, changes - columns.T @ (solve @ changes)

    @cached_property
    def contrast_sums(self) -> Array:
        """Per transition (0, 1, -1): weighted sums of bright - dark, of bright, and of readouts."""
        sums = np.zeros((3, 3))
        for transition, masks in self.cycle.references.items():
            readouts = masks @ self.readouts
            bright, dark = masks @ self.counts / readouts
            sums[transition] = np.array([bright - dark, bright, 1.0]) / (1 / readouts).sum()
        return sums

    @cached_property
    def differences(self) -> dict[int, Difference]:
        """For each transition that the cycle has references for."""
        found = {}
        for transition, masks in self.cycle.references.items():
            readouts = masks @ self.readouts
            bright, dark = masks @ self.counts / readouts
            variance = masks @ (self.sigma * self.readouts) ** 2 @ readouts**-2
            found[transition] = Difference(bright - dark, variance, 1 / (1 / readouts).sum())
        return found

    @cached_property
    def reference_weight(self) -> float:
        """Times the contrast squared, this is an amplitude's signal-to-noise ratio squared."""
        if not (shown := len(self.cycle.references)):
            return np.inf
        if self.variances is None:
            return float(self.contrast_sums[:, 1].sum()) / shown
        return sum(1 / each.variance for each in self.differences.values()) / shown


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
