"""Judges from a camera's frames how much of the spin a laser pulse leaves.

A pulse of length L leaves a share q of the spin, and shows a spin signal D(L). A pulse of 2L shows
(1 + q) D(L) without microwaves, and up to (1 + 2q) D(L) after a pi pulse. So

    bound = D(2L) / D(L) - 1

is at least q. D is the difference of two kinds of frame. Each batch measures it several times, and
its error comes from their scatter, which includes the laser's flicker.
"""

from typing import Any

import numpy as np
from scipy import special

from ..map_documents import Frame
from ..physics import Array

_TILES = (6, 8)
_FALSE_ALARMS = 1e-4  # of each comparison that can refuse a run or flag a tile
_MISSES = 0.02  # of a comparison that passes a pulse which is just too short
_LIT = 0.1  # of the brightest tile


class Exposures:
    """The sums of the batches at one length of pulse, in which a frame has `repeats` shots."""

    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self.pairs = 0
        self.freedom = 0  # the degrees of freedom of `_squares`
        self._difference: Any = 0.0  # of each pixel; NaN if it has ever saturated
        self._light: Any = 0.0
        self._squares: Any = 0.0  # of each tile and of the field, about each batch's own mean
        self._powers: list[float] = []

    def add(self, frames: Frame, repetitions: int) -> None:
        """Take in `frames` of the kinds A B B A A B ..., each the sum of `repetitions`."""
        signs = np.resize([1, -1], len(frames) // 2)[:, np.newaxis, np.newaxis]
        differences = signs * (frames[0::2] - frames[1::2])
        total, light = differences.sum(axis=0, dtype=float), frames.sum(axis=0, dtype=float)
        sums = np.array([_sums(each, np.isfinite(total)) for each in differences])
        self._squares = self._squares + ((sums - sums.mean(axis=0)) ** 2).sum(axis=0) / repetitions
        self._difference, self._light = self._difference + total, self._light + light
        self._powers.append(float(np.nansum(light)) / repetitions)
        self.pairs += len(differences) * repetitions
        self.freedom += len(differences) - 1

    @property
    def unsaturated(self) -> Any:
        return np.isfinite(self._difference)

    def light(self, pixels: Any) -> Array:
        """The photoelectrons of one frame in these `pixels`, as `_sums` lists them."""
        return _sums(self._light, pixels) / (2 * self.pairs)

    def signal(self, pixels: Any) -> tuple[Array, Array]:
        """The spin signal of one shot in these `pixels`, and its relative variance."""
        difference = _sums(self._difference, pixels) / self.pairs
        variance = self._squares / self.freedom / self.pairs
        drift = np.var(self._powers, ddof=1) / np.mean(self._powers) ** 2 / len(self._powers)
        return difference / self.repeats, variance / difference**2 + drift


def tiles_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """How many tiles there are down and across a frame of this `shape`."""
    return min(_TILES[0], shape[0]), min(_TILES[1], shape[1])


def _sums(image: Any, pixels: Any) -> Array:
    """The sum of these `pixels` of an `image` in each tile, and last in the whole field."""
    tiles = np.where(pixels, image, 0.0).astype(float)
    for axis, count in enumerate(tiles_of(tiles.shape)):
        tiles = np.add.reduceat(tiles, np.arange(count) * tiles.shape[axis] // count, axis)
    return np.append(tiles, tiles.sum())


class Comparison:
    """What the exposures at a `single` and a `double` pulse say about a `limit` of the memory.

    `verdict` and the `tiles` are as in `SpinMemory`. `typical` is the bound of most of the field.
    """

    @np.errstate(divide="ignore", invalid="ignore")
    def __init__(self, single: Exposures, double: Exposures, limit: float) -> None:
        pixels = single.unsaturated & double.unsaturated
        short, short_variance = single.signal(pixels)
        long, long_variance = double.signal(pixels)
        freedom = single.freedom + double.freedom
        sure, likely = (-special.stdtrit(freedom, p) for p in (_FALSE_ALARMS, _MISSES))
        ratio = np.where(short_variance < 1 / sure**2, long / short, np.nan)
        bound = ratio - 1
        # A ratio that is low by chance must not look more certain for it.
        error = np.sqrt(np.maximum(ratio, 1) ** 2 * short_variance + ratio**2 * long_variance)

        # The true bound is not negative, so a value far below zero is only noise.
        below = np.maximum(bound, -error) + likely * error < limit
        memory = np.where(below | below[-1], 0.0, np.nan)
        memory = np.where(bound > sure * error, bound, memory)
        light = single.light(pixels)[:-1]
        lit = light > _LIT * light.max()
        flagged = memory[:-1][lit] > limit
        # The field's sum leans to its bright parts, which have the least memory.
        field_fails = bound[-1] - sure * error[-1] > limit
        if field_fails:  # then it speaks for the tiles that are too noisy to decide by themselves
            memory[np.isnan(memory)] = bound[-1]
        if field_fails or 2 * flagged.sum() > lit.sum():
            self.verdict = "refused"
        else:
            self.verdict = "passed" if below[-1] else "undecided"
        self.tiles = [each[:-1].reshape(tiles_of(pixels.shape)) for each in (bound, error, memory)]
        self.typical = float(np.fmax(bound[-1], limit))
