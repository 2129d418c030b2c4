"""Calibration scans with their fitted curves."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...inference.calibration import Fit, FocusFit, OdmrFit, RabiFit
from ._left_out import draw_left_out
from ._style import PALETTE, axis_unit, literal, styled_figure


def plot_calibration(
    fits: Fit | Mapping[str, Fit], units: Mapping[str, str] | None = None
) -> Figure:
    """A panel for each of `fits`: one, or several by name. `units` are those of any positioners."""
    named = {"": fits} if isinstance(fits, Fit) else fits
    with styled_figure(3.4 * len(named), 2.6) as figure:
        panels = figure.subplots(1, len(named), squeeze=False)[0]
        for axes, (name, fit) in zip(panels, named.items(), strict=True):
            _panel(axes, name, fit, (units or {}).get(name, ""))
    return figure


def _panel(axes: Axes, name: str, fit: Fit, unit: str) -> None:
    scan, size, label = fit.scan, 1.0, name or "position"
    marks: tuple[float | None, ...] = ()
    if isinstance(fit, OdmrFit):
        (unit, size), label, marks = axis_unit("frequency", scan.x), "frequency", fit.resonances
    elif isinstance(fit, RabiFit):
        (unit, size), label, marks = axis_unit("time", scan.x), "pulse length", (fit.pi_time,)
    elif isinstance(fit, FocusFit):
        (unit, size), marks = ("\u00b5m", 1e-6) if unit == "m" else (unit, 1.0), (fit.position,)
    errors = scan.errors if scan.known else None
    axes.errorbar(scan.x / size, scan.y, errors, fmt="o", markersize=2.5, elinewidth=0.6)
    if fit.curve is not None:
        x = np.linspace(scan.x[0], scan.x[-1], max(500, 4 * len(scan.x)))
        axes.plot(x / size, fit.curve(x), "-" if fit.good else ":", color=PALETTE[1], zorder=3)
    draw_left_out(axes, fit.left_out, size)
    found = [mark / size for mark in marks if mark is not None]
    for mark in found:
        axes.axvline(mark, color="0.5", linewidth=0.6, linestyle="--", zorder=1)
    digits = 6 if isinstance(fit, OdmrFit) else 3
    values = ", ".join(f"{mark:.{digits}g}" for mark in found) + f" {unit}"
    verdict = fit.problem or (values if len(found) <= 3 else f"{len(found)} resonances")
    axes.set_title(f"{name}: {verdict}" if name else verdict, wrap=True)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_xlabel(literal(f"{label} ({unit})" if unit else label))
    axes.set_ylabel("photons" if isinstance(fit, FocusFit) else "signal (arb. units)")
