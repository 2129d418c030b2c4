"""Simulated instruments, with the interface of the real ones."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
