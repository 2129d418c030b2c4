"""The errors of a batch's sums, from the scatter of its gates, in constant memory.

A fit takes differences between the shots of one delay, and finds the batch's brightness itself.
So only the noise of those differences counts, as far as it survives in the sums.
"""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InstrumentError
from ..physics import Array, Batch, Readings
from ._hum import surviving_hum
from ._noise import FewCycles, ManyCycles
from ._sequence import Sequence

LEAST_READOUTS = 12
"""A batch's most frequent shot must be read so often."""
_MANY_CYCLES = 48
#: A smaller shift, in variances, may be noise that looks like hum and has been counted already.
_BEYOND_SCATTER = 4
_ENOUGH = 16  # degrees of freedom, for a delay to have a noise of its own


def check_readouts(batch: Batch) -> None:
    """Raise InputError if `batch` is too short to show its own scatter."""
    if (readouts := batch.readouts.max()) < LEAST_READOUTS:
        raise InputError(
            f"the errors come from the scatter within a batch, so a shot must be read at least "
            f"{LEAST_READOUTS} times, not {readouts}: raise the repetitions"
        )


class Scatter:
    """Sums the gates of so many `repetitions` of a `sequence`."""

    def __init__(self, sequence: Sequence, repetitions: int) -> None:
        self._sequence, self._repetitions, order = sequence, repetitions, sequence.order
        many = repetitions >= _MANY_CYCLES
        self._cycles = ManyCycles(order, repetitions) if many else FewCycles(order)
        self._sums, self._unfinished = np.zeros(len(order)), np.empty(0)

    def add(self, values: Array) -> None:
        """Take the `values` of the next gates. They need not fill whole cycles."""
        values = np.concatenate([self._unfinished, values])
        whole = len(values) - len(values) % len(self._sums)
        cycles = values[:whole].reshape(-1, len(self._sums))
        self._unfinished = values[whole:].copy()
        self._sums += cycles.sum(axis=0)
        self._cycles.add(cycles)

    def sums(self) -> Array:
        """The sum of each shot's gates."""
        return np.bincount(self._sequence.order, self._sums)

    def errors(self) -> Array:
        """The standard deviation of each sum, less what the shots of one delay have in common."""
        sequence, repeats = self._sequence, np.bincount(self._sequence.order)
        delays = np.array([shot.delay for shot in sequence.batch.shots])
        readouts = repeats * self._repetitions
        hum = surviving_hum(sequence, self._sums / self._repetitions)
        shifts = np.bincount(sequence.order, hum) / repeats
        of_all = self._cycles.noise(np.ones(len(delays), dtype=bool))
        variances = np.empty(len(delays))  # of one gate
        for delay in np.unique(delays):
            shots = delays == delay
            own = self._cycles.noise(shots) if shots.sum() > 1 else of_all
            variance, freedom = own if own.freedom >= _ENOUGH else of_all
            variance *= freedom / (freedom - 2)  # so that a miss over its error has unit variance
            hidden = _as_variance(shifts[shots], readouts[shots])
            variances[shots] = hidden if hidden > _BEYOND_SCATTER * variance else variance
        return np.sqrt(variances * readouts)

    def readings(self, scale: float = 1.0) -> Readings:
        """The sums with their errors, both times `scale`."""
        sums, errors = self.sums(), self.errors()
        if (errors <= 1e-13 * np.abs(sums)).any():
            raise InstrumentError(
                "every gate gave the same value, so there is no scatter to take errors from; "
                "check the detector's cable and its power, or choose a smaller input range"
            )
        return Readings(scale * sums, scale * errors)


def _as_variance(shifts: Array, readouts: NDArray[np.int64]) -> float:
    """The variance of a gate that would scatter means of so many `readouts` by these `shifts`."""
    differences = shifts - np.average(shifts, weights=readouts)
    return float(readouts @ differences**2) / max(len(shifts) - 1, 1)
