"""What the calibration fits share: a scan's points, and the verdict on its fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from ..core.caveats import Caveat, encode_warnings
from ..core.display import Card, Shown, one_line
from ..core.errors import InputError
from ..physics import Array
from ._noise import roughness
from ._solver import Points, Prior, Solution, solve

FEWEST_POINTS = 9
#: The evidence that makes a feature real: it is then 20 times as likely as noise.
REAL = 3.0


@dataclass(frozen=True, eq=False)
class Scan(Points):
    """The points of a calibration. The fit of a `robust` scan looks for strays.

    A photodiode's scan has a `label` for `y`, and no level that a depth could be a fraction of.
    """

    label: str | None = None
    robust: bool = True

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
        return cls(x, y, np.full(len(x), roughness(y)), False)

    def binned(self, most: int) -> Self:
        """With neighbours averaged, so that there are at `most` so many points."""
        size = -(-len(self.x) // most)
        if size == 1:
            return self
        x, y, variances = (
            values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
            for values in (self.x, self.y, self.errors**2)
        )
        return replace(self, x=x, y=y, errors=np.sqrt(variances / size))

    def where(self, chosen: np.ndarray) -> Self:
        """The `chosen` points."""
        return replace(self, x=self.x[chosen], y=self.y[chosen], errors=self.errors[chosen])

    @cached_property
    def step(self) -> float:
        """The typical distance between points."""
        return float(np.median(np.diff(np.unique(self.x))))

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0])

    @cached_property
    def level(self) -> Prior:
        """The prior on the signal's level. Its width is the signal's range."""
        return Prior(float(np.median(self.y)), float(np.ptp(self.y)) or 1.0)

    def flat(self) -> Solution:
        """The fit with no feature at all, in which the noise has to explain everything."""
        return solve(self, lambda level: level + 0 * self.x, [self.level], robust=self.robust)


def _check(x: Array, rows: Array, sigmas: Array | None) -> None:
    if x.ndim != 1 or rows.shape not in ((1, len(x)), (2, len(x))):
        raise InputError("a scan needs one signal, and at most one reference, for each point")
    if sigmas is not None and (sigmas.shape != rows.shape or not (sigmas > 0).all()):
        raise InputError("a scan's errors must be positive, and one for each value")
    if not all(np.isfinite(values).all() for values in (x, rows, 0 if sigmas is None else sigmas)):
        raise InputError("a scan's values must be finite")
    if (count := len(np.unique(x))) < FEWEST_POINTS:
        raise InputError(f"a fit needs at least {FEWEST_POINTS} different points, not {count}")


def _shot_noise(rows: Array) -> Array | None:
    """The errors of photon counts; None for other numbers, such as rounded rates."""
    if rows.min() < 0 or (rows != np.rint(rows)).any():
        return None
    noise = np.sqrt(rows + 1)
    too_smooth = rows.shape[1] > 32 and np.diff(rows[0], 2).std() < np.median(noise[0])
    return None if too_smooth else noise


def _normalised(rows: Array, sigmas: Array | None) -> tuple[Array, Array | None]:
    """Dividing point by point cancels drift but adds noise, so it needs drift to justify it."""
    signal, reference = -rows if rows[1].max() < 0 else rows  # an inverting amplifier
    noise = roughness(reference) if sigmas is None else sigmas[1]
    scatter = (((reference - reference.mean()) / noise) ** 2).sum()
    if scatter < chdtri(len(reference) - 1, 0.01) or reference.min() <= 0:
        level = reference.mean() if reference.mean() > 0 else 1.0
        return signal / level, None if sigmas is None else sigmas[0] / level
    ratio = signal / reference
    return ratio, None if sigmas is None else np.hypot(sigmas[0], ratio * sigmas[1]) / reference


def misfit_notes(
    scan: Scan, solution: Solution, most: float = np.inf
) -> tuple[str | None, list[Caveat]]:
    """A problem if the curve misses the points by far more than their noise, and by over `most`.

    Otherwise the errors allow for the misses, and a warning says what kind they are.
    """
    noise = solution.noise
    missed = float(np.std(solution.wander * scan.errors))
    ratio = missed / max(roughness(solution.residuals * scan.errors), 1e-4 * scan.level.width)
    if missed > most and ratio > 10:
        detail = f"its residuals are {ratio:.0f} times the noise"
        return f"the fitted curve does not describe the data: {detail}", []
    if ratio > 1:
        text = "the baseline wanders, or the scan has a shape that the fit misses"
        return None, [Caveat("misfit", f"{text}; the errors allow for that")]
    if scan.known and noise.level > 1 + 3 / np.sqrt(2 * solution.freedom):
        text = f"the points scatter {noise.level:.1f} times as much as their noise"
        text += "; the errors allow for that"
        return None, [Caveat("excess-noise", text, factor=noise.level)]
    return None, []


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(Shown):
    """A fitted `scan`, and its `curve`. One with a `problem` has no values.

    `strays` marks the scan's points that had no say. `left_out` has the x and y of a file's
    points that are not in the scan, by the reason. `origin` says which columns were fitted.
    """

    scan: Scan = field(repr=False)
    curve: Callable[[Array], Array] | None = field(default=None, repr=False)
    strays: np.ndarray | None = field(default=None, repr=False)
    left_out: dict[str, Array] = field(default_factory=dict, repr=False)
    origin: str = field(default="", repr=False)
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

    def _card(self) -> Card:
        lines = self._lines() if self.good else [f"no result: {self.problem}"]
        if self.origin:
            lines.append(f"columns: {one_line(self.origin)}; --columns changes that")
        return Card(self.warnings, lines)
