"""Pulsed ODMR: how many dips there are, and where."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...caveats import Caveat
from ...physics import Array
from ...quantities import format_measured
from ._scan import SIGNIFICANT, Fit, Scan, Solution, flat_residuals, misfit_notes, solve

_MOST_DIPS = 12


def _voigt(detuning: Array, lorentzian: float) -> Array:
    """A mix of Gaussian and Lorentzian, for a detuning in half widths."""
    return lorentzian / (1 + detuning**2) + (1 - lorentzian) * 0.5 ** (detuning**2)


def _rabi(detuning: Array, area: float) -> Array:
    """Rabi's line with its side lobes, for a square pulse of `area` times pi."""
    half_width = 0.886 - 0.087 * area**2  # times the pulse's length and two
    return (np.sinc(np.hypot(area, half_width * detuning) / 2) / np.sinc(area / 2)) ** 2


#: Each line shape, with the first value and the limits of its one parameter.
_SHAPES: dict[Callable[[Array, float], Array], tuple[float, float, float]] = {
    _voigt: (0.3, 0.0, 1.0),
    _rabi: (1.0, 0.2, 1.4),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class OdmrFit(Fit):
    """For each dip, lowest first: its frequency, full width in Hz, and depth as a fraction."""

    resonances: tuple[float, ...] = ()
    sigma_resonances: tuple[float, ...] = ()
    linewidths: tuple[float, ...] = ()
    depths: tuple[float, ...] = ()

    def _lines(self) -> list[str]:
        dips = zip(
            self.resonances, self.sigma_resonances, self.linewidths, self.depths, strict=True
        )
        return [
            f"resonance = {format_measured(frequency, sigma, 'frequency')}"
            f"  ({width / 1e6:.3g} MHz wide, {100 * depth:.1f} % deep)"
            for frequency, sigma, width, depth in dips
        ]


@dataclass(frozen=True, eq=False)
class _Dips:
    """Dips of one shape. The values are the level, the shape's parameter, and for each dip its
    centre, half width and depth; frequencies are fractions of the scan's span."""

    scan: Scan
    shape: Callable[[Array, float], Array]
    solution: Solution | None = None

    @property
    def dips(self) -> Array:
        return (
            np.zeros((0, 3)) if self.solution is None else self.solution.values[2:].reshape(-1, 3)
        )

    @property
    def residuals(self) -> Array:
        return flat_residuals(self.scan) if self.solution is None else self.solution.residuals

    def model(self, values: Array, frequency: Array) -> Array:
        centre, width, depth = values[2:].reshape(-1, 3).T
        place = (frequency - self.scan.x[0]) / self.scan.span
        return values[0] - self.shape((place[:, None] - centre) / width, values[1]) @ depth

    def fitted(self, dips: Array) -> "_Dips":
        if not len(dips):
            return replace(self, solution=None)
        level = np.quantile(self.scan.y, 0.8) if self.solution is None else self.solution.values[0]
        start = [(level, -np.inf, np.inf), _SHAPES[self.shape]]
        narrowest = 0.4 * self.scan.step / self.scan.span
        for centre, width, depth in dips:
            start += [(centre, -0.1, 1.1), (width, narrowest, 1.0), (depth, 0.0, np.inf)]
        return replace(self, solution=solve(self.scan, lambda v: self.model(v, self.scan.x), start))

    def with_another(self) -> "_Dips":
        """The better of a new dip where the data fall short, and the widest dip split in two."""
        trials = [np.vstack([self.dips, self._likeliest()])]
        if len(self.dips):
            widest = self.dips[:, 1].argmax()
            centre, width, depth = self.dips[widest]
            halves = [(centre + side * width / 2, width / 2, depth) for side in (-1, 1)]
            trials.append(np.vstack([np.delete(self.dips, widest, axis=0), halves]))
        return min(map(self.fitted, trials), key=lambda trial: (trial.residuals**2).sum())

    def _likeliest(self) -> tuple[float, float, float]:
        """A matched filter: the run of points, of any length, that lies lowest."""
        sums = np.cumsum(np.append(0, self.residuals))
        lengths = 2 ** np.arange(1, np.log2(len(sums) / 2), dtype=int)
        lows = {int(n): (sums[n:] - sums[:-n]) / np.sqrt(n) for n in lengths}
        length = min(lows, key=lambda n: lows[n].min())
        first = int(lows[length].argmin())
        low, high = (self.scan.x[[first, first + length - 1]] - self.scan.x[0]) / self.scan.span
        depth = -lows[length][first] / np.sqrt(length) * self.scan.errors[first]
        return (low + high) / 2, (high - low) / 2, depth

    def without_weakest(self) -> "_Dips":
        weakest = (self.dips[:, 1] * self.dips[:, 2] ** 2).argmin()
        return self.fitted(np.delete(self.dips, weakest, axis=0))

    @property
    def complete(self) -> bool:
        """Whether the residuals are plainly noise, which saves trying another dip."""
        residuals = self.residuals
        neighbours = residuals[1:] @ residuals[:-1] / np.sqrt(len(residuals))
        return bool(residuals @ residuals < 1.3 * len(residuals) and neighbours < 1)

    @property
    def resolved(self) -> bool:
        """Whether no dip lies within another's half width, where it would only mend a shape."""
        centre, width, _ = self.dips[self.dips[:, 0].argsort()].T
        return bool((np.diff(centre) > np.maximum(width[1:], width[:-1])).all())


def _dips_of_shape(scan: Scan, shape: Callable[[Array, float], Array]) -> _Dips:
    """Add dips while they beat the noise; then drop those that the scatter left could explain."""
    found = _Dips(scan, shape)
    while len(found.dips) < min(_MOST_DIPS, (len(scan.x) - 2) // 6):
        if found.complete:
            break
        more = found.with_another()
        if (found.residuals**2).sum() - (more.residuals**2).sum() < SIGNIFICANT / 2:
            break
        found = more
    while found.solution is not None:
        fewer = found.without_weakest()
        if found.resolved and found.solution.gain_over(fewer.residuals) > SIGNIFICANT:
            break
        found = fewer
    return found


def fit_odmr(scan: Scan) -> OdmrFit:
    """Find the dips in a scan against frequency. The data choose their number and their shape.

    >>> frequency = np.linspace(2.85e9, 2.89e9, 41)
    >>> counts = np.rint(1e4 - 1500 * np.exp(-(((frequency - 2.871e9) / 3e6) ** 2)))
    >>> [round(f / 1e9, 4) for f in fit_odmr(Scan.of(frequency, counts)).resonances]
    [2.871]
    """
    trials = [_dips_of_shape(scan, shape) for shape in _SHAPES]
    noise = min((each.solution.noise for each in trials if each.solution), default=1.0)
    best = min(trials, key=lambda t: (t.residuals**2).sum() / noise + SIGNIFICANT * len(t.dips))
    if (solution := best.solution) is None:
        return OdmrFit(scan=scan, problem="there is no dip above the noise")

    def curve(frequency: Array) -> Array:
        return best.model(solution.values, frequency)

    order = best.dips[:, 0].argsort()
    (centre, width, depth), sigma = best.dips[order].T, solution.sigmas[2::3][order]
    problem, warnings = misfit_notes(scan, solution, depth.max())
    whole = (centre - width > 0) & (centre + width < 1)
    if not whole[depth.argmax()]:
        problem = "the dip is cut off by the end of the scan"
    elif (sigma > width / 2)[whole].any():
        problem = problem or "the scan has too few points or counts to place the dip"
    if problem:
        return OdmrFit(scan=scan, curve=curve, problem=problem)
    if not whole.all():
        warnings.append(
            Caveat("cut-off", "a dip that is cut off by the end of the scan is left out")
        )
    level = abs(solution.values[0])
    return OdmrFit(
        scan=scan,
        curve=curve,
        warnings=tuple(warnings),
        resonances=tuple((scan.x[0] + scan.span * centre[whole]).tolist()),
        sigma_resonances=tuple((scan.span * sigma[whole]).tolist()),
        linewidths=tuple((2 * scan.span * width[whole]).tolist()),
        depths=tuple((depth[whole] / max(level, depth.max())).tolist()),
    )
