"""How the counts would move under each systematic effect, and how far they have moved that way.

All the run's counts are fitted to first order around one point, twice:

- With *free* baselines, as the likelihood does. No background can disturb this fit.
- With *tied* baselines. With no background, the brightness against delay follows from the rates,
  base(t) = level + K (p_00(t) - 1/3), and is known far better than any difference.

Each fit gives the score and the Fisher information along the model's parameters and along each
effect, with every batch's own level and amplitudes fitted out.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..physics import OPTICAL, Array, Shot, integrated, transfers
from ._history import History
from ._listing import Listing
from ._models import Model

#: The share of the light that ionisation cannot take away (NV0 and background), and its error.
FLOOR, SIGMA_FLOOR = 0.12, 0.12
#: The chance that a pi pulse works, where no two-pulse shot measures it, and its relative error.
_USUAL_PULSE, _SIGMA_PULSE = 0.88, 0.15
#: How much the singlet may still dim the zero-delay shots.
_SIGMA_SINGLET = 1e-3
#: The times in which a background may settle, over the run's typical delay.
_SETTLING = np.array([0.01, 0.3, 1.0, 3.0, 100.0])
#: The directions after the model's parameters and its rivals: causes, and then things that are
#: not quite known, in units of their errors.
CAUSES = ("ionisation", "leak", "spin memory", "charge memory")
UNKNOWNS = ("floor", "measured pulse", "assumed pulse", "singlet")
#: Where "assumed pulse" stands for a perfect one.
PERFECT_PULSE = (_USUAL_PULSE - 1) / _SIGMA_PULSE


class Ionisation(NamedTuple):
    """NV- is lost in the dark at this `rate`, which takes all the light but the `floor`."""

    rate: float = 0.0
    floor: float = FLOOR


@dataclass(frozen=True)
class Regression:
    """The score and the information along each direction."""

    score: Array
    information: Array

    def size(self, direction: int) -> tuple[float, float]:
        """The best step along one direction alone, and its error."""
        information = max(float(self.information[direction, direction]), 1e-6)
        return float(self.score[direction]) / information, information**-0.5

    def held(self, direction: int, value: float) -> "Regression":
        """The same, with one direction fixed at a `value`."""
        return Regression(self.score - value * self.information[direction], self.information)

    def given(self, fitted: list[int]) -> "Regression":
        """The same, once the directions `fitted` have taken what they can."""
        block = self.information[np.ix_(fitted, fitted)]
        takes = np.linalg.solve(block, self.information[fitted]).T
        return Regression(
            self.score - takes @ self.score[fitted],
            self.information - takes @ self.information[fitted],
        )


class Counts:
    """The summed counts of each list of shots, as one long table."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._known: dict[tuple[Shot, ...], Listing] = {}

    def gather(self, history: History, left_out: Collection[int]) -> "Rows":
        totals = {series.shots: series.totals for series in history.series}
        for number in sorted(left_out):
            batch, counts = history[number]
            totals[batch.shots] = totals[batch.shots] - np.r_[batch.repetitions, counts]
        totals = {shots: total for shots, total in totals.items() if total[0] > 0.5}
        for shots in totals.keys() - self._known.keys():
            self._known[shots] = Listing(shots, self._model)
        return Rows([self._known[shots] for shots in totals], list(totals.values()))


class Rows:
    """One row for each shot of each `Listing`, with its photons per readout."""

    def __init__(self, listings: list[Listing], totals: list[Array]) -> None:
        self._listings = listings
        sizes = [len(listing.places) for listing in listings]
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._listing = np.repeat(np.arange(len(sizes)), sizes)
        table = np.concatenate([listing.table for listing in listings])
        self.delays, new_baseline, prepare, read, repeats, self._delayed, optical = table.T[:7]
        self._prepare, self._read = prepare.astype(int), read.astype(int)
        self._tilt, self._enters = np.split(table[:, 7:], [OPTICAL + 1], axis=1)
        self._pulsed = 1 - optical
        self.all_optical = bool(optical.all())
        self._baselines = np.flatnonzero(new_baseline)
        self._baseline = new_baseline.cumsum().astype(int) - 1
        counts = np.concatenate([t[1:][x.places] for t, x in zip(totals, listings, strict=True)])
        readouts = repeats * np.array([total[0] for total in totals])[self._listing]
        self._photons = counts / readouts
        sums = np.add.reduceat(np.c_[counts, readouts], self._baselines)
        self._level = (np.maximum(sums[:, 0], 1.0) / sums[:, 1])[self._baseline]
        self._weight = readouts / self._level
        self._distinct, self._at = np.unique(self.delays, return_inverse=True)
        seconds = readouts * self.delays
        self.typical_delay = float(seconds @ self.delays / max(seconds.sum(), 1e-300)) or 1.0

    def regress(
        self, model: Model, point: Array, ionisation: Ionisation
    ) -> tuple[Regression, Regression]:
        """The fits with free and with tied baselines.

        The directions are the parameters in units of their scales, the model's rivals, `CAUSES`,
        `UNKNOWNS` and some backgrounds. Ionisation and leak are in units of the slowest rate.
        """
        terms, slopes = model.slopes(point, self._distinct)
        to_rivals = [each.terms(self._distinct) - terms[..., None] for each in model.rivals(point)]
        left = np.exp(-ionisation.rate * self.delays)
        changes = np.concatenate([slopes, *to_rivals], axis=-1)[:, self._at] * left[:, None]
        terms = terms[:, self._at].T * left[:, None]  # [row, term]

        owner = np.arange(terms.shape[1]) % (OPTICAL + 1)
        columns = (self._enters * terms) @ np.equal.outer(owner, range(OPTICAL + 1))
        columns = np.c_[columns, (self._tilt * terms[:, : OPTICAL + 1]).sum(axis=1)]
        unknowns = columns.shape[1]
        gram, ridge = self._grams(self._centred(np.c_[columns, self._photons]), unknowns)
        fitted = np.linalg.solve(gram[:, :-1, :-1] + ridge, gram[:, :-1, -1:])[..., 0]
        to_k, *sigmas_k = self._spin_signal(fitted, gram.diagonal(axis1=1, axis2=2)[:, :-1])
        k = (to_k * fitted).sum(axis=1)[self._listing] * self._pulsed
        amplitudes = fitted[self._listing][:, owner] * self._enters  # [row, term]
        amplitudes[:, OPTICAL] += k
        signal = (amplitudes * terms).sum(axis=1)

        level = self._level[self._starts][self._listing]
        dimming = ionisation.floor + (1 - ionisation.floor) * left
        elapsed = self.delays * model.rates(point).min()
        size = k + fitted[self._listing, OPTICAL]
        unpolarised = level - size * 0.4  # zero-delay shots are, on average, this much brighter
        effects = [
            -elapsed * (signal + unpolarised * (1 - ionisation.floor) * left),
            -elapsed * signal + self._repumped(model, point, fitted, size),
            size * self._spin_memory(terms),
            level * np.concatenate([x.dark_past for x in self._listings]) / self.typical_delay,
            SIGMA_FLOOR * unpolarised * (1 - left),
            *(sigma[self._listing] * k * terms[:, OPTICAL] for sigma in sigmas_k),
            _SIGMA_SINGLET * level * self._delayed * self._pulsed,
        ]
        rise = -np.expm1(-np.outer(self.delays, 1 / (_SETTLING * self.typical_delay)))
        directions = np.column_stack(
            [
                np.einsum("rk,krp->rp", amplitudes, changes),
                *effects,
                rise * (level * self._pulsed)[:, None],
                self._photons,
            ]
        )
        free = self._without(self._centred(np.c_[columns, directions]), unknowns)
        columns += to_k[self._listing] * (terms[:, OPTICAL] * self._pulsed)[:, None]
        tied = self._without(np.c_[columns, dimming, directions], unknowns + 1)

        priors = np.full(len(free.score), 1e-9)
        priors[: len(point)] = 1.0  # no parameter moves by much more than its scale
        priors[-len(_SETTLING) - len(UNKNOWNS) : -len(_SETTLING)] = 1.0
        for fit in (free, tied):
            fit.information[np.diag_indices(len(priors))] += priors
        return free, tied

    def _centred(self, columns: Array) -> Array:
        """Less their weighted means over the rows that share a baseline."""
        sums = np.add.reduceat(columns * self._weight[:, None], self._baselines)
        means = sums / np.add.reduceat(self._weight, self._baselines)[:, None]
        return columns - means[self._baseline]

    def _grams(self, columns: Array, unknowns: int) -> tuple[Array, Array]:
        """Each listing's normal equations, and a ridge that bounds its first `unknowns`."""
        within = np.arange(len(columns)) - self._starts[self._listing]
        padded = np.zeros((len(self._starts), within.max() + 1, columns.shape[1]))
        padded[self._listing, within] = columns * np.sqrt(self._weight)[:, None]
        gram = padded.mT @ padded
        strongest = np.maximum.reduceat(self._weight, self._starts)
        ridge = 1e-6 / self._level[self._starts] ** 2 + 1e-13 * strongest
        return gram, ridge[:, None, None] * np.eye(unknowns)

    def _without(self, columns: Array, unknowns: int) -> Regression:
        """Fit the first `unknowns` columns out of the others, for each listing by itself."""
        gram, ridge = self._grams(columns, unknowns)
        cross = gram[:, :unknowns, unknowns:]
        taken = cross.mT @ np.linalg.solve(gram[:, :unknowns, :unknowns] + ridge, cross)
        total = (gram[:, unknowns:, unknowns:] - taken).sum(axis=0)
        return Regression(total[:-1, -1], total[:-1, :-1])

    def _spin_signal(self, fitted: Array, shown: Array) -> tuple[Array, Array, Array]:
        """For each listing: the weights that make K of its amplitudes, and K's relative error if
        q is measured, and if it is assumed.

        One pulse has the amplitude A = K q, and two have B = K q^2. Near a typical q, K = A^2 / B
        is 2 A / q - B / q^2, which hardly depends on that q. Without B, q must be assumed.
        """
        single, double = shown[:, :2] > 0, (shown[:, :2] > 0) & (shown[:, 2:4] > 0)
        weight = shown[:, 2:4] * double
        sums = (weight * fitted[:, :2]).sum(axis=0), (weight * fitted[:, 2:4]).sum(axis=0)
        q = np.divide(sums[1], sums[0], out=np.full(2, _USUAL_PULSE), where=sums[0] > 0)
        measured = np.any(double, axis=1)[..., None]
        q = np.where(measured, q.clip(0.4, 1.0), _USUAL_PULSE)
        shares = np.where(measured, weight, single * shown[:, :2])
        shares = shares / (shares.sum(axis=1, keepdims=True) + 1e-300)
        to_k = np.zeros_like(fitted)
        to_k[:, :2] = shares * (1 + measured) / q
        to_k[:, 2:4] = -shares * measured / q**2
        # Hyperfine lines are flipped unequally, which makes A^2 / B too small.
        unequal = 0.005 + (shares * (1 - q) ** 2).sum(axis=1)
        return to_k, measured[:, 0] * unequal, ~measured[:, 0] * _SIGMA_PULSE

    def _repumped(self, model: Model, point: Array, fitted: Array, size: Array) -> Array:
        """The photons from spins that leaked light has polarised again, after the first pulse."""
        areas = integrated(model.terms(point[:, None]), self._distinct)[:, self._at]
        reads = np.equal.outer([1, -1], self._read) * fitted[self._listing, :2].T
        return model.rates(point).min() * ((reads * areas[:2]).sum(axis=0) + size * areas[OPTICAL])

    def _spin_memory(self, terms: Array) -> Array:
        """What each shot would read of the last one's spin, had the repeats been spread evenly."""
        chances = transfers(terms.T, self._prepare, self._read)
        ends = np.split(chances[:, 1] - 1 / 3, self._starts[1:])
        starts = [x.follows @ part for x, part in zip(self._listings, ends, strict=True)]
        return (chances[:, :, 1] * np.concatenate(starts)).sum(axis=1)
