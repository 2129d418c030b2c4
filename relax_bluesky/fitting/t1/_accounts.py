"""The accounts that can be given of a T1 curve, each with its evidence.

No account is tested and then trusted. T1 is averaged over all of them, so a first point or a
charge recovery that the curve cannot rule out widens the error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...physics import Array
from .._noise import Noise
from .._solver import Prior, Solution, chances
from ._decay import CLOSE_CHARGE, FAST_CHARGE, SECOND_SPIN, SLOW_CHARGE, Decay, first_guess


@dataclass(frozen=True, eq=False)
class Account:
    """A `decay` and its fit. `score` is the evidence, with what was believed beforehand."""

    decay: Decay
    solution: Solution
    score: float

    @property
    def left_out(self) -> np.ndarray:
        delays = self.decay.points.x
        return self.solution.strays | (delays < np.unique(delays)[self.decay.unsettled])

    @property
    def has_charge(self) -> bool:
        return self.decay.second is not None and self.decay.second.sign < 0

    @property
    def is_bent(self) -> bool:
        """Whether the spin's decay may be other than one exponential."""
        return bool(self.decay.shape) or self.decay.second is SECOND_SPIN

    @property
    def times(self) -> Array:
        """Of the first term, and of the second if there is one."""
        values = self.solution.values
        return np.exp(values[0] + np.array([0.0, values[3]] if self.decay.second else [0.0]))

    def findings(self) -> tuple[Array, Array]:
        """The logarithms of T1 and of the stretch exponent, and their covariance."""
        values, sigmas = self.solution.values, self.solution.sigmas
        centre = self.decay.findings(values)
        moved = np.array([self.decay.findings(values + step) for step in np.diag(sigmas) / 100])
        slopes = (moved - centre).T * 100 / sigmas
        return centre, slopes @ self.solution.covariance @ slopes.T


def _beliefs(plain: Decay, shape: tuple[Prior, ...]) -> list[tuple[float, Decay]]:
    """What a curve may be, each with its odds before it is seen."""
    shaped = replace(plain, shape=shape)
    if plain.offset is not None:  # in a difference of two traces, the charge cancels
        return [
            (1.0, plain),
            (0.3, shaped),
            (0.2, replace(plain, offset=0.03)),
            (0.06, replace(shaped, offset=0.03)),
            (0.02, replace(shaped, offset=None)),
            (0.03, replace(plain, offset=0.01, second=SECOND_SPIN)),
        ]
    # The later bends of a shape could not be told from a charge recovery.
    early = replace(plain, shape=shape[:6])
    return [
        (1.0, plain),
        (0.3, shaped),
        (0.06, replace(plain, second=SLOW_CHARGE)),
        (0.005, replace(early, second=SLOW_CHARGE)),
        (0.03, replace(plain, second=FAST_CHARGE)),
        (0.005, replace(early, second=FAST_CHARGE)),
        (0.003, replace(shaped, columns=(plain.points.x / plain.points.x[-1],))),  # a drift
        (0.03, replace(plain, second=SECOND_SPIN)),
        (0.03, replace(plain, second=CLOSE_CHARGE)),
    ]


def _first_point_odds(decay: Decay) -> float:
    """A high first point is common. It is a poor excuse where the model can start steeply, and it
    cancels in a difference."""
    if decay.unsettled != 1:
        return 1.0
    return 0.3 if decay.shape or decay.second or decay.offset else 1.5


def accounts_of(plain: Decay, shape: tuple[Prior, ...]) -> list[Account]:
    """The `plain` decay and its variants, the best first. They may have this `shape`."""
    sign, start = first_guess(plain.points)
    if sign < 0:
        rising = replace(plain, sign=-1)
        best = _fitted([each for each in _beliefs(rising, shape) if not each[1].shape], start)[0]
        if not best.has_charge or best.times[1] > plain.points.x[-1]:
            return _fitted(_beliefs(rising, shape), start)
        # The curve both rises and falls. Relaxation can only dim an NV that light has polarised.
        start = best.solution.values[[0, 1]] + best.solution.values[[3, 2]]
    return _fitted(_beliefs(plain, shape), start)


def _fitted(beliefs: list[tuple[float, Decay]], start: Array) -> list[Account]:
    """Each variant is fitted with the number of unsettled points that has been best so far, and
    then with the next numbers, for as long as it stays in the running."""
    plain = beliefs[0][1]
    delays = np.unique(plain.points.x)
    most = int(np.clip(len(delays) // 6, 1, 3)) if plain.robust and len(delays) > 4 else 0
    found: list[Account] = []
    noise = None
    for odds, variant in beliefs:
        if variant.second is CLOSE_CHARGE and not found[0].has_charge:
            continue
        waiting = [found[0].decay.unsettled] if found else [0, 1][: most + 1]
        for count in waiting:
            decay = replace(variant, unsettled=count)
            solution = decay.fit(start, noise=noise, rounds=4 if found else 8)
            score = solution.evidence + np.log(odds * _first_point_odds(decay))
            if _is_resolved(account := Account(decay, solution, score), delays):
                found = sorted([*found, account], key=lambda each: -each.score)
                noise = _white(found[0].solution.noise)
            behind = found[0].score - score
            nexts = [] if behind > 4 else [0, 1] if behind > 1 else [0, 1, count + 1]
            waiting += sorted({n for n in nexts if n <= most} - set(waiting))
    return found


def _white(noise: Noise) -> Noise:
    """A first guess for another model, which may explain what was taken for wander."""
    return Noise(noise.extra * (1 + noise.wander), noise.white_level)


def _is_resolved(account: Account, delays: Array) -> bool:
    """A term that is over by the next delay is only a first point that is off. A decay of the
    spin that outlasts the record, beside a faster term, is only a drift."""
    decay, times = account.decay, account.times
    if decay.second in (SECOND_SPIN, FAST_CHARGE) and times.max() > delays[-1]:
        return False
    return not decay.second or times.min() > (delays[decay.unsettled + 1] - delays[0]) / 2


def as_one_exponential(accounts: list[Account]) -> list[Account]:
    """The same doubts, noise and weights, for one who insists on one exponential."""
    found = []
    for each in _likely(accounts):
        second, solution = each.decay.second if each.has_charge else None, each.solution
        decay = replace(each.decay, shape=(), second=second)
        if each.is_bent:
            solution = decay.fit(solution.values[:2], noise=solution.noise, quick=True)
        found.append(Account(decay, solution, each.score))
    return found


def _likely(accounts: list[Account]) -> list[Account]:
    return [each for each in accounts if each.score > accounts[0].score - 6]


_QUANTILES = ndtr(np.array([-1.959964, -1.0, 0.0, 1.0, 1.959964]))


def averaged(accounts: list[Account]) -> tuple[Array, float]:
    """Rows for T1 and the stretch exponent: the ends of the 95 % and 68 % intervals with the
    median between them. Also the correlation of the two."""
    accounts = _likely(accounts)
    weights = chances([each.score for each in accounts])
    centres, covariances = map(np.array, zip(*(each.findings() for each in accounts), strict=True))
    sigmas = np.sqrt(covariances.diagonal(axis1=1, axis2=2)) + 1e-12
    rows = []
    for centre, sigma in zip(centres.T, sigmas.T, strict=True):
        nodes = np.sort(centre + sigma * np.linspace(-4, 4, 161)[:, None], axis=None)
        rows.append(np.interp(_QUANTILES, ndtr((nodes[:, None] - centre) / sigma) @ weights, nodes))
    correlations = covariances[:, 0, 1] / sigmas.prod(axis=1)
    return np.exp(np.clip(rows, -100, 100)), float(weights @ correlations)
