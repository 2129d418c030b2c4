"""Fits of calibration scans: pulsed ODMR, Rabi oscillations and focus."""

from ._focus import FocusFit, fit_focus
from ._odmr import OdmrFit, fit_odmr
from ._rabi import RabiFit, fit_rabi
from ._scan import FEWEST_POINTS, Fit, Scan

__all__ = [
    "FEWEST_POINTS",
    "Fit",
    "FocusFit",
    "OdmrFit",
    "RabiFit",
    "Scan",
    "fit_focus",
    "fit_odmr",
    "fit_rabi",
]
