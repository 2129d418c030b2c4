"""Reanalysis of stored runs and outside files, and export. Figures are in `figures`."""

from ._analysis import Analysis, analyze, reanalyze_run
from ._callback import LiveEstimate
from ._curve import Curve, read_curve
from ._export import export

__all__ = ["Analysis", "Curve", "LiveEstimate", "analyze", "export", "read_curve", "reanalyze_run"]
