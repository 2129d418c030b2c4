"""Reanalysis of stored runs and outside files, and export. Figures are in `figures`."""

from ..formats import Curve, read_curve
from ._analysis import analyze, reanalyze_run
from ._calibration import fit_calibration, scan_fit, timing_fits
from ._course import Course, LiveEstimate
from ._export import check_table_path, export, export_rates, read_rates
from ._many import FileTable, analyze_files, are_separate, is_many
from ._many_scans import fit_calibration_files
from ._maps import MapAnalysis
from ._result import Analysis
from ._saving import replacing

__all__ = [
    "Analysis",
    "Course",
    "Curve",
    "FileTable",
    "LiveEstimate",
    "MapAnalysis",
    "analyze",
    "analyze_files",
    "are_separate",
    "check_table_path",
    "export",
    "export_rates",
    "fit_calibration",
    "fit_calibration_files",
    "is_many",
    "read_curve",
    "read_rates",
    "reanalyze_run",
    "replacing",
    "scan_fit",
    "timing_fits",
]
