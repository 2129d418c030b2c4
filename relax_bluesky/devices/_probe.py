"""Single points for calibration: pulsed ODMR, Rabi oscillations and plain brightness."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Device, Staged
from ophyd.status import StatusBase

from ..errors import InputError, InstrumentError
from ..physics import Batch, Shot
from ..quantities import parse_positive
from ._player import Program

if TYPE_CHECKING:
    from ._rig import Rig

_KEYS = {
    "transition": ("integer", ""),
    "frequency": ("number", "Hz"),
    "duration": ("number", "s"),
    "counts": ("integer", ""),
    "reference": ("integer", ""),
    "readouts": ("integer", ""),
    "brightness": ("number", ""),
}


@dataclass(frozen=True)
class Probe:
    """One microwave pulse before the readout, interleaved with the same shot without it.

    What is left out is the `transition`'s present setting; `duration` is then its pi time. With
    transition 0 there is no pulse, and the point measures brightness alone.

    >>> odmr_point, rabi_point = Probe(1, frequency="3.65GHz"), Probe(-1, duration="40ns")
    """

    transition: int = 0
    frequency: float | str | None = None
    duration: float | str | None = None
    power: float | str | None = None
    repetitions: int = 100_000


class Prober(Device):
    """`rig.probe`: set to a `Probe`, triggered and read. Until set, it reads brightness."""

    def __init__(self, rig: "Rig", *, name: str) -> None:
        super().__init__(name=name)
        self._rig = rig
        self._probe = Probe()
        self._reading: dict[str, Any] | None = None

    def _prepare(self, probe: Probe) -> Program:
        if not isinstance(probe, Probe):
            raise InputError(f"rig.probe is set to a Probe, not to {probe!r}")
        state, changes = probe.transition, dict[str, Any]()
        if state != 0 and state not in self._rig.transitions:
            self._rig.compile(Batch([Shot(0, state, 0.0)], 1))  # says what is wrong with it
        if state == 0 and (probe.frequency, probe.duration, probe.power) != (None, None, None):
            raise InputError("a Probe with a frequency, duration or power needs a transition")
        if probe.duration is not None:
            if parse_positive(probe.duration, "time", "duration", or_zero=True) == 0:
                state = 0
            changes["pi_time"] = probe.duration
        if probe.frequency is not None:
            changes["frequency"] = probe.frequency
        if probe.power is not None:
            changes["power"] = probe.power
        batch = Batch([Shot(0, state, 0.0), Shot(0, 0, 0.0)], probe.repetitions)
        return self._rig._prepare(batch, changes)

    def set(self, probe: Probe) -> StatusBase:
        program = self._prepare(probe)
        self._probe = probe
        return self._rig._load(program)

    def trigger(self) -> StatusBase:
        probe, program = self._probe, self._prepare(self._probe)
        self._reading = None

        def keep(counts: NDArray[np.int64]) -> None:
            batch = program.sequence.batch
            values = {
                "transition": int(probe.transition),
                "frequency": next((tone[0] for tone in program.tones.values()), 0.0),
                "duration": program.sequence.pi_times.get(batch.shots[0].read, 0.0),
                "counts": int(counts[0]),
                "reference": int(counts[1]),
                "readouts": batch.repetitions,
                "brightness": float(counts[1] if program.tones else counts.mean())
                / batch.repetitions,
            }
            now = time.time()
            self._reading = {
                f"{self.name}_{key}": {"value": values[key], "timestamp": now} for key in _KEYS
            }

        return self._rig._play(program, "probe_overhead", keep)

    def read(self) -> dict[str, Any]:
        if self._reading is None:
            raise InstrumentError("the probe has no counts: no trigger has run to its end")
        return {key: dict(reading) for key, reading in self._reading.items()}

    def describe(self) -> dict[str, Any]:
        return {
            f"{self.name}_{key}": {
                "source": f"rig:{self._rig.config.name}",
                "dtype": dtype,
                "dtype_numpy": "<i8" if dtype == "integer" else "<f8",
                "shape": [],
                "units": unit,
            }
            for key, (dtype, unit) in _KEYS.items()
        }

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [f"{self.name}_brightness"]}

    def read_configuration(self) -> dict[str, Any]:
        return self._rig.read_configuration()

    def describe_configuration(self) -> dict[str, Any]:
        return self._rig.describe_configuration()

    def stage(self) -> list[object]:
        self._rig.connect()
        self._staged = Staged.yes
        return [self]

    def unstage(self) -> list[object]:
        self._staged = Staged.no
        self._rig.pause()
        return [self]

    def stop(self, *, success: bool = False) -> None:
        self._rig.stop(success=success)

    def pause(self) -> None:
        self._rig.pause()
