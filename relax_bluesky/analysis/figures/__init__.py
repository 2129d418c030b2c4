"""Figures of runs, curves and pulse sequences. Importing this package loads matplotlib."""

from ._style import (
    MARKERS,
    PALETTE,
    axis_unit,
    check_figure_path,
    save_figure,
    series,
    styled_figure,
)

__all__ = [
    "MARKERS",
    "PALETTE",
    "axis_unit",
    "check_figure_path",
    "save_figure",
    "series",
    "styled_figure",
]
