"""The one way from frames to a `MapEstimate`, tile by tile."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.caveats import Caveat
from . import _estimate as flag
from ._estimate import MapEstimate, Region
from ._fit import PixelFit
from ._pixels import Judge, Pixels
from ._region import fit_region, mask_of, not_determined, shape_of_sum
from ._survey import Survey, survey
from ._tile import Floats, Frames, Tile

#: Calls a function on each of some tiles, and gives the results in order.
Runner = Callable[[Callable[[slice], Any], Sequence[slice]], Iterable[Any]]

_TILE_VALUES = 1_000_000
#: How little contrast, in the whole field's light, is none.
_LEAST_CONTRAST = 3e-4
#: One pixel hardly shows its shape, so a square with this side is judged together.
_NEIGHBOURS = 5
#: A stretch exponent that differs from the field's by less, in its logarithm, moves T1 little.
_OTHER_SHAPE = 0.2


class MapFit:
    """The fit of some `frames` as they are now, with the option `stretch`. All is done on demand.

    Pixels that have `memory` are flagged. `warnings` are what the caller knows to be doubtful.
    """

    def __init__(
        self,
        frames: Frames,
        stretch: bool | None,
        *,
        precision: float | None = None,
        memory: NDArray[np.bool_] | None = None,
        warnings: Sequence[Caveat] = (),
        run: Runner = map,
    ) -> None:
        self._frames, self._stretch, self._precision = frames, stretch, precision or 0.1
        self._memory, self._warnings, self._run = memory, tuple(warnings), run
        #: Whether the delays could determine a decay, were there no noise.
        self.can_fit = frames.layout.spare >= 1 + bool(stretch)

    @cached_property
    def _sample(self) -> Tile:
        return self._frames.sample()

    @property
    def _unsaturated(self) -> Tile:
        return self._sample.only(np.isfinite(self._sample.light))

    @cached_property
    def survey(self) -> Survey:
        """What all the pixels have in common."""
        with np.errstate(all="ignore"):
            return survey(self._frames, self._unsaturated, self._stretch)

    @property
    def _judge(self) -> Judge:
        return Judge(self.survey, self._precision)

    @cached_property
    def sampled(self) -> tuple[Pixels, PixelFit]:
        """The sample's pixels and their fit: a quick look at the whole."""
        return self._judge.pixels(self._sample)

    @cached_property
    def field(self) -> tuple[Tile, PixelFit]:
        """The sum of the sample's pixels, and its fit by one exponential."""
        total = self._total([self._unsaturated])
        with np.errstate(all="ignore"):
            return total, PixelFit(self._frames.layout, total, False)

    @cached_property
    def no_contrast(self) -> bool:
        """Whether the field surely shows too little of a decay, or no light at all."""
        total, fit = self.field
        if fit.has_signal[0] or self.sampled[1].has_signal.any():
            return False
        rows, has_offset = fit.layout.traces[fit.layout.main]
        ends = [0, -1] if has_offset else [0]
        values, variances = total.values[rows, 0][ends], total.variances[rows, 0][ends]
        most = abs(values[0] - has_offset * values[-1]) + 3 * np.sqrt(variances.sum())
        is_dark = total.light[0] <= 3 * np.sqrt(variances.min())
        return bool(is_dark or most < _LEAST_CONTRAST * total.light[0])

    def _total(self, tiles: Iterable[Tile]) -> Tile:
        with np.errstate(all="ignore"):
            return self.survey.total(tiles)

    @cached_property
    def _tiles(self) -> list[slice]:
        height, width = self._frames.shape
        step = max(_TILE_VALUES // (width * max(len(self._frames.layout.delays), 8)), 1)
        return [slice(top, min(top + step, height)) for top in range(0, height, step)]

    @cached_property
    def estimate(self) -> MapEstimate:
        shape = self._frames.shape
        values, errors = np.full((2, 1 + bool(self._stretch), *shape), np.nan, np.float32)
        contrast, light = np.full((2, *shape), np.nan, np.float32)
        flags = np.full(shape, flag.UNDETERMINED, np.uint8)
        shared: dict[str, Any] = {}
        if self.can_fit:
            bend = np.empty((2, *shape), np.float32)
            fitted = self._run(partial(self._judge.rows, self._frames), self._tiles)
            wholes: list[Floats] = [values, errors, flags, contrast, light, bend]
            for rows, pixels in zip(self._tiles, fitted, strict=True):
                for whole, part in zip(wholes, pixels, strict=True):
                    whole[..., rows, :] = part.reshape(*part.shape[:-1], -1, shape[1])
            shared["common_error"] = self.survey.common_error
            if self._stretch is None and (flags == flag.GOOD).any():
                flags[_of_another_shape(bend, flags == flag.GOOD)] = flag.MISFIT
                shared |= self.survey.common.finding()
        if self._memory is not None:
            flags[self._memory & (flags <= flag.UNDETERMINED)] = flag.MEMORY
        flagged = flags != flag.GOOD
        for array in (values, errors, contrast):
            np.copyto(array, np.nan, where=flagged)
        errors *= values
        stretch = (values[1], errors[1]) if self._stretch else ()
        found = MapEstimate(values[0], errors[0], flags, contrast, light, *stretch)
        return replace(found, warnings=(*self._doubts(found.pixels), *self._warnings), **shared)

    def _doubts(self, pixels: dict[str, int]) -> list[Caveat]:
        if not self.can_fit:
            text = "these shots cannot determine T1: they have too few different delays"
            return [] if self._warnings else [Caveat("no-t1", text)]
        found = list(self.survey.warnings)
        lit = sum(pixels.values()) - pixels["dark"] - pixels["no-contrast"]
        if (
            not pixels["good"]
            and not self.field[1].has_signal[0]
            and pixels["saturated"] <= lit / 2
        ):
            text = "no contrast: the field shows no decay; check the light and any pi pulse"
            return [Caveat("no-contrast", text)]
        advice = {
            "undetermined": "where few are left, chance has chosen them. Measure longer, bin the "
            "pixels, or use delays that cover their decay",
            "saturated": "use less light, or fewer shots in a frame",
            "misfit": "they may blink or be near saturation. If their decay has another shape than "
            "the field's, fit each pixel with stretch",
        }
        for name, least in (("undetermined", 0.2), ("saturated", 0.05), ("misfit", 0.02)):
            if pixels[name] > least * lit:
                share = pixels[name] / lit
                text = f"{100 * share:.0f} % of the lit pixels are flagged {name}: {advice[name]}"
                found.append(Caveat(name, text, share=share))
        return found

    def region(self, where: Any) -> Region:
        """The fit of the pixels `where`, but for those whose data are wrong; or of all usable."""
        flags = self.estimate.flags
        if where is None:
            mask = flags <= flag.UNDETERMINED
        else:
            mask = mask_of(where, self._frames.shape)
            mask &= ~np.isin(flags, (flag.SATURATED, flag.MISFIT, flag.MEMORY))
        pixels = int(mask.sum())
        if not pixels or not self.can_fit:
            return not_determined(pixels, "too few delays" if pixels else "its pixels are flagged")
        parts = (rows for rows in self._tiles if mask[rows].any())
        total = self._total(self._frames.tile(rows).only(mask[rows].ravel()) for rows in parts)
        is_known = self._frames.flicker is not None
        if self._stretch is not None:
            return fit_region(self._frames.layout, total, pixels, self._stretch, is_known)
        t1, sigma = self.estimate.t1[mask], self.estimate.sigma_t1[mask]
        expected = shape_of_sum(self.survey.common, t1, sigma)
        return fit_region(self._frames.layout, total, pixels, expected, is_known)


def _of_another_shape(bend: Floats, good: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The `good` pixels that, with their neighbours, surely differ from the field's shape."""
    from scipy.ndimage import uniform_filter

    np.copyto(bend, 0, where=~good)
    score, information = (
        _NEIGHBOURS**2 * uniform_filter(each, _NEIGHBOURS, mode="constant") for each in bend
    )
    return good & (score**2 > 25 * information) & (abs(score) > _OTHER_SHAPE * information)
