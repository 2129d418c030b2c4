"""ODMR: how many lines there are, of what kind, and where."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander

from ..core.caveats import Caveat
from ..core.quantities import format_measured
from ..physics import NV, Array, Defect
from ._field import field_from, field_text
from ._odmr_search import MOST_LINES, best_spectrum
from ._scan import Fit, Scan, misfit_notes
from ._spectrum import Spectrum


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class OdmrFit(Fit):
    """For each `line` (a dip, or a lock-in's shape), lowest first: its frequency, its full width in
    Hz, its height in the signal's unit, and its depth as a fraction, if the signal has a level.

    Two transitions also give the `field` in tesla and its `angle` to the NV axis in radians.
    """

    resonances: tuple[float, ...] = ()
    sigma_resonances: tuple[float, ...] = ()
    linewidths: tuple[float, ...] = ()
    depths: tuple[float | None, ...] = ()
    heights: tuple[float, ...] = ()
    line: str | None = None
    field: float | None = None
    sigma_field: float | None = None
    angle: float | None = None
    sigma_angle: float | None = None

    def _lines(self) -> list[str]:
        lines = []
        for n, frequency in enumerate(self.resonances):
            depth = self.depths[n]
            size = f"a {self.line} of size {self.heights[n]:.3g}"
            if depth is not None:
                size = f"{100 * depth:.1f} % {'deep' if self.line == 'dip' else 'high'}"
            lines.append(
                f"resonance = {format_measured(frequency, self.sigma_resonances[n], 'frequency')}"
                f"  ({self.linewidths[n] / 1e6:.3g} MHz wide, {size})"
            )
        if self.field and self.sigma_field and self.angle is not None and self.sigma_angle:
            text = field_text(self.field, self.sigma_field, self.angle, self.sigma_angle)
            lines.append(f"field     = {text}  (if these are the two transitions of one NV)")
        return lines


def fit_odmr(scan: Scan, lines: Collection[str] = ("dip",), defect: Defect = NV) -> OdmrFit:
    """Find the resonances in a `scan` against frequency. The data choose their number, their shape,
    the baseline, and among the kinds of `lines`: "dip", and a lock-in's "peak", "derivative" or
    "magnitude" of the derivative. The `defect` gives the hyperfine structure and the field.

    >>> frequency = np.linspace(2.85e9, 2.89e9, 41)
    >>> counts = np.rint(1e4 - 1500 * np.exp(-(((frequency - 2.871e9) / 3e6) ** 2)))
    >>> [round(f / 1e9, 4) for f in fit_odmr(Scan.of(frequency, counts)).resonances]
    [2.871]
    """
    best = best_spectrum(scan, lines, defect)
    if len(best.lines):
        return _verdict(scan, best, defect)
    what = "dip or other resonance" if len(lines) > 1 else next(iter(lines))
    problem = f"there is no {what} above the noise"
    if best.solution.noise.wander > 1:
        problem += " and the wandering baseline, or it has a shape that cannot be fitted"
    return OdmrFit(scan=scan, problem=problem)


def _verdict(scan: Scan, spectrum: Spectrum, defect: Defect) -> OdmrFit:
    solution, kind, lines = spectrum.solution, spectrum.shape.line, spectrum.lines
    x, strays = spectrum.scan.x, np.isin(scan.x, spectrum.scan.x[solution.strays])
    drift, missed = _unexplained(spectrum)

    def curve(frequency: Array) -> Array:
        return spectrum.model(solution.values, frequency) + np.interp(frequency, x, drift)

    verdict = partial(OdmrFit, scan=scan, curve=curve, strays=strays)
    sigmas = spectrum.sigmas[:, 0] * _local_noise(spectrum)
    table = np.column_stack([lines[:, 0], spectrum.half_widths(lines), lines[:, 2], sigmas])
    table = np.vstack([table + np.array([offset, 0, 0, 0]) for offset in spectrum.offsets])
    centre, width, height, sigma = table[table[:, 0].argsort()].T
    inside = np.minimum(centre - scan.x[0], scan.x[-1] - centre) / width
    height = height / (1 + np.minimum(inside, 0) ** 2)  # as much of it as the scan shows
    # The other hyperfine lines help to place one that is near the end.
    whole = inside > 1 / len(spectrum.offsets)
    shows_baseline = (np.abs(x[:, None] - centre) > 2 * width).all(axis=1).mean() > 0.1
    if not (whole.all() or (whole[height.argmax()] and shows_baseline)):
        return verdict(problem=f"the {kind} is cut off by the end of the scan")
    if not shows_baseline and len(lines) > 2 and width.max() > 1.5 * width.min():
        return verdict(problem="no resonance stands out from the wandering baseline")
    if missed > height.max() / 2 or (len(lines) == MOST_LINES and solution.noise.wander > 1):
        return verdict(problem="the scan has a shape that cannot be fitted, or too many lines")
    if (sigma > width / 2).all():
        return verdict(problem=f"the scan has too few points or counts to place the {kind}")
    _, warnings = misfit_notes(spectrum.scan, solution)
    if not whole.all():
        text = f"a {kind} that is cut off by the end of the scan is left out"
        warnings.append(Caveat("cut-off", text))
    centre, width, height, sigma = centre[whole], width[whole], height[whole], sigma[whole]
    levels = np.abs(spectrum.baseline(solution.values, centre))
    depths = (height / np.maximum(levels, height.max())).tolist()
    has_level = kind == "dip" and scan.y[~strays].min() >= 0 and scan.label is None
    heights = height if defect.hyperfine_spacing else None  # nitrogen's are alike
    field: dict[str, Any] = field_from(centre, sigma, defect, heights)
    return verdict(
        warnings=tuple(warnings),
        resonances=tuple(centre.tolist()),
        sigma_resonances=tuple(sigma.tolist()),
        linewidths=tuple((2 * width).tolist()),
        depths=tuple(depths if has_level else [None] * len(depths)),
        heights=tuple(height.tolist()),
        line=kind,
        **field,
    )


def _unexplained(spectrum: Spectrum) -> tuple[Array, float]:
    """The slow part of the wander, and the height of the largest feature that is missed besides."""
    solution, errors = spectrum.solution, spectrum.scan.errors
    terms = legvander(np.linspace(-1, 1, len(errors)), spectrum.highest_degree)
    drift = terms @ np.linalg.lstsq(terms, solution.wander * errors)[0]
    misses = np.abs(solution.residuals * errors - drift) - solution.noise.white_level * errors
    misses[np.logical_and.accumulate(solution.strays)] = 0  # the rig had not settled
    in_a_row = sliding_window_view(misses, 3).min(axis=1)
    return drift, float(max(in_a_row.max(), np.abs(solution.wander * errors - drift).max()))


def _local_noise(spectrum: Spectrum) -> Array:
    """How many times larger the misses are on each line than in the whole scan, if they are.

    Unsteady microwaves do that, and so does a line's own shape, which is never quite ours.
    """
    solution, noise = spectrum.solution, spectrum.solution.noise
    misses = noise.weighted(solution.residuals[:, None])[:, 0] ** 2 / noise.weights
    near = np.abs(spectrum.at_points())
    ratios = misses @ near / near.sum(axis=0) / noise.level**2
    shown = solution.freedom - np.sum(spectrum.scan.y <= spectrum.floor)  # a floor has no noise
    return np.sqrt(np.maximum(ratios, solution.freedom / max(shown, 1)))
