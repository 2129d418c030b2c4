"""Every option, declared once. Checks, signatures, docstrings, flags and limits are made from it.

Nothing here imports NumPy, so that ``--help`` is quick.
"""

from ._declared import (
    FIT_SETTINGS,
    MICROWAVES,
    TIMING_SETTINGS,
    AgentOptions,
    CurveOptions,
    DecayOptions,
    FileOptions,
    FocusOptions,
    LimitOptions,
    LineOptions,
    MemoryOptions,
    OdmrOptions,
    RabiOptions,
    RecordOptions,
    ResumeOptions,
    RetryOptions,
    SweepOptions,
    TimingOptions,
    TrackOptions,
    UpkeepOptions,
)
from ._maps import MapOptions, RegionOptions, ResultOptions, StackOptions
from ._option import Option, Options, every_option, spelled_out
from ._studies import STUDY_OPTIONS

__all__ = [
    "FIT_SETTINGS",
    "MICROWAVES",
    "STUDY_OPTIONS",
    "TIMING_SETTINGS",
    "AgentOptions",
    "CurveOptions",
    "DecayOptions",
    "FileOptions",
    "FocusOptions",
    "LimitOptions",
    "LineOptions",
    "MapOptions",
    "MemoryOptions",
    "OdmrOptions",
    "Option",
    "Options",
    "RabiOptions",
    "RecordOptions",
    "RegionOptions",
    "ResultOptions",
    "ResumeOptions",
    "RetryOptions",
    "StackOptions",
    "SweepOptions",
    "TimingOptions",
    "TrackOptions",
    "UpkeepOptions",
    "every_option",
    "spelled_out",
]
