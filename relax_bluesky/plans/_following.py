"""Where the resonances will be at the next point of a sweep."""

from collections.abc import Sequence

import numpy as np

from ..physics import GYROMAGNETIC_RATIO, ZERO_FIELD_SPLITTING
from ..quantities import unit_factor


class Resonance:
    """One transition's frequency against the positions of axes with these `units`.

    It starts from `frequency` at the positions `start` (None where unknown), and takes any field
    to lie along the NV axis, until measured points say otherwise.

    >>> plus = Resonance(1, ["mT"], [28.0], 3.6547e9)
    >>> round(plus.predict([30.0])[0] / 1e9, 3)
    3.711
    >>> plus.found([30.0], 3.70e9), plus.found([32.0], 3.74e9)
    (None, None)
    >>> round(plus.predict([34.0])[0] / 1e9, 4)
    3.78
    """

    def __init__(
        self, state: int, units: Sequence[str], start: Sequence[float | None], frequency: float
    ) -> None:
        tesla = np.array([unit_factor(unit, "field") or 0.0 for unit in units])
        # With several coils nothing says which lies along the axis.
        self._slope = state * GYROMAGNETIC_RATIO * tesla * (np.count_nonzero(tesla) == 1)
        self._start, self._frequency = start, frequency
        self._places: list[Sequence[float]] = []
        self._frequencies: list[float] = []

    def found(self, place: Sequence[float], frequency: float) -> None:
        self._places.append(place)
        self._frequencies.append(frequency)

    def predict(self, place: Sequence[float]) -> list[float]:
        """The likeliest frequency at `place`, and then others worth a look."""
        if self._places:
            steps, frequencies = np.subtract(place, self._places), np.array(self._frequencies)
        else:
            start = [p if s is None else s for p, s in zip(place, self._start, strict=True)]
            steps, frequencies = np.subtract(place, [start]), np.array([self._frequency])
        sizes = np.abs(steps).max(axis=0)
        sizes[sizes == 0] = 1.0
        nearest, *near = np.linalg.norm(steps / sizes, axis=1).argsort(kind="stable")
        near = near[: 2 * len(place) - 1]
        spans = steps[nearest] - steps[near]
        excess = frequencies[near] - frequencies[nearest] - spans @ self._slope
        slope = self._slope + np.linalg.lstsq(spans / sizes, excess)[0] / sizes
        frequency, shift = frequencies[nearest], steps[nearest] @ slope
        guesses = [frequency + shift]
        if self._slope.any() and not near:  # the rig was tuned elsewhere, or the coil is reversed
            guesses += [ZERO_FIELD_SPLITTING + self._slope @ place, frequency - shift]
        return [abs(float(guess)) for guess in guesses]
