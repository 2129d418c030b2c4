"""Fits of calibration scans: pulsed ODMR, Rabi oscillations, focus and timing."""

from ._field import field_from, field_text
from ._focus import FocusFit, fit_focus
from ._gates import Gates, TimingFit, Trace, first_light, fit_edge, fit_lag, no_light
from ._odmr import OdmrFit, fit_odmr
from ._points import LASER_NOISE, SCANS, AnalogPoints, Levels, scan_of
from ._pumping import Pumping, fit_deshelving
from ._rabi import RabiFit, fit_rabi
from ._scan import FEWEST_POINTS, Fit, Scan
from ._spectrum import LINES

__all__ = [
    "FEWEST_POINTS",
    "LASER_NOISE",
    "LINES",
    "SCANS",
    "AnalogPoints",
    "Fit",
    "FocusFit",
    "Gates",
    "Levels",
    "OdmrFit",
    "Pumping",
    "RabiFit",
    "Scan",
    "TimingFit",
    "Trace",
    "field_from",
    "field_text",
    "first_light",
    "fit_deshelving",
    "fit_edge",
    "fit_focus",
    "fit_lag",
    "fit_odmr",
    "fit_rabi",
    "no_light",
    "scan_of",
]
