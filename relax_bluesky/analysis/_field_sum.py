"""A map's frames, summed over the field, so that they show its brightness and contrast."""

import numpy as np
from numpy.typing import NDArray

from ..physics import Array

#: The brightest pixels may saturate in some frames and not in others, and would disturb a sum.
_BRIGHTEST = 0.99


class FieldSum:
    """The first batch decides which pixels are summed."""

    def __init__(self) -> None:
        self._field: NDArray[np.bool_] | None = None

    def of(self, frames: Array) -> tuple[Array, int]:
        """The sum of each of one batch's `frames`, and the number of pixels in it."""
        if self._field is None:
            light = np.nan_to_num(frames.max(axis=0), nan=np.inf)
            self._field = light <= np.quantile(light, _BRIGHTEST, method="lower")
        pixels = self._field & np.isfinite(frames).all(axis=0)
        sums = np.array([frame[pixels].sum(dtype=float) for frame in frames])
        return np.maximum(sums, 0.0), int(pixels.sum())
