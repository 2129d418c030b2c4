"""How the counts would move under each systematic effect, and the size that each effect has.

All the run's counts are fitted to first order around one point, twice:

- With *free* baselines, as the likelihood does. No background can disturb this fit.
- With *tied* baselines. With no background, the brightness against delay follows from the rates,
  base(t) = level + K (p_00(t) - 1/3), and is known far better than any difference.

Each fit gives the score and the Fisher information along the model's parameters and along each
effect, with every batch's own level and amplitudes fitted out.
"""

from typing import NamedTuple

import numpy as np

from ...physics import OPTICAL, Array, integrated, transfers
from .._models import Model
from ._counts_table import Regression, Rows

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


def regress(
    rows: Rows, model: Model, point: Array, ionisation: Ionisation
) -> tuple[Regression, Regression]:
    """The fits with free and with tied baselines. Without a brightness, both are the free one.

    The directions are the parameters in units of their scales, the model's rivals, `CAUSES`,
    `UNKNOWNS`, the model's allowances and some backgrounds.
    Ionisation and leak are in units of the slowest rate.
    """
    fit = _Prediction(rows, model, point, ionisation)
    level, floor = fit.level, ionisation.floor
    decays = rows.delays * model.rates(point).min()
    effects = {
        # d/dk of exp(-k t), on all the light of NV-.
        "ionisation": -decays * (fit.signal + fit.unpolarised * (1 - floor) * fit.survival),
        # The same on the spin's signal alone, and what is pumped returns.
        "leak": -decays * fit.signal + fit.repumped(),
        "spin memory": fit.spin_size * fit.spin_memory(),
        "charge memory": level * rows.column("dark_past") / rows.typical_delay,
        "floor": SIGMA_FLOOR * fit.unpolarised * (1 - fit.survival),
        "measured pulse": fit.sigma_k_measured * fit.k * fit.terms[:, OPTICAL],
        "assumed pulse": fit.sigma_k_assumed * fit.k * fit.terms[:, OPTICAL],
        "singlet": _SIGMA_SINGLET * level * rows.column("delayed") * rows.pulsed,
    }
    rise = -np.expm1(-np.outer(rows.delays, 1 / (_SETTLING * rows.typical_delay)))
    backgrounds = rise * (level * rows.pulsed)[:, None]
    named = [effects[name] for name in CAUSES + UNKNOWNS]
    directions = np.column_stack([fit.slopes, *named, fit.by_allowance, backgrounds, rows.photons])

    amplitudes = fit.columns.shape[1]
    free = rows.regress(rows.centred(np.c_[fit.columns, directions]), amplitudes)
    priors = np.full(len(free.score), 1e-9)
    priors[: len(point)] = 1.0  # no parameter moves by much more than its scale
    end, allowances = len(priors) - len(_SETTLING), len(model.allowances)
    priors[end - allowances - len(UNKNOWNS) : end] = 1.0
    free.information[np.diag_indices(len(priors))] += priors
    free.score[end - allowances : end] -= model.allowances
    if not rows.has_brightness:
        return free, free

    # Tied, each amplitude also sets its share of K, and one level is left for each listing.
    columns = fit.columns + fit.to_k * (fit.terms[:, OPTICAL] * rows.pulsed)[:, None]
    dimming = floor + (1 - floor) * fit.survival
    tied = rows.regress(np.c_[columns, dimming, directions], amplitudes + 1)
    tied.information[np.diag_indices(len(priors))] += priors
    tied.score[end - allowances : end] -= model.allowances
    return free, tied


class _Prediction:
    """The model at a point, with each listing's fitted amplitudes. Arrays have a row a shot."""

    def __init__(self, rows: Rows, model: Model, point: Array, ionisation: Ionisation) -> None:
        self._rows, self._model, self._point = rows, model, point
        self._delays, self._at = np.unique(rows.delays, return_inverse=True)
        terms, slopes = model.slopes(point, self._delays, allowances=True)
        to_rivals = [each.terms(self._delays) - terms[..., None] for each in model.rivals(point)]
        self.survival = np.exp(-ionisation.rate * rows.delays)
        self.terms = terms[:, self._at].T * self.survival[:, None]  # [row, term]
        own, allowed = np.split(slopes, [len(point)], axis=-1)
        changes = np.concatenate([own, *to_rivals, allowed], axis=-1)[:, self._at]

        enters = rows.column("enters")
        amplitude_of = np.arange(enters.shape[1]) % (OPTICAL + 1)
        usual = (enters * self.terms) @ np.equal.outer(amplitude_of, range(OPTICAL + 1))
        tilt = (rows.column("tilt") * self.terms[:, : OPTICAL + 1]).sum(axis=1)
        #: What one unit of each amplitude adds to each row.
        self.columns = np.c_[usual, tilt]
        fitted, weights = rows.fit(self.columns)
        by_row = [each[rows.listing] for each in (fitted, *_k_from_amplitudes(fitted, weights))]
        self._fitted, self.to_k, self.sigma_k_measured, self.sigma_k_assumed = by_row
        self.k = (self.to_k * self._fitted).sum(axis=1) * rows.pulsed
        self.spin_size = self.k + self._fitted[:, OPTICAL]

        sizes = self._fitted[:, amplitude_of] * enters  # [row, term]
        sizes[:, OPTICAL] += self.k
        #: The photons that the spin adds, and their change along each parameter and rival,
        #: and along each allowance.
        self.signal = (sizes * self.terms).sum(axis=1)
        moves = np.einsum("rk,krp->rp", sizes, changes) * self.survival[:, None]
        self.slopes, self.by_allowance = np.split(moves, [len(point) + len(to_rivals)], axis=1)
        self.level = rows.level[rows.starts][rows.listing]
        # The zero-delay shots are, on average, this much brighter than an unpolarised NV.
        self.unpolarised = self.level - 0.4 * self.spin_size

    def repumped(self) -> Array:
        """The photons from spins that leaked light has polarised again, after the first pulse."""
        areas = integrated(self._model.terms(self._point[:, None]), self._delays)[:, self._at]
        reads = np.equal.outer([1, -1], self._rows.column("read")) * self._fitted[:, :2].T
        photons = (reads * areas[:2]).sum(axis=0) + self.spin_size * areas[OPTICAL]
        return self._model.rates(self._point).min() * photons

    def spin_memory(self) -> Array:
        """What each shot would read of the last one's spin, had the repeats been spread evenly."""
        rows = self._rows
        chances = transfers(self.terms.T, rows.column("prepare"), rows.column("read"))
        ends = np.split(chances[:, 1] - 1 / 3, rows.starts[1:])
        starts = [each.follows @ end for each, end in zip(rows.listings, ends, strict=True)]
        return (chances[:, :, 1] * np.concatenate(starts)).sum(axis=1)


def _k_from_amplitudes(fitted: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For each listing: the factors that make K of its amplitudes, and K's relative error.

    One pulse has the amplitude A = K q, and two have B = K q^2. Near a typical q, K = A^2 / B
    is 2 A / q - B / q^2, which hardly depends on that q. Without B, q must be assumed. The error
    is given twice: where q is measured, and where it is assumed.
    """
    one_pulse, two_pulses = slice(0, 2), slice(2, 4)  # each for +1 and -1
    both = weights[:, two_pulses] * (weights[:, one_pulse] > 0)
    sum_a, sum_b = ((both * fitted[:, pulses]).sum(axis=0) for pulses in (one_pulse, two_pulses))
    q = np.divide(sum_b, sum_a, out=np.full(2, _USUAL_PULSE), where=sum_a > 0)
    measured = np.any(both > 0, axis=1)[..., None]
    q = np.where(measured, q.clip(0.4, 1.0), _USUAL_PULSE)
    shares = np.where(measured, both, weights[:, one_pulse])
    shares = shares / (shares.sum(axis=1, keepdims=True) + 1e-300)
    to_k = np.zeros_like(fitted)
    to_k[:, one_pulse] = shares * (1 + measured) / q
    to_k[:, two_pulses] = -shares * measured / q**2
    # Hyperfine lines are flipped unequally, which makes A^2 / B too small.
    unequal = 0.005 + (shares * (1 - q) ** 2).sum(axis=1)
    return to_k, measured[:, 0] * unequal, ~measured[:, 0] * _SIGMA_PULSE


#: The error, in units of the slowest rate, of an ionisation that the counts say nothing about.
_SIGMA_UNKNOWN = 1e3


class Evidence:
    """What the `rows` say around a `point`, if their variance is `noise` times the shot noise.

    A cause is named as in `CAUSES`, or by the warning code of one of the model's rivals.
    """

    def __init__(
        self, rows: Rows, model: Model, point: Array, ionisation: Ionisation, noise: float
    ) -> None:
        self.rows, self.model, self.point, self.noise = rows, model, point, noise
        self._places = _places(model, point)
        first = max(self._places.values()) + 1
        own = [*range(len(point)), *range(first, first + len(model.allowances))]
        free, tied = (
            Regression(fit.score / noise, fit.information / noise)
            for fit in regress(rows, model, point, ionisation)
        )
        self._leverages = np.linalg.solve(free.information[np.ix_(own, own)], free.information[own])
        self._free = free.given(own)

        pulse = self._places["assumed pulse"]
        fitted = [*UNKNOWNS, "ionisation"] if ionisation.rate else UNKNOWNS
        tied = tied.given(own + [self._places[name] for name in fitted if name != "assumed pulse"])
        too_good = tied.score[pulse] / tied.information[pulse, pulse] < PERFECT_PULSE
        self._tied = tied.held(pulse, PERFECT_PULSE) if too_good else tied.given([pulse])
        backgrounds = range(first + len(model.allowances), len(tied.score))
        sizes = [self._tied.size(direction) for direction in backgrounds]
        #: The chi-square that the best harmless background would explain.
        self.background = max((size / sigma) ** 2 for size, sigma in sizes)

    def by_differences(self, cause: str) -> tuple[float, float]:
        """Its size and the error of that, whatever the background."""
        return self._free.size(self._places[cause])

    def with_brightness(self, cause: str) -> tuple[float, float]:
        """The same, if no background changes with the delay."""
        return self._tied.size(self._places[cause])

    def leverage(self, cause: str) -> Array:
        """How far one unit of it moves each parameter, in units of their scales."""
        return self._leverages[: len(self.point), self._places[cause]]


def _places(model: Model, point: Array) -> dict[str, int]:
    names = [*(rival.warning.code for rival in model.rivals(point)), *CAUSES, *UNKNOWNS]
    return {name: place for place, name in enumerate(names, len(point))}


def fit_ionisation(rows: Rows, model: Model, point: Array) -> tuple[Ionisation, Array, Array]:
    """The ionisation that the brightness shows, the point with it, and the error that it adds.

    These are Gauss-Newton steps in the parameters, the rate and the floor, from an uncorrected
    `point`. The error is in units of the parameters' scales.
    """
    own, places = list(range(len(point))), _places(model, point)
    fitted = own + [places[name] for name in ("ionisation", *UNKNOWNS)]
    rate, floor = len(own), len(own) + 1  # their places among those
    found = Ionisation()
    for _ in range(12):
        free, tied = regress(rows, model, point, found)
        score = tied.score[fitted]
        score[floor] -= (found.floor - Ionisation().floor) / SIGMA_FLOOR
        covariance = np.linalg.inv(tied.information[np.ix_(fitted, fitted)])
        step, variance = covariance @ score, covariance[rate, rate]
        # Counts of wildly different sizes leave only rounding in the information.
        sigma = np.sqrt(variance) if variance > 0 else _SIGMA_UNKNOWN
        converged = abs(step[rate]) < 0.05 * sigma
        step[own] *= model.scales(point) / point
        step[floor] *= SIGMA_FLOOR
        step /= max(1.0, 2 * abs(step[own]).max(), 4 * abs(step[floor]))
        found = Ionisation(
            max(found.rate + float(step[rate] * model.rates(point).min()), 0.0),
            float(np.clip(found.floor + step[floor], 0.0, 0.9)),
        )
        point = point * np.exp(step[own])
        if converged or not found.rate:
            break
    pull = free.information[own, places["ionisation"]]
    return found, point, sigma * abs(np.linalg.solve(free.information[np.ix_(own, own)], pull))
