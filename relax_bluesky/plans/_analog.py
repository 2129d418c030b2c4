"""What calibration does differently for a detector that gives readings with errors.

A photodiode's sign and offset are unknown. The effect of a pulse needs neither, since it is a
difference from the reference. Where the light itself counts, a gate in the dark gives both.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..devices import Probe
from ..inference.calibration import Scan
from ..physics import Array

#: A point's errors leave out the laser's slow noise. It changes the light by about this much.
LASER_NOISE = 0.01
_SETTLING, _GATE, _SECONDS = 10e-6, 2e-6, 0.1  # of the probes that find the levels


def detector_of(rig: Any) -> str:
    """What `rig` reads the light with: "counter", "photodiode" or "camera"."""
    detector = getattr(rig, "detector", None)
    return detector if isinstance(detector, str) else "counter"


class Levels(NamedTuple):
    """A readout in the `dark` and one that is `lit`, and the `error` of their difference."""

    dark: float
    lit: float
    error: float

    @property
    def polarity(self) -> float:
        """-1 if the signal falls as the light rises."""
        return -1.0 if self.lit < self.dark else 1.0

    @property
    def problem(self) -> str | None:
        if abs(self.lit - self.dark) > 8 * self.error:
            return None
        return (
            "the signal is the same with the laser on and off; check the laser, the focus and "
            "the detector's cable"
        )

    def light(self, signal: Any) -> Any:
        """The part of a readout's `signal` that is light, as a positive number."""
        return self.polarity * (signal - self.dark)


def settled_after(lag: float) -> float:
    """How long after the laser's line the signal is surely steady, if `lag` is roughly right."""
    return _SETTLING + 2 * lag


def level_probes(lag: float) -> tuple[Probe, Probe]:
    """One with its gate in the middle of the dark time, and one in the middle of the light."""
    half = settled_after(lag)
    times = {"laser": 2 * half, "deshelving": 2 * half, "gate": _GATE, "microwave_lag": 0.0}
    repetitions = max(round(_SECONDS / (8 * half)), 100)
    dark, lit = (times | {"laser_lag": lag + start} for start in (3 * half, half))
    return Probe(repetitions=repetitions, timing=dark), Probe(repetitions=repetitions, timing=lit)


def pulse_scan(x: Sequence[float], changes: Array, errors: Array, unit: str) -> Scan:
    """The scan of the `changes` that a pulse made, signed so that it dims the light."""
    dimming = -np.sign((changes**3).sum() or -1.0) * changes
    errors = np.hypot(errors, LASER_NOISE * np.abs(changes).max())
    return replace(Scan.of(x, dimming, errors), label=f"change in the light ({unit})")


def light_scan(x: Sequence[float], light: Array, errors: Array, unit: str) -> Scan:
    """The scan of the `light` itself."""
    errors = np.hypot(errors, LASER_NOISE * np.abs(light).max())
    return replace(Scan.of(x, light, errors), label=f"light ({unit})")
