"""Pulser, detector and microwave sources, and the rig that joins them.

Names load on first use, so that compiling a sequence needs neither ophyd nor Bluesky.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._instruments import Controller, Counter, Pulser, Source
    from ._probe import Probe
    from ._rig import Rig
    from ._sequence import PulserLimits, Sequence, Steps, Timing, compile_batch
    from ._signals import main_reading, valid
    from .checks._check import check_rig
    from .detectors._camera import Camera, Frame
    from .detectors._photodiode import Photodiode
    from .rigfile._config import RigConfig
    from .rigfile._load import load_rig, simulated_rig
    from .rigfile._writing import as_typed, profile_folder, update_rig_file, write_profile

__all__ = [
    "Camera",
    "Controller",
    "Counter",
    "Frame",
    "Photodiode",
    "Probe",
    "Pulser",
    "PulserLimits",
    "Rig",
    "RigConfig",
    "Sequence",
    "Source",
    "Steps",
    "Timing",
    "as_typed",
    "check_rig",
    "compile_batch",
    "load_rig",
    "main_reading",
    "profile_folder",
    "simulated_rig",
    "update_rig_file",
    "valid",
    "write_profile",
]

_HOMES = {
    "_signals": ("main_reading", "valid"),
    "detectors._camera": ("Camera", "Frame"),
    "checks._check": ("check_rig",),
    "rigfile._config": ("RigConfig",),
    "_instruments": ("Controller", "Counter", "Pulser", "Source"),
    "rigfile._load": ("load_rig", "simulated_rig"),
    "detectors._photodiode": ("Photodiode",),
    "_probe": ("Probe",),
    "_rig": ("Rig",),
    "_sequence": ("PulserLimits", "Sequence", "Steps", "Timing", "compile_batch"),
    "rigfile._writing": ("as_typed", "profile_folder", "update_rig_file", "write_profile"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
