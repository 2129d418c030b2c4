"""A region of the image: which pixels it names, and the fit of their sum."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..core.caveats import Caveat
from ..core.errors import InputError
from ._common import ANY_SHAPE, MOST_STEPS, Common, Expected, leverage
from ._estimate import Region
from ._fit import PixelFit
from ._tile import WIDEST, Floats, Layout, Tile

#: A region's own shape may always differ from the field's by this share of the shape's prior.
_LEAST_WIDTH = 0.15
_FORMS = 'rows and columns like "10:20,30:40", two slices, or a mask of booleans'


def mask_of(where: Any, shape: tuple[int, int]) -> NDArray[np.bool_]:
    """The pixels that `where` names in an image of this `shape`."""
    given = where
    if isinstance(where, str):
        where = _parsed(where)
    if isinstance(where, np.ndarray) and where.dtype == bool:
        if where.shape != shape:
            raise InputError(f"the region's mask has shape {where.shape}, and the image {shape}")
        mask = where.copy()
    elif isinstance(where, tuple) and len(where) == 2 and all(map(_is_index, where)):
        for index, size in zip(where, shape, strict=True):
            ends = (index.start, index.stop) if isinstance(index, slice) else (index, index + 1)
            if any(abs(end or 0) > size for end in ends):
                raise InputError(f"the region {given!r} is outside the image of {shape} pixels")
        mask = np.zeros(shape, dtype=bool)
        mask[where] = True
    else:
        raise InputError(f"a region is {_FORMS}, not {given!r:.60}")
    if not mask.any():
        raise InputError(f"the region {given!r:.60} has no pixels")
    return mask


def _is_index(index: Any) -> bool:
    parts = (index.start or 0, index.stop or 0) if isinstance(index, slice) else (index,)
    return all(isinstance(part, int | np.integer) for part in parts)


def _parsed(text: str) -> Any:
    found = []
    for part in text.replace(" ", "").split(","):
        if re.fullmatch(r"[0-9]+", part):
            found.append(slice(int(part), int(part) + 1))
        elif ends := re.fullmatch(r"([0-9]*):([0-9]*)", part):
            start, stop = (int(end) if end else None for end in ends.groups())
            found.append(slice(start, stop))
        else:
            return None
    return tuple(found)


def not_determined(pixels: int, why: str) -> Region:
    warning = Caveat("no-t1", f"the region's T1 is not determined: {why}")
    return Region(np.nan, np.nan, pixels, warnings=(warning,))


def free_shape(layout: Layout, total: Tile, expected: Expected) -> tuple[PixelFit, Common]:
    """The fit of a `total` of pixels, with a shape of its own whose prior is `expected`."""
    common = Common(np.zeros(len(layout.delays)), expected.shape)
    for _ in range(MOST_STEPS):
        fit = PixelFit(layout, total, False, common.shape)
        if common.is_settled:
            break
        common = common.refined(fit, total.light, 0.0, expected)
    return fit, common


def shape_of_sum(common: Common, t1: Floats, sigma: Floats) -> Expected:
    """What to expect of the sum of pixels with these values of `t1`, and errors `sigma`.

    It has the field's shape if they are alike. The more they differ, the more it can be stretched.
    """
    known = np.isfinite(t1)
    if known.sum() < max(len(t1) / 2, 1) or not common.covariance.size:
        return Expected(common.shape)
    spread = max(np.log(t1[known]).var() - np.mean((sigma / t1)[known] ** 2), 0.0)
    width = min(_LEAST_WIDTH + 3 * spread, 1.0)
    return Expected(common.shape, common.of_shape + width**2 * ANY_SHAPE.covariance)


def fit_region(
    layout: Layout, total: Tile, pixels: int, stretch: bool | Expected, is_known: bool
) -> Region:
    """The fit of the `total` of so many `pixels`. Its scatter counts unless noise `is_known`.

    `stretch` is the option, or else what is expected of a free shape.
    """
    common, variances = None, 0.0
    with np.errstate(all="ignore"):
        if isinstance(stretch, Expected):
            fit, common = free_shape(layout, total, stretch)
            moves = leverage(fit, total.light)[0]
            variances = moves @ common.covariance @ moves
        else:
            fit = PixelFit(layout, total, stretch)
    chi_square = float(fit.chi_square[0])
    misfits = fit.freedom > 0 and chdtrc(fit.freedom, chi_square) < 0.003
    factor = 1.0
    if misfits or (fit.freedom > 0 and not is_known):
        factor = max(np.sqrt(chi_square / fit.freedom), 1.0)
    errors = factor * np.sqrt(1 / fit.information[:, 0] + variances)
    if not fit.is_bounded[0] or errors.max() > WIDEST:
        why = "it has too little light, or the delays do not cover its decay"
        return not_determined(pixels, why if fit.has_signal[0] else "it shows no decay")

    values = np.exp(fit.parameters[:, 0] + errors**2 / 2)
    sigmas = values * errors
    region = Region(float(values[0]), float(sigmas[0]), pixels)
    if common:
        region = replace(region, _shape=common.shape, **common.finding())
    elif stretch:
        region = replace(region, stretch=float(values[1]), sigma_stretch=float(sigmas[1]))
    if misfits and factor > 1.5:
        text = (
            f"the region's decay misses the fit by {factor:.1f} times its noise, and the error is "
            "widened to match; if T1 differs within the region, this is only a kind of mean"
        )
        region = replace(region, warnings=(Caveat("misfit", text, factor=float(factor)),))
    return _with_points(region, fit)


def _with_points(region: Region, fit: PixelFit) -> Region:
    """With the data on the scale of the fitted curve. Traces that show too little are left out."""
    curve = region.curve(fit.layout.delays)
    heights = np.zeros(len(curve))
    for (rows, _), amplitude in zip(fit.layout.traces, fit.amplitudes, strict=True):
        heights[rows] = amplitude[0] / max(curve[rows][0], 1e-12) * fit.scale[rows, 0]
    shown = np.flatnonzero(abs(heights) > 2)
    shown = shown[np.argsort(fit.layout.delays[shown], kind="stable")]
    values = curve[shown] + fit.residuals[shown, 0] / heights[shown]
    errors = 1 / abs(heights[shown])
    return replace(region, delays=fit.layout.delays[shown], values=values, errors=errors)
