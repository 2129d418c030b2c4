"""Figures of runs, curves and pulse sequences. Importing this package loads matplotlib."""

from ._calibration import plot_calibration
from ._live import LiveFigure
from ._rates import plot_rates
from ._sequence import plot_sequence
from ._style import (
    MARKERS,
    PALETTE,
    axis_unit,
    check_figure_path,
    log_axis,
    save_figure,
    series,
    styled_figure,
)
from ._summary import plot_analysis

__all__ = [
    "MARKERS",
    "PALETTE",
    "LiveFigure",
    "axis_unit",
    "check_figure_path",
    "log_axis",
    "plot_analysis",
    "plot_calibration",
    "plot_rates",
    "plot_sequence",
    "save_figure",
    "series",
    "styled_figure",
]
