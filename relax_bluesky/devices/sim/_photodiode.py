"""A simulated photodiode, with a noisy laser.

A long batch is not drawn gate by gate. Its cycles are merged into some hundred, each the mean of
many, with the noise that such a mean has.
"""

from collections.abc import Iterator

import numpy as np

from .._sequence import Sequence
from ..detectors._detector import Tally
from ..detectors._photodiode import GateTally, Photodiode
from ..detectors._scatter import LONG_SERIES
from ._nv import GATE, Stretches
from ._propagation import Array
from ._settings import PhotodiodeTruth
from ._twins import Twin

_HARMONICS = 64  # of the cycle: laser noise that is faster differs at random from gate to gate
_SLOW = np.geomspace(1e-4, 1e4, 65)  # Hz: the lines that make the laser's slow noise
_LINES_PER_DECADE = 8


class SimulatedPhotodiode(Twin, Photodiode):
    _merged = 1.0  # how many cycles each one that is handed over stands for
    _cycles_played = _cycles_drawn = _gates_played = 0
    _is_one_shot = False

    @property
    def _truth(self) -> PhotodiodeTruth:
        return self.bench.settings.photodiode or PhotodiodeTruth()

    @property
    def signal_range(self) -> tuple[float, float]:
        return (-self._truth.range, self._truth.range)

    def open(self) -> str:
        return "simulated photodiode"

    def off(self) -> None:
        self.bench.detectors.clear()

    def _rig_tally(self, sequence: Sequence) -> Tally:
        cycles = min(sequence.batch.repetitions, LONG_SERIES)
        self._merged = sequence.batch.repetitions / cycles
        self._cycles_played = self._cycles_drawn = 0
        self._is_one_shot = len(sequence.batch.shots) == 1
        return GateTally(self, sequence, cycles)

    def begin(self, gates: int, repetitions: int, width: int) -> None:
        self._width, self._gates_played, self._waiting = width, 0, list[Array]()
        self.bench.detectors[:] = [self._detect]

    def new_gates(self) -> Iterator[Array]:
        while self._waiting:
            yield self._waiting.pop(0)

    def gates_seen(self) -> int:
        super().gates_seen()
        return self._gates_played

    def _detect(self, photons: Array, repetitions: int) -> None:
        self._gates_played += len(photons) * repetitions
        self._cycles_played += repetitions
        cycles = int(self._cycles_played / self._merged + 1e-6) - self._cycles_drawn
        self._cycles_drawn += cycles
        if not cycles:
            return
        truth, random = self._truth, self.bench.noise()
        volts = truth.gain * photons / self._width
        scatter = np.sqrt(truth.gain**2 * photons / self._width**2 + truth.noise**2)
        laser = 1 + truth.laser_noise * self._laser_noise(self.bench.cycle, cycles, random)
        noise = scatter / np.sqrt(self._merged) * random.normal(size=laser.shape)
        signal = truth.offset + volts * laser + noise
        # A single gate strays further than these means do.
        furthest = np.sqrt(2 * np.log(len(photons) * repetitions)) * scatter
        clipped = np.abs(signal) + furthest * (self._merged > 1) >= truth.range
        self._waiting.append(np.where(clipped, np.copysign(truth.range, signal), signal).ravel())

    def _laser_noise(self, cycle: Stretches, cycles: int, random: np.random.Generator) -> Array:
        """1/f noise with unit variance in each decade, as [merged cycle, gate]."""
        ends = np.cumsum(cycle.nanoseconds)
        gate = cycle.on & GATE > 0
        phases = ends[gate & ~np.roll(gate, -1)] / ends[-1]
        period = ends[-1] / 1e9

        # What is slower than a cycle belongs to the lab's time, and goes on between batches.
        span = self._merged * period
        times = self.bench.clock.now() - span * (np.arange(cycles)[::-1, None] + 0.5)
        starts = np.random.default_rng([self.bench.settings.seed, 2]).random(len(_SLOW))
        sizes = np.sqrt(2 / _LINES_PER_DECADE) * np.sinc(_SLOW * span) * (_SLOW * period < 0.5)
        slow = np.cos(2 * np.pi * (_SLOW * times + starts)) @ sizes
        if self._is_one_shot:  # whose error comes from neighbouring cycles, far closer than these
            slow[:] = slow.mean()

        # Of the rest, a mean of cycles keeps a narrow band around each harmonic.
        harmonics = np.arange(1, _HARMONICS + 1)[:, None]
        angles = 2 * np.pi * harmonics * phases
        waves = np.vstack([np.cos(angles), np.sin(angles)])
        waves /= np.sqrt(np.log(10) * np.vstack([harmonics, harmonics]))
        fast = random.normal(size=(cycles, len(waves))) @ waves
        decades = max(np.log10(ends[-1] / (2 * self._width * _HARMONICS)), 0)
        fast += np.sqrt(decades) * random.normal(size=fast.shape)
        return slow[:, None] + fast / np.sqrt(self._merged)
