"""Bluesky plans, and the stubs that they are made of. A stub owns no run."""

from ._calibrate import Calibration, calibrate_odmr, calibrate_rabi, calibrate_timing, refocus
from ._map import t1_map
from ._measurement import Limits, Measurement, measure, measure_batch
from ._prompt import show_results
from ._relaxometry import relaxometry
from ._stubs import Stream, acquire, compute
from ._sweep import sweep
from ._track import track
from ._upkeep import Upkeep

__all__ = [
    "Calibration",
    "Limits",
    "Measurement",
    "Stream",
    "Upkeep",
    "acquire",
    "calibrate_odmr",
    "calibrate_rabi",
    "calibrate_timing",
    "compute",
    "measure",
    "measure_batch",
    "refocus",
    "relaxometry",
    "sweep",
    "t1_map",
    "track",
]

show_results()
