"""Bluesky plans, and the stubs that they are made of. A stub owns no run."""

from ._measurement import Limits, Measurement, measure, measure_batch
from ._relaxometry import relaxometry
from ._stubs import Stream, acquire, compute

__all__ = [
    "Limits",
    "Measurement",
    "Stream",
    "acquire",
    "compute",
    "measure",
    "measure_batch",
    "relaxometry",
]
