"""The noise of differences between shots, summed over a batch, whatever its colour.

Noise that is slower than a cycle is missing from the differences, apart from one trace: a brighter
laser makes every difference larger. That part follows the shots' common level, and is taken out.
A lone shot has none to differ from, so its fastest changes stand for its noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..physics import Array

_BINS = 64  # Fourier coefficients, each with two degrees of freedom
LONG_SERIES = 2 * _BINS + 1
"""So many cycles give all the coefficients that are used."""
_CHUNK = 4096  # cycles that are transformed at once


class Noise(NamedTuple):
    """The `variance` that white noise in each gate would need to spoil the sums as much."""

    variance: float
    freedom: float


class ManyCycles:
    """Follows each shot's mean through so many `repetitions` of a cycle with this `order`.

    A sum is the lowest Fourier coefficient of that series. The next few coefficients hold the
    same noise, but no signal: their mean square is the variance of the sum.
    """

    def __init__(self, order: NDArray[np.int64], repetitions: int) -> None:
        self._by_shot, self._repeats = np.argsort(order), np.bincount(order)
        self._repetitions, self._cycles = repetitions, 0
        highest = (repetitions - 1) // 2
        count = min(_BINS, highest)
        self._bins = np.arange(count) + (1 if len(self._repeats) > 1 else highest - count + 1)
        self._spectrum = np.zeros((count, len(self._repeats)), dtype=complex)

    def add(self, cycles: Array) -> None:
        """Take the next `cycles`, as [cycle, gate]."""
        starts = np.cumsum(self._repeats) - self._repeats
        for first in range(0, len(cycles), _CHUNK):
            gates = cycles[first : first + _CHUNK, self._by_shot]
            means = np.add.reduceat(gates, starts, axis=1) / self._repeats
            angles = -2 * np.pi * (self._cycles + np.arange(len(means))) / self._repetitions
            waves = np.tile(np.exp(1j * angles), (len(self._bins), 1))
            waves[0] = np.exp(1j * angles * self._bins[0])
            self._spectrum += waves.cumprod(axis=0) @ means
            self._cycles += len(means)

    def noise(self, shots: NDArray[np.bool_]) -> Noise:
        """The noise of the differences between these `shots`."""
        spectrum, weights = self._spectrum[:, shots], self._repeats[shots] / self._repetitions
        parts = np.sqrt(2) * np.vstack([spectrum.real, spectrum.imag])
        if len(weights) == 1:
            return Noise(np.mean(parts**2 @ weights), len(parts))
        common = parts @ weights / weights.sum()
        differences = parts - common[:, None]
        zeros = np.zeros(len(spectrum))
        # A steady change of the contrast, whose mean the fit finds itself.
        ramp = np.concatenate([zeros, 1 / np.tan(np.pi * self._bins / self._repetitions)])
        # What fast hum leaves at the batch's ends is in the sums too, so it is fitted but stays.
        ends = np.concatenate([zeros + 1, zeros])
        causes = np.column_stack([common / (np.abs(common).max() or 1), ramp, ends])
        sizes = np.linalg.lstsq(causes, differences, rcond=None)[0]
        rest = differences - causes[:, :2] @ sizes[:2]
        freedom = (len(parts) - 2) * (len(weights) - 1)
        return Noise((rest**2 @ weights).sum() / freedom, freedom)


class FewCycles:
    """Keeps every gate of a few cycles with this `order`, whose scatter alone would say too little.

    A difference picks up the noise at the cycle's harmonics, each as strongly as the order says.
    The spectrum of the gates between the harmonics tells how much noise there is.
    """

    def __init__(self, order: NDArray[np.int64]) -> None:
        self._order, self._cycles = order, np.empty((0, len(order)))

    def add(self, cycles: Array) -> None:
        """Take the next `cycles`, as [cycle, gate]."""
        if len(cycles):
            self._cycles = np.vstack([self._cycles, cycles])

    def noise(self, shots: NDArray[np.bool_]) -> Noise:
        """The noise of the differences between these `shots`."""
        gates = shots[self._order]
        is_shot = self._order[gates] == np.flatnonzero(shots)[:, None]
        series = _without_signal(self._cycles[:, gates], is_shot)
        power = np.abs(np.fft.rfft(series.ravel())) ** 2 / series.size
        bins = np.arange(len(power))
        # What comes back in every cycle is no noise, but the NV's memory of the shot before.
        is_noise = (bins % len(series) > 0) if len(series) > 1 else (bins > 0)

        # Each bin stands for the mean from half to twice its frequency, which suits any slope.
        lowest, beyond = (bins + 1) // 2, np.minimum(2 * bins + 1, len(bins))

        def window_sums(values: Array) -> Array:
            running = np.append(0, np.cumsum(values))
            return running[beyond] - running[lowest]

        counts = np.maximum(window_sums(is_noise), 1)
        smooth = window_sums(power * is_noise) / counts
        pickup = _pickup(is_shot, len(series))
        variance = float(pickup @ smooth)

        changes = np.bincount(lowest, pickup / counts, len(bins) + 1)
        changes -= np.bincount(beyond, pickup / counts, len(bins) + 1)
        shares = np.cumsum(changes)[:-1] * is_noise * smooth  # of each bin in the variance
        freedom = 2 * shares.sum() ** 2 / (shares @ shares) if shares.any() else series.size
        return Noise(variance, max(freedom, 4))


def _without_signal(cycles: Array, is_shot: NDArray[np.bool_]) -> Array:
    """The `cycles` less each shot's mean, and less the part of it that follows the laser."""
    shares = is_shot / is_shot.sum(axis=1, keepdims=True)
    cycles = cycles - cycles.mean(axis=0) @ shares.T @ is_shot
    common = cycles.mean(axis=1)
    if len(cycles) < 3 or not common.any():
        return cycles
    slopes = common @ cycles @ shares.T / (common @ common)
    return cycles - np.outer(common, (slopes - 1) @ is_shot)


def _pickup(is_shot: NDArray[np.bool_], cycles: int) -> Array:
    """How much of the differences' noise comes from each bin of the spectrum of all `cycles`."""
    length = is_shot.shape[1]
    pickup = np.zeros(cycles * length // 2 + 1)
    if len(is_shot) == 1:
        pickup[-1] = 1
        return pickup
    strengths = (np.abs(np.fft.fft(is_shot)) ** 2 / is_shot.sum(axis=1, keepdims=True)).sum(axis=0)
    harmonics = np.arange(1, length)
    np.add.at(pickup, cycles * np.minimum(harmonics, length - harmonics), strengths[1:])
    return pickup / pickup.sum()
