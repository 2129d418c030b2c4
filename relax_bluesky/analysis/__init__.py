"""Reanalysis of stored runs and outside files, and export. Figures are in `figures`."""

from ._analysis import Analysis, analyze, reanalyze_run
from ._calibration import fit_calibration
from ._callback import LiveEstimate
from ._curve import Curve, read_curve
from ._export import export
from ._rates import check_table_path, export_rates, read_rates
from ._saving import replacing

__all__ = [
    "Analysis",
    "Curve",
    "LiveEstimate",
    "analyze",
    "check_table_path",
    "export",
    "export_rates",
    "fit_calibration",
    "read_curve",
    "read_rates",
    "reanalyze_run",
    "replacing",
]
