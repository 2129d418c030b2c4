"""The one solver of all fits: least squares with priors, under noise that it learns.

Every value has a normal prior, so every fit has an *evidence*: the logarithm of the probability of
the points, given the model. Models are weighed by it. The noise is not known either, so the
evidence and the errors are averaged over its level and its wander. That is why few points, or
points that follow their neighbours, give larger errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..physics import Array
from ._noise import Noise, roughness

#: The chance that known errors are right, and the range of the level's logarithm if they are not.
_AS_STATED, _LOG_LEVELS = 0.8, 5.0
#: No point is taken to be more exact than this share of the curve's range.
_FINEST = 1e-6
#: The evidence that a stray costs, besides the choice of its place.
_STRAY_COST = 3.0
#: The odds that a rig has not settled at the first point, and then again at each next one.
_UNSETTLED, _STILL_UNSETTLED = 0.3, 0.05


@dataclass(frozen=True, eq=False)
class Points:
    """Points by rising `x`. Unless the noise is `known`, the `errors` are only in proportion."""

    x: Array
    y: Array
    errors: Array
    known: bool


class Prior(NamedTuple):
    """What is known of a value beforehand. Limits make a fit several times slower."""

    centre: float
    width: float
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit. `residuals` are in units of the errors, and `noise` is the likeliest one.

    `freedom` is the number of points less the number of values that they determine.
    """

    values: Array
    covariance: Array
    residuals: Array
    noise: Noise
    evidence: float
    freedom: float

    @property
    def sigmas(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def strays(self) -> np.ndarray:
        """Which points have next to no say in the fit."""
        return self.noise.extra > 0

    @property
    def wander(self) -> Array:
        """The part of the residuals that neighbours share."""
        return self.noise.shared(self.residuals[:, None])[:, 0]


def solve(
    points: Points,
    model: Callable[[Array], Array],
    priors: Sequence[Prior],
    jacobian: Callable[[Array], Array] | None = None,
    *,
    start: Sequence[float] | Array | None = None,
    noise: Noise | None = None,
    robust: bool = False,
    unsettled: int = 0,
    quick: bool = False,
    rounds: int = 8,
) -> Solution:
    """Fit `model(values)` to the points, from the values `start` or else the priors' centres.

    The `jacobian` has a column for each value. `noise` is a first guess, as from a similar fit.
    A `robust` fit looks for strays. The points at the first `unsettled` values of x are strays
    from the start: solve with 0, 1 and more of them, and let the evidence choose. A `quick` fit
    keeps the wander and the strays of `noise`. It serves a search among many models. Any other fit
    learns the noise and is then repeated, for at most so many `rounds`.

    >>> x = np.arange(9.0)
    >>> points = Points(x, 2 * x + 30 * (x == 4), np.ones(9), known=True)
    >>> line = solve(points, lambda values: values[0] * x, [Prior(0, 10)], robust=True)
    >>> line.values.round(1).tolist(), x[line.strays].tolist()
    ([2.0], [4.0])
    """
    problem = _Problem(points, model, priors, jacobian, unsettled)
    first = np.zeros(len(priors)) if start is None else (start - problem.centre) / problem.width
    if noise is None:
        level = 1.0 if points.known else roughness(points.y) / float(np.median(points.errors))
        noise = Noise(np.zeros(len(points.x)), max(level, problem.least_level))
    noise, steps, before = problem.with_unsettled(noise), first, -np.inf
    by_strays = {}
    for _ in range(1 if quick else rounds):
        steps, columns = problem.descend(steps, noise)
        found, shortfall = problem.judge(steps, columns, [noise] if quick else noise.alternatives())
        by_strays[found.strays.tobytes()] = found
        extra = problem.strays(found, columns) if robust else found.noise.extra
        noise = problem.with_unsettled(replace(found.noise, extra=extra))
        is_best = shortfall < 0.1 and np.allclose(noise.extra, found.noise.extra, rtol=0.5)
        if ((noise.extra > 0) != found.strays).any():
            steps = first  # a stray may have led the fit astray
        elif is_best or abs(found.evidence - before) < 0.3:
            break
        before = found.evidence
    return max(by_strays.values(), key=lambda each: each.evidence)


def with_first_points(fit: Callable[[int], Solution], most: int = 3) -> list[Solution]:
    """``fit(unsettled)`` for 0, 1, 2... unsettled points, for as long as the evidence holds up."""
    found = [fit(0)]
    while len(found) <= most and found[-1].evidence > max(each.evidence for each in found) - 3:
        found.append(fit(len(found)))
    return found


def chances(evidences: Sequence[float] | Array) -> Array:
    """The probability of each of several models, from their evidences."""
    odds = np.exp(np.array(evidences) - max(evidences))
    return odds / odds.sum()


def _pooled(weighted: Array, weights: Array) -> Array:
    """One covariance, from several that are multiplied by their `weights`.

    The errors are averaged, not their squares: a rare, wide case hardly moves a 95 % interval.
    """
    total = weighted.sum(axis=0)
    sigmas = np.sqrt(weights) @ np.sqrt(weighted.diagonal(axis1=1, axis2=2))
    scales = sigmas / np.sqrt(total.diagonal())
    return total * np.outer(scales, scales)


class _Problem:
    """The solver's variables are *steps*: each value's distance from its prior, in widths."""

    def __init__(
        self,
        points: Points,
        model: Callable[[Array], Array],
        priors: Sequence[Prior],
        jacobian: Callable[[Array], Array] | None,
        unsettled: int,
    ) -> None:
        self.points, self.model, self.jacobian = points, model, jacobian
        self.centre, self.width, low, high = np.array(priors, dtype=float).T
        self.limits = (np.array([low, high]) - self.centre) / self.width
        self.span = float(np.ptp(points.y) or np.abs(points.y).max() or 1.0)
        usual_span = float(np.ptp(np.quantile(points.y, [0.1, 0.9]))) or self.span
        self.least_level = 1.0 if points.known else _FINEST * usual_span / points.errors.max()
        self.is_unsettled = points.x < np.unique(points.x)[unsettled]
        self.log_prior = np.log(
            _UNSETTLED * _STILL_UNSETTLED ** (unsettled - 1) if unsettled else 1
        )

    def with_unsettled(self, noise: Noise) -> Noise:
        """An unsettled point may be off by about half of the curve's range."""
        extra = (self.span / 2 / self.points.errors / noise.level) ** 2
        return replace(noise, extra=np.where(self.is_unsettled, extra, noise.extra))

    def residuals(self, steps: Array) -> Array:
        with np.errstate(all="ignore"):  # a trial step may go far
            misses = self.points.y - self.model(self.centre + self.width * steps)
            return np.fmin(np.fmax(misses / self.points.errors, -1e100), 1e100)

    def slopes(self, steps: Array) -> Array:
        """How the model changes with each step, in units of the errors."""
        if self.jacobian is None:
            moved = np.array([self.residuals(each) for each in steps + 1e-7 * np.eye(len(steps))])
            return (self.residuals(steps) - moved).T / 1e-7
        changes = self.jacobian(self.centre + self.width * steps)
        return changes * self.width / self.points.errors[:, None]

    def descend(self, steps: Array, noise: Noise) -> tuple[Array, Array]:
        """The best steps under this `noise`, and as columns their slopes and the residuals."""
        from scipy.optimize import least_squares  # slow to import

        unit = np.eye(len(steps))
        method: Any = "trf" if np.isfinite(self.limits).any() else "lm"
        steps = least_squares(
            lambda steps: np.append(noise.whitened(self.residuals(steps)[:, None]), steps),
            np.clip(steps, *self.limits),
            lambda steps: np.vstack([-noise.whitened(self.slopes(steps)), unit]),
            bounds=tuple(self.limits),
            method=method,
            x_scale=1.0,
            ftol=0.01 / len(self.points.x),
            max_nfev=60,
        ).x
        return steps, np.column_stack([self.slopes(steps), self.residuals(steps)])

    def judge(self, steps: Array, columns: Array, noises: list[Noise]) -> tuple[Solution, float]:
        """Average over the `noises` and their levels, with the model taken as linear near `steps`.

        Also gives the chi squared that a new descent would gain under the likeliest noise. The
        arrays' axes are the noise, its level, and the independent directions of the steps.
        """
        count = len(columns)
        products = np.array([columns.T @ noise.weighted(columns) for noise in noises])
        stiffness, directions = np.linalg.eigh(products[:, :-1, :-1])
        stiffness, misfit = np.maximum(stiffness, 0.0)[:, None], products[:, -1:, -1]
        pull, place = products[:, -1:, :-1] @ directions, (steps @ directions)[:, None]

        def at(levels: Array) -> tuple[Array, Array, Array]:
            """The steps' variances, their moves to the best fit, and its sum of squared misses."""
            squares = levels[..., None] ** 2
            variances = squares / (stiffness + squares)
            moves = variances * (pull / squares - place)
            left = misfit - (moves * (2 * pull - stiffness * moves)).sum(axis=-1)
            return variances, moves, np.maximum(left, 0.0)

        level = np.maximum(np.sqrt(np.abs(misfit) / count), self.least_level)
        for _ in range(3):
            variances, _, left = at(level)
            freedom = np.maximum(count - (1 - variances).sum(axis=-1), 1.0)
            level = np.maximum(np.sqrt(left / freedom), self.least_level)
        levels, log_priors = self._levels(level, freedom)
        variances, moves, left = at(levels)
        chi2 = left / levels**2 + ((place + moves) ** 2).sum(axis=-1)
        scores = log_priors + (np.log(variances).sum(axis=-1) - chi2) / 2 - count * np.log(levels)
        scores += [[noise.log_prior - noise.log_determinant / 2] for noise in noises]
        weights = np.exp(scores - scores.max())
        evidence = scores.max() + np.log(weights.sum()) + self._common_evidence(noises[0])
        weights /= weights.sum()

        best = int(weights.sum(axis=1).argmax())
        likeliest = int(weights[best].argmax())
        shortfall = (moves**2 / variances)[best, likeliest].sum()
        spreads = np.swapaxes(moves * weights[..., None], 1, 2) @ moves
        spreads += (weights[:, None] @ variances) * np.eye(len(steps))
        covariance = _pooled(directions @ spreads @ np.swapaxes(directions, 1, 2), weights.sum(1))
        found = Solution(
            self.centre + self.width * steps,
            covariance * np.outer(self.width, self.width),
            columns[:, -1],
            replace(noises[best], level=float(levels[best, likeliest])),
            float(evidence),
            float(freedom[best, 0]),
        )
        return found, float(shortfall)

    def _levels(self, likeliest: Array, freedom: Array) -> tuple[Array, Array]:
        """The least level of the noise and a grid about the `likeliest`, with their log priors."""
        spacing = 0.6 / np.sqrt(2 * freedom)
        grid = likeliest * np.exp(spacing * np.arange(-7, 12))
        stated = _AS_STATED if self.points.known else 0.01
        priors = np.where(grid > self.least_level, (1 - stated) * spacing / _LOG_LEVELS, 1e-300)
        levels = np.insert(np.maximum(grid, self.least_level), 0, self.least_level, axis=1)
        return levels, np.log(np.insert(priors, 0, stated, axis=1))

    def _common_evidence(self, noise: Noise) -> float:
        strays = np.count_nonzero(noise.extra[~self.is_unsettled])
        cost = self._stray_cost(np.arange(strays)).sum()
        return float(self.log_prior - cost - np.log(np.sqrt(2 * np.pi) * self.points.errors).sum())

    def _stray_cost(self, others: Any) -> Array:
        """Where there are `others`, one more stray is less of a surprise."""
        return _STRAY_COST + np.log(len(self.points.x) / (1 + others))

    def strays(self, found: Solution, columns: Array) -> Array:
        """Each point's extra variance. A stray's is the square of its miss, if that pays its cost.

        The miss is from the fit of the other points, since a stray draws the curve to itself.
        """
        noise, freedom, slopes = found.noise, found.freedom, columns[:, :-1]
        weighted = noise.weighted(columns)
        curvature = slopes.T @ weighted[:, :-1] + noise.level**2 * np.eye(slopes.shape[1])
        absorbed = (weighted[:, :-1] @ np.linalg.pinv(curvature, 1e-15) * weighted[:, :-1]).sum(1)
        weights = np.maximum(noise.weights - absorbed, 1e-9 * noise.weights)
        misses = (weighted[:, -1] / weights / noise.level) ** 2
        chi2 = misses / np.maximum(1 / weights - noise.extra, 1 / (1 + noise.wander))
        if noise.level > self.least_level:  # the level was judged with this point in it
            others = np.maximum(1 - np.where(found.strays, 0, chi2) / freedom, 1e-6)
            chi2 = chi2 / others
            gains = freedom * np.log1p(chi2 / freedom)
        else:
            gains = chi2
        pays = (gains - 1 - np.log(np.maximum(chi2, 1))) / 2 > self._stray_cost(found.strays.sum())
        # A stray makes the others look bad too, so only the worst join in each round.
        new = np.pad(np.where(found.strays, 0.0, misses * weights), 1)
        is_worst = new[1:-1] >= np.maximum(np.maximum(new[:-2], new[2:]), new.max() / 2)
        # The level falls once the strays are out, so their variances must stay ahead of it.
        rest = (found.residuals * weighted[:, -1])[~found.strays].sum() / freedom
        fall = max(noise.level**2 / max(rest, self.least_level**2), 1.0)
        return pays * misses * np.where(found.strays, fall, 1e6 * is_worst)
