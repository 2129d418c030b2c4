"""What the calibration fits share: a scan's points, least squares, and a verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from ...caveats import Caveat, encode_warnings
from ...errors import InputError
from ...physics import Array

FEWEST_POINTS = 9
#: The drop in chi-square that makes a feature real. Noise reaches it in under 1 scan in 1000.
SIGNIFICANT = 28.0


@dataclass(frozen=True, eq=False)
class Scan:
    """Points in rising order of `x`. Unless the noise is `known`, `errors` are a first guess."""

    x: Array
    y: Array
    errors: Array
    known: bool

    @classmethod
    def of(cls, x: ArrayLike, traces: ArrayLike, errors: ArrayLike | None = None) -> Self:
        """From a signal, or a signal and its reference. Whole numbers are taken for counts.

        >>> Scan.of(range(9), [[90] * 9, [100] * 9]).y[:2].tolist()
        [0.9, 0.9]
        """
        x, rows = np.asarray(x, dtype=float), np.atleast_2d(np.asarray(traces, dtype=float))
        sigmas = None if errors is None else np.atleast_2d(np.asarray(errors, dtype=float))
        _check(x, rows, sigmas)
        order = np.argsort(x, kind="stable")
        x, rows = x[order], rows[:, order]
        sigmas = _shot_noise(rows) if sigmas is None else sigmas[:, order]
        y, sigma = rows[0], None if sigmas is None else sigmas[0]
        if len(rows) == 2:
            y, sigma = _normalised(rows, sigmas)
        if sigma is not None:
            return cls(x, y, sigma, True)
        return cls(x, y, np.full(len(x), _roughness(y)), False)

    @property
    def step(self) -> float:
        """The typical distance between points."""
        return float(np.median(np.diff(np.unique(self.x))))

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0])


def _check(x: Array, rows: Array, sigmas: Array | None) -> None:
    if x.ndim != 1 or rows.shape not in ((1, len(x)), (2, len(x))):
        raise InputError("a scan needs one signal, and at most one reference, for each point")
    if sigmas is not None and (sigmas.shape != rows.shape or not (sigmas > 0).all()):
        raise InputError("a scan's errors must be positive, and one for each value")
    if not all(np.isfinite(values).all() for values in (x, rows, 0 if sigmas is None else sigmas)):
        raise InputError("a scan's values must be finite")
    if (count := len(np.unique(x))) < FEWEST_POINTS:
        raise InputError(f"a fit needs at least {FEWEST_POINTS} different points, not {count}")


def _roughness(y: Array) -> float:
    """The noise of a smooth curve, from its second differences."""
    return max(0.605 * float(np.median(np.abs(np.diff(y, 2)))), 1e-4 * float(np.ptp(y))) or 1.0


def _shot_noise(rows: Array) -> Array | None:
    """The errors of photon counts; None for other numbers, such as rounded rates."""
    if rows.min() < 0 or (rows != np.rint(rows)).any():
        return None
    noise = np.sqrt(rows + 1)
    too_smooth = rows.shape[1] > 32 and np.diff(rows[0], 2).std() < np.median(noise[0])
    return None if too_smooth else noise


def _normalised(rows: Array, sigmas: Array | None) -> tuple[Array, Array | None]:
    """Dividing point by point cancels drift but adds noise, so it needs drift to justify it."""
    signal, reference = rows
    noise = _roughness(reference) if sigmas is None else sigmas[1]
    scatter = (((reference - reference.mean()) / noise) ** 2).sum()
    if scatter < chdtri(len(reference) - 1, 0.01) or reference.min() <= 0:
        level = reference.mean() if reference.mean() > 0 else 1.0
        return signal / level, None if sigmas is None else sigmas[0] / level
    ratio = signal / reference
    return ratio, None if sigmas is None else np.hypot(sigmas[0], ratio * sigmas[1]) / reference


@dataclass(frozen=True, eq=False)
class Solution:
    """A least-squares fit. `noise` is the residuals' variance over the square of the errors."""

    values: Array
    covariance: Array
    residuals: Array  # in units of the errors
    noise: float

    @property
    def misfit(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def sigmas(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def gain_over(self, simpler: Array) -> float:
        """How much better this is than a fit with the residuals `simpler`, as a chi-square.

        No one point counts for more than the next best, so that a spike is not a feature.
        """
        gains = np.sort(simpler**2 - self.residuals**2)
        return float(gains[:-1].sum() + gains[-2]) / self.noise


def solve(
    scan: Scan, model: Callable[[Array], Array], start: Sequence[Sequence[float]]
) -> Solution:
    """Fit `model(values)` to the scan. `start` has a first value and two limits for each."""
    from scipy.optimize import least_squares  # slow to import

    first, low, high = np.array(start, dtype=float).T
    found = least_squares(
        lambda values: (scan.y - model(values)) / scan.errors,
        np.clip(first, low, high),
        bounds=(low, high),
        x_scale="jac",
        ftol=1e-6,
        max_nfev=60,
    )
    scatter = found.fun @ found.fun / max(len(scan.x) - len(first), 1)
    noise = max(scatter, 1.0 if scan.known else 1e-6)
    sizes = np.maximum(np.linalg.norm(found.jac, axis=0), 1e-100)
    unit = found.jac / sizes
    inverse = np.linalg.inv(unit.T @ unit + 1e-10 * np.eye(len(first)))
    return Solution(found.x, noise * inverse / np.outer(sizes, sizes), found.fun, noise)


def flat_residuals(scan: Scan) -> Array:
    """The residuals of a constant, which no single point can drag."""
    return (scan.y - np.median(scan.y)) / scan.errors


def misfit_notes(scan: Scan, solution: Solution, size: float) -> tuple[str | None, list[Caveat]]:
    """A problem if the curve misses a feature of this `size`; a warning if it only fits badly."""
    freedom = max(len(scan.x) - len(solution.values), 1)
    expected = 1.0 if scan.known else 2.0  # the roughness is itself uncertain
    if solution.misfit < expected * chdtri(freedom, 1e-3):
        return None, []
    if np.sqrt(solution.noise - 1) * np.median(scan.errors) > 0.2 * size:
        return "the fitted curve does not describe the data", []
    factor = float(np.sqrt(solution.noise))
    text = (
        f"the points scatter {factor:.1f} times as much as their noise; the errors allow for that"
    )
    return None, [Caveat("excess-noise", text, factor=factor)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A fitted `scan`, and its `curve`. One with a `problem` has no values."""

    scan: Scan = field(repr=False)
    curve: Callable[[Array], Array] | None = field(default=None, repr=False)
    problem: str | None = None
    warnings: tuple[Caveat, ...] = ()

    @property
    def good(self) -> bool:
        return self.problem is None

    def as_dict(self) -> dict[str, Any]:
        """The values and the verdict, as JSON would hold them."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        plain = {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
        return {"good": self.good, **plain, **encode_warnings(self.warnings)}

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def __str__(self) -> str:
        lines = self._lines() if self.good else [f"no result: {self.problem}"]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])
