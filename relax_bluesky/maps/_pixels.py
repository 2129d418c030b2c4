"""From the fit of some pixels to their T1, its error and their flags."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from . import _estimate as flag
from ._fit import PixelFit
from ._survey import DARK, Survey
from ._tile import WIDEST, Floats, Frames, Tile

#: A pixel has no contrast to speak of below this share of the typical signal-to-noise ratio.
_FAINT = 0.25
#: Pixels in one fit: its arrays then stay in the processor's cache.
_CHUNK = 4096


class Pixels(NamedTuple):
    """`values` and `errors` are [parameter, pixel]. The errors are relative, or infinite."""

    values: Floats
    errors: Floats
    flags: NDArray[np.uint8]
    contrast: Floats
    light: Floats
    #: The score and the information on how much more stretched it is than the field's shape.
    bend: Floats

    @property
    def usable(self) -> NDArray[np.bool_]:
        """Those that have a T1, or will have one with more data."""
        return self.flags <= flag.UNDETERMINED


@dataclass(frozen=True, eq=False)
class Judge:
    """Fits pixels as their `survey` says. It is small, and can be sent to a worker.

    A dim pixel is kept if its error is within `precision`.
    """

    survey: Survey
    precision: float

    def rows(self, frames: Frames, rows: slice) -> Pixels:
        """The pixels in some `rows` of the `frames`."""
        tile = frames.tile(rows)
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(tile.light), _CHUNK))
        parts = [self.pixels(tile.only(chunk))[0] for chunk in chunks]
        return Pixels(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def pixels(self, tile: Tile) -> tuple[Pixels, PixelFit]:
        """The pixels of a `tile`, and the fit that they come from."""
        brightness, saturated = tile.light, ~np.isfinite(tile.light)
        if saturated.any():
            neutral = zip(tile, (0, 1, 0), strict=True)
            tile = Tile(*(np.where(saturated, np.float32(x), each) for each, x in neutral))
        with np.errstate(all="ignore"):  # in pixels with no signal, which are flagged
            fit = self.survey.fit(tile)
            variances = self.survey.variances(fit, tile.light)
            errors = np.where(fit.is_bounded & np.isfinite(variances), np.sqrt(variances), np.inf)
            # The mean of a posterior that is Gaussian in the log.
            values = np.exp(fit.parameters + np.minimum(errors, 1) ** 2 / 2)
            contrast = fit.amplitudes[fit.layout.main] / tile.light
            bend = self.survey.bend(fit)
        flags = self._flags(fit, errors.max(axis=0), tile.light)
        flags[saturated] = flag.SATURATED
        return Pixels(values, errors, flags, contrast, brightness, bend), fit

    def _flags(self, fit: PixelFit, errors: Floats, light: Floats) -> NDArray[np.uint8]:
        flags = np.where(errors <= WIDEST, flag.GOOD, flag.UNDETERMINED).astype(np.uint8)
        imprecise = errors > self.precision
        most_signal = np.sqrt(np.maximum(fit.gain - len(fit.layout.traces), 0)) + 2
        faint = most_signal < _FAINT * np.sqrt(self.survey.typical_gain)
        flags[faint & imprecise] = flag.NO_CONTRAST
        flags[(light <= DARK * self.survey.typical_light) & imprecise] = flag.DARK

        against = fit.amplitudes[fit.layout.main] * self.survey.sign < 0
        misfit = against & (flags == flag.GOOD)
        if fit.freedom > 0:
            misfit |= (fit.chi_square > chdtri(fit.freedom, 1e-6)) & (flags != flag.DARK)
        flags[misfit] = flag.MISFIT
        return flags
