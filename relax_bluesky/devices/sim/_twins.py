"""Simulated instruments and positioners, with the interface of the real ones."""

import time
from math import log10
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import SoftPositioner
from ophyd.utils import LimitError

from ...core.errors import InputError
from ...core.quantities import parse_position, unit_factor
from .._instruments import Counter, Pulser, Source
from .._sequence import Steps
from ._bench import Bench
from ._nv import Array


class Twin:
    """An instrument that stands on a simulated bench, under its key in the rig file."""

    bench: Bench
    key: str

    def stand_on(self, bench: Bench, key: str) -> None:
        self.bench, self.key = bench, key

    def lock_name(self) -> str:
        return ""  # nobody else can want it


class SimulatedPulser(Twin, Pulser):
    _ends = 0.0

    def open(self) -> str:
        return "simulated pulser"

    def off(self) -> None:
        self._ends, self.bench.levels = 0.0, self.idle

    def load(self, steps: Steps, repetitions: int) -> None:
        self._loaded = (steps, repetitions)

    def start(self) -> None:
        self.bench.levels = None
        self._ends = time.monotonic() + self.bench.play(*self._loaded)

    def finished(self) -> bool:
        if time.monotonic() < self._ends:
            return False
        self.off()
        return True


class SimulatedCounter(Twin, Counter):
    def open(self) -> str:
        return "simulated counter"

    def off(self) -> None:
        self.bench.detectors.clear()

    def arm(self, gates: int, repetitions: int, width: int) -> None:
        self._seen, self._counts = 0, np.zeros(gates, dtype=np.int64)
        self.bench.detectors[:] = [self._detect]

    def _detect(self, photons: Array, repetitions: int) -> None:
        self._seen += len(photons) * repetitions
        self._counts = self.bench.noise().poisson(photons * repetitions)

    def gates_seen(self) -> int:
        return self._seen

    def counts(self) -> NDArray[np.int64]:
        return self._counts


class SimulatedSource(Twin, Source):
    def open(self) -> str:
        return "simulated source"

    def off(self) -> None:
        self.bench.tones.pop(self.key, None)

    def _emit(self, frequency: float, power: float) -> None:
        self.bench.tones[self.key] = (frequency, power)


def mirrored(driver: Any, twin: Pulser | Source) -> Any:
    """A subclass of the real `driver` that repeats each call on `twin`, for the NV to feel."""

    class Mirrored(driver):
        def off(self) -> None:
            super().off()
            twin.off()

    if isinstance(twin, Source):

        class MirroredSource(Mirrored):
            def _emit(self, frequency: float, power: float) -> None:
                super()._emit(frequency, power)
                twin.emit(frequency, power)

        return MirroredSource

    class MirroredPulser(Mirrored):
        def load(self, steps: Steps, repetitions: int) -> None:
            super().load(steps, repetitions)
            twin.load(steps, repetitions)

        def start(self) -> None:
            super().start()
            twin.start()

        def finished(self) -> bool:
            return super().finished() and twin.finished()

    return MirroredPulser


# The kind of quantity, its SI unit, the step shown, the travel, the speed, the seconds to settle.
_MAGNET = ("field", "T", 1e-6, 0.3, 1e-3, 2.0)
_STAGE = ("length", "m", 1e-9, 50e-6, 100e-6, 0.02)


class OutOfRange(InputError, LimitError):
    """A position is beyond the positioner's limits."""


class SimulatedPositioner(SoftPositioner):
    """Moves one `axis` of the `bench`, the field or the stage, which takes time on its clock.

    A position is a number in `unit`, or text with any unit of that kind. `name` is ophyd's.
    """

    def __init__(self, bench: Bench, axis: str, *, name: str, unit: str) -> None:
        kind, si, resolution, travel, self._speed, self._settling = (
            _MAGNET if axis == "magnet" else _STAGE
        )
        factor = unit_factor(unit or si, kind)
        if factor is None:
            raise InputError(f"positioners.{axis}.unit: {unit!r} is not a unit of {kind}")
        self._bench, self._axis, self._factor = bench, axis, factor
        limits = (-travel / factor, travel / factor)
        super().__init__(
            name=name, egu=unit or si, limits=limits, source="simulated", kind="hinted"
        )
        self._precision = max(round(log10(factor / resolution)), 0)
        self._set_position(bench.positions[axis] / factor)

    def describe(self) -> dict[str, Any]:
        data_key = super().describe()[self.name]
        return {self.name: {**data_key, "dtype_numpy": "<f8", "precision": self._precision}}

    def check_value(self, pos: float | str) -> None:
        low, high = self.limits
        if not low <= parse_position(pos, self.name, self.egu) <= high:
            raise OutOfRange(f"{self.name} reaches from {low:g} to {high:g} {self.egu}, not {pos}")

    def move(self, position: float | str, *args: Any, **kwargs: Any) -> Any:
        return super().move(parse_position(position, self.name, self.egu), *args, **kwargs)

    def put_back(self, position: float) -> None:
        """Stand at `position` at once, as if it had been left there."""
        self.check_value(position)
        self._bench.positions[self._axis] = position * self._factor
        self._set_position(float(position))

    def _setup_move(self, position: float, status: Any) -> None:
        target = position * self._factor
        distance = abs(target - self._bench.positions[self._axis])
        self._bench.clock.advance(distance / self._speed + self._settling)
        self._bench.positions[self._axis] = target
        super()._setup_move(float(position), status)
