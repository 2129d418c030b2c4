"""What a calibration of the timing saw, and the times that it chose."""

from collections.abc import Mapping
from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...inference.calibration import TimingFit
from ...quantities import format_time
from ._style import PALETTE, axis_unit, note, styled_figure

#: For each time: the labels of x and y, and the factor from the trace's y to that unit.
_PANELS = {
    "laser_lag": ("gate's end, from the laser's line", "photons in 1000 readouts", 1000),
    "gate": ("gate", "(signal / noise)$^2$, best = 1", 1),
    "laser": ("time in the light; a point is a gate's mean", "contrast (%)", 100),
    "deshelving": ("wait before the pi pulse", "contrast (%)", 100),
}


def plot_timing(fits: Mapping[str, TimingFit]) -> Figure:
    """A panel for each time. `fits` are the `fits` of what `calibrate_timing` returns."""
    with styled_figure(7.0, 5.0) as figure:
        for axes, name in zip(figure.subplots(2, 2).flat, _PANELS, strict=True):
            _panel(axes, name, fits[name])
    return figure


def _panel(axes: Axes, name: str, fit: TimingFit) -> None:
    verdict = "unchanged" if fit.value is None else format_time(fit.value)
    axes.set_title(f"{name}: {verdict}\n{fill(fit.problem or fit.reason, 58)}")
    if fit.trace is None:
        note(axes, "not measured")
        return
    x, y, errors, curve = fit.trace
    x_label, y_label, factor = _PANELS[name]
    unit, size = axis_unit("time", x)
    axes.errorbar(x / size, factor * y, factor * errors, fmt="o", markersize=2.5, elinewidth=0.6)
    if curve is not None:
        style = ":" if fit.problem else "-"
        axes.plot(curve[0] / size, factor * curve[1], style, color=PALETTE[1], zorder=3)
    if fit.value is not None:
        axes.axvline(fit.value / size, color="0.5", linewidth=0.6, linestyle="--", zorder=1)
    axes.set_xlim(left=0)
    axes.set_xlabel(f"{x_label} ({unit})")
    axes.set_ylabel(y_label)
