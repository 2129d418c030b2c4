"""Lines of one shape on a polynomial baseline, and their fit to an ODMR scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from ..physics import Array
from ._scan import Scan
from ._solver import Prior, Solution, solve


def _voigt(detuning: Array, lorentzian: float) -> Array:
    """A mix of Gaussian and Lorentzian, for a detuning in half widths."""
    squared = detuning**2
    return lorentzian / (1 + squared) + (1 - lorentzian) * np.exp2(-np.minimum(squared, 200))


def _rabi(detuning: Array, area: float) -> Array:
    """Rabi's line with its side lobes, for a square pulse of `area` times pi."""
    half_width = 0.886 - 0.087 * area**2  # times the pulse's length and two
    return (np.sinc(np.hypot(area, half_width * detuning) / 2) / np.sinc(area / 2)) ** 2


def _derivative(detuning: Array, tail: float) -> Array:
    """With a `tail` of 1/2, the slope of a Lorentzian; near 0, of a Gaussian; with 1, a
    dispersion curve. Its extremes are 1 and -1."""
    place, spread = np.sqrt(3) * detuning, 2 / tail - 1
    return place * ((spread + 1) / (spread + place**2)) ** (1 / tail)


class Shape(NamedTuple):
    """A kind of `line`: its `sign`, and its `profile`, which has one `parameter`.

    Two lines within `closest` half widths of each other look like one of another shape.
    """

    line: str
    sign: int
    profile: Callable[[Array, float], Array]
    parameter: Prior
    closest: float = 1.0


_SHARPEST_BEND = 8e6  # Hz for each degree; a baseline that bent faster could imitate a line
_MIX, _TAIL = Prior(0.6, 0.4, -0.2, 1.2), Prior(0.4, 0.3, 0.03, 1.2)
SHAPES = (
    Shape("dip", -1, _voigt, _MIX),
    Shape("peak", 1, _voigt, _MIX),
    Shape("derivative", 1, _derivative, _TAIL, 1.5),
    Shape("derivative", -1, _derivative, _TAIL, 1.5),
    Shape("magnitude", 1, _derivative, _TAIL),  # a lock-in's R: the derivative without its sign
)
LOBES = {shape: Shape(*shape[:2], _rabi, Prior(1.0, 0.3, 0.2, 1.4)) for shape in SHAPES[:2]}
LINES = tuple(dict.fromkeys(shape.line for shape in SHAPES))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The values are the baseline's coefficients, the shape's parameter, and for each line its
    centre, the logarithm of its half width, and its height.

    Each line has a copy at each of the hyperfine `offsets`. No signal shows below the `floor`.
    If the kind of line `is_told` by the user, it is not doubted.
    """

    scan: Scan
    shape: Shape
    solution: Solution
    degree: int = 0
    offsets: tuple[float, ...] = (0.0,)
    floor: float = -np.inf
    is_told: bool = False

    @property
    def lines(self) -> Array:
        return self.solution.values[self.degree + 2 :].reshape(-1, 3)

    @property
    def sigmas(self) -> Array:
        return self.solution.sigmas[self.degree + 2 :].reshape(-1, 3)

    @property
    def glitches(self) -> np.ndarray:
        """Which lines show in fewer than three points."""
        return (np.abs(self.at_points()) > 0.05).sum(axis=0) < 3

    @property
    def is_lifted(self) -> bool:
        """Whether a magnitude rests on a level. A true one has only its noise between lines."""
        if self.shape.line != "magnitude" or self.is_told or not len(self.lines):
            return False
        noise = self.solution.noise.white_level * np.median(self.scan.errors)
        return bool(self.solution.values[0] > max(2.5 * noise, self.lines[:, 2].max() / 20))

    @property
    def highest_degree(self) -> int:
        return int(np.clip(min(self.scan.span / _SHARPEST_BEND, len(self.scan.x) / 12), 1, 14))

    def baseline(self, values: Array, frequency: Array) -> Array:
        return self._terms(frequency) @ values[: self.degree + 1]

    def model(self, values: Array, frequency: Array) -> Array:
        lines = values[self.degree + 2 :].reshape(-1, 3)
        signal = self.profiles(frequency, lines, values[self.degree + 1]) @ lines[:, 2]
        return np.maximum(self.baseline(values, frequency) + self.folded(signal), self.floor)

    def folded(self, signal: Array) -> Array:
        return np.abs(signal) if self.shape.line == "magnitude" else signal

    def profiles(self, frequency: Array, lines: Array, parameter: float) -> Array:
        """One column for each line, of unit height."""
        parameter = min(max(parameter, self.shape.parameter.low), self.shape.parameter.high)
        distances, widths = frequency[:, None] - lines[:, 0], self.half_widths(lines)
        copies = (self.shape.profile((distances - x) / widths, parameter) for x in self.offsets)
        return self.shape.sign * sum(copies, np.zeros(1))

    def at_points(self) -> Array:
        """The `profiles` of this fit, at the scan's points."""
        return self.profiles(self.scan.x, self.lines, self.solution.values[self.degree + 1])

    def half_widths(self, lines: Array) -> Array:
        """No line is so narrow that it could stand for a single point."""
        return np.hypot(np.exp(np.minimum(lines[:, 1], 100)), 0.4 * self.scan.step)

    def bumps(self) -> Array:
        """For each line, the usual height of the baseline's own bumps of the same width."""
        scan, solution = self.scan, self.solution
        level = self.baseline(solution.values, scan.x) + solution.wander * scan.errors
        reaches = np.clip(2 * self.half_widths(self.lines) / scan.step, 1, len(level) / 4)
        bends = [(level[2 * n :] + level[: -2 * n]) / 2 - level[n:-n] for n in reaches.astype(int)]
        return np.array([1.483 * np.median(np.abs(each)) for each in bends])

    def runs_of_strays(self, length: int) -> np.ndarray:
        """Which points are among so many strays in a row, other than at the start."""
        later = self.solution.strays & ~np.logical_and.accumulate(self.solution.strays)
        starts = np.convolve(later, np.ones(length), "valid") == length
        return np.convolve(starts, np.ones(length)) > 0

    def trusting(self, points: np.ndarray) -> Self:
        """With none of these `points` taken for a stray."""
        noise = self.solution.noise
        noise = replace(noise, extra=noise.extra * ~points)
        return replace(self, solution=replace(self.solution, noise=noise))

    def _terms(self, frequency: Array) -> Array:
        return legvander(2 * (frequency - self.scan.x[0]) / self.scan.span - 1, self.degree)

    def _jacobian(self, values: Array) -> Array:
        x, parameter = self.scan.x, values[self.degree + 1]
        lines = values[self.degree + 2 :].reshape(-1, 3)
        profiles, heights = self.profiles(x, lines, parameter), lines[:, 2]
        # Each line depends on its own values alone, so all lines can take a small step at once.
        by_line = [
            (self.profiles(x, lines + step, parameter) - profiles) * heights / step.sum()
            for step in np.diag([1e-4 * self.scan.step, 1e-6, 0])[:2]
        ]
        by_shape = (self.profiles(x, lines, parameter + 1e-6) - profiles) @ heights / 1e-6
        columns = np.column_stack([by_shape, np.dstack([*by_line, profiles]).reshape(len(x), -1)])
        if self.shape.line == "magnitude":
            columns *= np.sign(profiles @ heights)[:, None]
        columns = np.hstack([self._terms(x), columns])
        if np.isfinite(self.floor):
            columns[np.maximum(self.model(values, x), self.scan.y) <= self.floor] = 0
        return columns

    def _priors(self, lines: Array) -> list[Prior]:
        """A baseline is smooth, and the lines of one scan are much like its tallest."""
        scan, size = self.scan, self.scan.level.width
        priors = [scan.level, *(Prior(0, size / n**1.5) for n in range(2, self.degree + 2))]
        priors.append(Prior(*self.shape.parameter[:2]))
        for n, centre in enumerate(lines[:, 0]):
            _, log_width, height = lines[lines[:, 2].argmax()]
            alike = [Prior(log_width, 0.5), Prior(height / 2, 0.4 * abs(height) + 1e-3 * size)]
            if n == lines[:, 2].argmax():
                alike = [Prior(np.log(scan.span / 20), 1.3), Prior(size / 2, size / 2)]
            priors += [Prior(centre, scan.span / 3), *alike]
        return priors

    def fitted(self, lines: Array, **changes: Any) -> Self:
        """The best fit near these `lines`, with any `changes` to the fields."""
        new, values = replace(self, **changes), self.solution.values
        baseline = np.append(values[: self.degree + 1], np.zeros(new.degree))[: new.degree + 1]
        parameter = new.shape.parameter.centre
        if new.shape == self.shape and len(self.lines):
            parameter = values[self.degree + 1]
        solution = solve(
            new.scan,
            partial(new.model, frequency=new.scan.x),
            new._priors(lines),
            new._jacobian,
            start=np.concatenate([baseline, [parameter], lines.ravel()]),
            noise=self.solution.noise if new.scan is self.scan else None,
            robust=new.scan.robust,
            rounds=6,
        )
        return replace(new, solution=solution)
