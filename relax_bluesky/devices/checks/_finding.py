"""What the checks of a rig share: a finding, and playing shots for a bounded time."""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ...physics import LEAST_READOUTS, Array, Batch, Readings, Shot
from .._rig import Rig
from .._sequence import PLAIN, Timing
from ..detectors._detector import Gathered

TOO_FEW = "too few photons to tell"
_LEAST_CONTRAST, _LEAST_OF_AN_ENSEMBLE = 0.005, 0.0005
_DARK_READOUTS = 20_000
_SURE = 3.0  # standard deviations


class Finding(NamedTuple):
    """The `name` of what was checked, whether it looks `ok`, and the `detail` that was seen."""

    name: str
    ok: bool
    detail: str

    @property
    def sure(self) -> bool:
        """False if it is `ok` only because there were too few photons to show a problem."""
        return TOO_FEW not in self.detail


class Fraction(NamedTuple):
    value: float
    error: float

    def __str__(self) -> str:
        return f"{100 * self.value:.1f} +/- {100 * self.error:.1f} %"

    def surely_above(self, limit: float) -> bool:
        return self.value - _SURE * self.error > limit

    def probably_below(self, limit: float) -> bool:
        return self.value + 2 * self.error < limit

    def size(self) -> "Fraction":
        return Fraction(abs(self.value), self.error)


def ratio(
    counts: Array, above: list[float], below: list[float], variances: Array | None = None
) -> Fraction:
    """The ratio of two sums of `counts`, with the weights `above` and `below` the line."""
    variances = np.maximum(counts, 1) if variances is None else variances
    divisor = max(float(counts @ below), sqrt(variances @ np.square(below)))
    value = float(counts @ above) / divisor
    slopes = (np.array(above) - value * np.array(below)) / divisor
    return Fraction(value, sqrt(variances @ slopes**2))


def cycle_time(rig: Rig, shots: list[Shot]) -> float:
    """The seconds that `rig` takes to play these `shots` once."""
    return rig.compile(Batch(shots, 1)).period / 1e9


def play_for(rig: Rig, shots: list[Shot], wanted: float, seconds: float) -> tuple[Array, int]:
    """The counts of `wanted` repetitions, or of as many as take `seconds`, and about how many.

    A photodiode's light is given as the photon counts that would be as noisy.
    """
    repetitions = ceil(min(wanted, seconds / cycle_time(rig, shots)))
    if not rig.recording.has_errors:
        rig.set(Batch(shots, repetitions)).wait()
        rig.trigger().wait()
        return np.array(rig.counts.get(), dtype=float), repetitions
    repetitions = max(repetitions, LEAST_READOUTS)
    dark, _ = analog_level(rig, Batch([PLAIN], _DARK_READOUTS), lit=False)
    levels, readouts = analog_level(rig, Batch(shots, repetitions))
    light = (np.asarray(levels) - dark[0]) * readouts
    variance = np.square(np.asarray(levels.errors) * readouts).sum()
    return np.maximum(light * light.sum() / variance, 0), repetitions


def analog_level(
    rig: Rig, batch: Batch, timing: Timing | None = None, *, lit: bool = True
) -> tuple[Readings, Array]:
    """An ensemble's mean signal in each shot of `batch`, `lit` or dark, and its readouts."""
    sequencer, results = rig._rig_sequencer, list[Gathered]()
    program = sequencer.compile(batch, timing=timing, lit=lit)
    sequencer.play(program, results.append, brief=True).wait()
    sums, readouts = results[0].sums, program.sequence.batch.readouts
    return Readings(np.asarray(sums) / readouts, np.asarray(sums.errors) / readouts), readouts


def contrast_finding(line: str, contrast: float, error: float, *, ensemble: bool) -> Finding:
    """Whether a pi pulse on this `line` dims a single NV, or an `ensemble`, as it should."""
    digits, least = (2, _LEAST_OF_AN_ENSEMBLE) if ensemble else (1, _LEAST_CONTRAST)
    name, seen = f"{line} contrast", f"{100 * contrast:.{digits}f} +/- {100 * error:.{digits}f} %"
    if contrast > max(4 * error, least):
        return Finding(name, True, seen)
    if contrast < -4 * error:
        causes = "the switch's polarity, and that the counter samples as the gate shuts"
        return Finding(name, False, f"the pulse brightens ({seen}); check {causes}")
    causes = f"transitions.{line} (run calibrate), the switch's channel, the amplifier and the lags"
    return Finding(name, False, f"no contrast ({seen}); check {causes}")
