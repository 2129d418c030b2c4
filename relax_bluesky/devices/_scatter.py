"""The errors of a batch's sums, from the scatter of its gates, in constant memory.

A fit takes differences between the shots of one delay, and finds the batch's brightness itself.
So only the noise of those differences counts, summed over the batch. That sum is the lowest
Fourier coefficient of the series of differences. The next few coefficients hold the same noise,
whatever its colour, but no signal: their mean square is the variance of the sum.

Noise that is slower than a cycle is missing from the differences, apart from one trace: a brighter
laser makes every difference larger. That part follows the shots' common level, and is taken out.
"""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InstrumentError
from ..physics import Array, Batch, Readings

LEAST_READOUTS = 12
"""A batch's most frequent shot must be read so often."""
_BINS = 64  # Fourier coefficients, each with two degrees of freedom
LONG_SERIES = 2 * _BINS + 1
"""A series of this length has all the coefficients that are used."""
_ENOUGH = 32  # readouts of a shot, or degrees of freedom of a delay, to stand on its own
_CHUNK = 4096  # entries of the series that are transformed at once


def check_readouts(batch: Batch) -> None:
    """Raise InputError if `batch` is too short to show its own scatter."""
    if (readouts := batch.readouts.max()) < LEAST_READOUTS:
        raise InputError(
            f"the errors come from the scatter within a batch, so a shot must be read at least "
            f"{LEAST_READOUTS} times, not {readouts}: raise the repetitions"
        )


class Scatter:
    """Sums `repetitions` cycles, whose gates belong to the shots `order`, which have `delays`.

    If there are few cycles, each is cut into pieces, so that the series is long enough.
    """

    def __init__(self, delays: list[float], order: NDArray[np.int64], repetitions: int) -> None:
        repeats = np.bincount(order)
        self._order, self._readouts = order, repeats * repetitions
        self._shots = np.flatnonzero(self._readouts >= min(_ENOUGH, self._readouts.max()))
        self._delays = np.array(delays)
        self._pieces = min(ceil(LONG_SERIES / repetitions), int(repeats[self._shots].min()))
        self._length = repetitions * self._pieces

        places = [np.flatnonzero(order == shot) for shot in self._shots]
        pieces = [piece for gates in places for piece in np.array_split(gates, self._pieces)]
        self._gates = np.concatenate(pieces)
        self._sizes = np.array([len(piece) for piece in pieces])
        # White noise of unit variance in each gate gives the coefficients these variances.
        self._white = repetitions * (1 / self._sizes).reshape(len(places), -1).sum(axis=1)

        highest = (self._length - 1) // 2
        count = min(_BINS, highest)
        # A lone shot has none to differ from, so its fastest changes stand for its noise.
        self._bins = np.arange(count) + (1 if len(places) > 1 else highest - count + 1)
        # What comes back in every cycle is no noise, but the NV's memory of the shot before.
        self._is_noise = (self._bins % repetitions > 0) | (repetitions == 1)
        self._spectrum = np.zeros((count, len(places)), dtype=complex)
        self._sums = np.zeros(len(order))
        self._unfinished, self._entries = np.empty(0), 0

    def add(self, values: Array) -> None:
        """Take the `values` of the next gates. They need not fill whole cycles."""
        values = np.concatenate([self._unfinished, values])
        whole = len(values) - len(values) % len(self._order)
        cycles = values[:whole].reshape(-1, len(self._order))
        self._unfinished = values[whole:].copy()
        for first in range(0, len(cycles), _CHUNK):
            self._add_cycles(cycles[first : first + _CHUNK])

    def _add_cycles(self, cycles: Array) -> None:
        self._sums += cycles.sum(axis=0)
        starts = np.cumsum(self._sizes) - self._sizes
        means = np.add.reduceat(cycles[:, self._gates], starts, axis=1) / self._sizes
        series = means.reshape(len(cycles), -1, self._pieces).mT.reshape(-1, len(self._shots))
        angles = -2 * np.pi * (self._entries + np.arange(len(series))) / self._length
        waves = np.tile(np.exp(1j * angles), (len(self._bins), 1))
        waves[0] = np.exp(1j * angles * self._bins[0])
        self._spectrum += waves.cumprod(axis=0) @ series
        self._entries += len(series)

    def sums(self) -> Array:
        """The sum of each shot's gates."""
        return np.bincount(self._order, self._sums)

    def errors(self) -> Array:
        """The standard deviation of each sum, less what the shots of one delay have in common."""
        delays = self._delays[self._shots]
        groups = {delay: delays == delay for delay in set(delays.tolist())}
        own = {
            delay: self._squares(members) for delay, members in groups.items() if members.sum() > 1
        }
        pooled = np.sum(list(own.values()), axis=0) if own else None
        if pooled is None or len(own) < len(groups):
            pooled = self._squares(np.ones(len(delays), dtype=bool))
        variances = np.empty(len(self._delays))
        for shot, delay in enumerate(self._delays.tolist()):
            squares, freedom = own[delay] if delay in own and own[delay][1] >= _ENOUGH else pooled
            # Two degrees fewer, so that a deviation over its error has unit variance.
            variances[shot] = squares / (freedom - 2)
        return np.sqrt(variances * self._readouts)

    def _squares(self, members: NDArray[np.bool_]) -> Array:
        """The squared noise of one gate times its degrees of freedom, and those degrees."""
        spectrum, weights = self._spectrum[self._is_noise][:, members], 1 / self._white[members]
        parts = np.sqrt(2) * np.vstack([spectrum.real, spectrum.imag])
        if len(weights) == 1:
            return np.array([(parts**2 @ weights).sum(), len(parts)])
        common = parts @ weights / weights.sum()
        differences = parts - common[:, None]
        zeros = np.zeros(len(spectrum))
        # A steady change of the contrast, whose mean the fit finds itself.
        ramp = np.concatenate(
            [zeros, 1 / np.tan(np.pi * self._bins / self._length)[self._is_noise]]
        )
        # What fast hum leaves at the batch's ends is in the sums too, so it is fitted but stays.
        ends = np.concatenate([zeros + 1, zeros])
        causes = np.column_stack([common / (np.abs(common).max() or 1), ramp, ends])
        sizes = np.linalg.lstsq(causes, differences, rcond=None)[0]
        noise = differences - causes[:, :2] @ sizes[:2]
        return np.array([(noise**2 @ weights).sum(), (len(parts) - 2) * (len(weights) - 1)])

    def readings(self, scale: float = 1.0) -> Readings:
        """The sums with their errors, both times `scale`."""
        sums, errors = self.sums(), self.errors()
        if (errors <= 1e-13 * np.abs(sums)).any():
            raise InstrumentError(
                "every gate gave the same value, so there is no scatter to take errors from; "
                "check the detector's cable and its power, or choose a smaller input range"
            )
        return Readings(scale * sums, scale * errors)
