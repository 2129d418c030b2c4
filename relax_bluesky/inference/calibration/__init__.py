"""Fits of calibration scans: pulsed ODMR, Rabi oscillations, focus and timing."""

from ._focus import FocusFit, fit_focus
from ._odmr import OdmrFit, fit_odmr
from ._rabi import RabiFit, fit_rabi
from ._scan import FEWEST_POINTS, Fit, Scan
from ._timing import Gates, Pumping, TimingFit, first_light, fit_deshelving, fit_lag, no_light

__all__ = [
    "FEWEST_POINTS",
    "Fit",
    "FocusFit",
    "Gates",
    "OdmrFit",
    "Pumping",
    "RabiFit",
    "Scan",
    "TimingFit",
    "first_light",
    "fit_deshelving",
    "fit_focus",
    "fit_lag",
    "fit_odmr",
    "fit_rabi",
    "no_light",
]
