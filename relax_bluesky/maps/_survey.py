"""What all pixels have in common, found from a sample of them: noise, flicker and a wrong model.

Laser flicker adds the same share of its light to every pixel of a frame, so it does not average
out over the image. Where T1 differs between pixels, their residuals show it, and it is taken off.
What cannot be taken off goes into every pixel's error.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from ..caveats import Caveat
from ._fit import PixelFit, dot, without
from ._tile import Floats, Frames, Layout, Tile

#: A pixel is dark below this share of the typical light.
DARK = 0.1
_NOISE_BINS, _FREEDOM_PER_BIN = 8, 500
#: The fit's curvature biases each residual by about this times T1's relative error, in sigmas.
#: More pixels do not lessen that, so it limits how well their mean is known.
_CURVATURE = 0.5
_FLICKERS = np.geomspace(1e-12, 1e-1, 45)  # variances to try
_SURE = 16.0  # in chi-square


@dataclass(frozen=True, eq=False)
class Survey:
    """The noise is the tiles' own, times `by_row`, times `by_light` at the `lights`.

    `common` is the flicker in each row, over the light, and `unknown` the covariance of what is
    left of it. `flicker` is its variance in one frame. The typical pixel has `typical_light` and
    `typical_gain`, and the amplitude of its decay has this `sign`.
    """

    by_row: Floats
    common: Floats
    unknown: Floats
    lights: Floats = field(default_factory=lambda: np.zeros(1))
    by_light: Floats = field(default_factory=lambda: np.ones(1))
    flicker: float = 0.0
    typical_light: float = 0.0
    typical_gain: float = 0.0
    sign: float = 0.0
    warnings: tuple[Caveat, ...] = ()

    def with_noise(self, tile: Tile) -> Tile:
        """The `tile` with the variances that the survey has found."""
        if (self.by_light == 1).all() and (self.by_row == 1).all():
            return tile
        # Beyond the brightest bin, noise grows no faster than shot noise does.
        factors = np.interp(tile.light, self.lights, self.by_light).astype(np.float32)
        return tile._replace(variances=tile.variances * factors * self.by_row[:, None])

    def corrected(self, tile: Tile) -> Tile:
        """The same, and with the flicker taken off."""
        if self.common.any():
            tile = tile._replace(values=tile.values - self.common[:, None] * tile.light)
        return self.with_noise(tile)

    def variances(self, fit: PixelFit, light: Floats) -> Floats:
        """Of the `fit`'s parameters, [parameter, pixel], for pixels with this `light`."""
        variances = 1 / fit.information
        if self.unknown.any():
            for variance, influence in zip(variances, fit.influences, strict=True):
                moves = influence * fit.scale * light
                variance += np.maximum(dot(moves, self.unknown @ moves), 0)
        return variances


def survey(frames: Frames, sample: Tile, stretch: bool) -> Survey:
    """The survey of a `sample` of the `frames`, with no saturated pixel in it."""
    layout, size = frames.layout, len(frames.layout.delays)
    zeros = np.zeros((size, size), np.float32)
    found = Survey(np.ones(size, np.float32), zeros[0], zeros, flicker=frames.flicker or 0.0)
    found = replace(found, typical_light=_typical_light(sample.light))
    if not sample.light.size:
        return found

    stretch_found = None
    for _ in range(2 if frames.in_electrons else 5):  # each of noise and flicker needs the other
        fit = PixelFit(layout, found.corrected(sample), stretch)
        found = _with_noise(found, fit, sample.light, frames.in_electrons)
        fit = PixelFit(layout, found.corrected(sample), stretch)
        found, stretch_found = _with_flicker(found, fit, sample.light, frames.flicker)

    lit = fit.has_signal & (sample.light > DARK * found.typical_light)
    if lit.any():
        sign = float(np.sign(np.median(fit.amplitudes[layout.main][lit])))
        found = replace(found, typical_gain=float(np.median(fit.gain[lit])), sign=sign)
    warnings = _about_model(found, stretch_found, frames.in_electrons)
    return replace(found, warnings=(*warnings, *_about_flicker(found, fit, sample.light)))


def _typical_light(light: Floats) -> float:
    """Half of all light comes from brighter pixels. A few hot ones do not count."""
    if not light.size:
        return 0.0
    ordered = np.sort(light.clip(0, max(np.quantile(light, 0.98), 0)))
    total = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(total, total[-1] / 2)])


def _with_noise(found: Survey, fit: PixelFit, light: Floats, in_electrons: bool) -> Survey:
    """Scale the variances so that chi-square fits. Shot noise stands unless it surely does not."""
    if fit.freedom < 1:
        return found
    bins = int(np.clip(len(light) * fit.freedom / _FREEDOM_PER_BIN, 1, _NOISE_BINS))
    before = np.interp(light, found.lights, found.by_light)
    ordinary = np.zeros(len(light), dtype=bool)
    lights, factors = [], []
    for pixels in np.array_split(np.argsort(light, kind="stable"), min(bins, len(light))):
        chi_square = fit.chi_square[pixels] * before[pixels]
        limit = np.median(chi_square) * chdtri(fit.freedom, 1e-4) / chdtri(fit.freedom, 0.5)
        ordinary[pixels] = kept = chi_square <= limit
        factor = chi_square[kept].mean() / fit.freedom
        is_chance = factor < 1.05 + 4 * np.sqrt(2 / fit.freedom / kept.sum())
        lights.append(light[pixels][kept].mean())
        factors.append(1.0 if in_electrons and is_chance else max(factor, 1e-13))
    found = replace(found, lights=np.array(lights), by_light=np.array(factors))
    if in_electrons or ordinary.sum() < 100:
        return found

    # The rows of a stack may have been averaged for different times.
    rescaled = before / np.interp(light, found.lights, found.by_light)
    expected = 1 - np.sum(np.square(fit.directions()), axis=0)
    seen = (fit.residuals**2 * rescaled)[:, ordinary].sum(axis=1)
    doubt = 0.02 * ordinary.sum() + 20  # a row that the fit follows closely shows little
    by_row = found.by_row * (seen + doubt) / (expected[:, ordinary].sum(axis=1) + doubt)
    return replace(found, by_row=by_row.astype(np.float32))


def _with_flicker(
    found: Survey, fit: PixelFit, light: Floats, measured: float | None
) -> tuple[Survey, float | None]:
    """The survey with its flicker; and the stretch exponent, if it surely is not the fit's."""
    layout = fit.layout
    information, score = _common_evidence(fit, light)
    score = score + information[:, :-1] @ found.common

    def solved(flicker: float) -> tuple[float, Floats, Floats]:
        """Twice the log of the evidence for this `flicker`, the best fit, and its covariance."""
        widths = np.sqrt(np.r_[flicker * layout.flicker, 0.0 if fit.stretch else 1.0])
        normal = information * np.outer(widths, widths) + np.eye(len(widths))
        covariance = np.linalg.inv(normal) * np.outer(widths, widths)
        best = covariance @ score
        return float(score @ best - np.linalg.slogdet(normal)[1]), best, covariance

    flicker = measured or 0.0
    evidence = [solved(each)[0] for each in _FLICKERS]
    if max(evidence) > solved(flicker)[0] + (2.0 if measured is None else _SURE):
        flicker = float(_FLICKERS[np.argmax(evidence)])
    _, best, covariance = solved(flicker)
    found = replace(
        found,
        flicker=flicker,
        common=best[:-1].astype(np.float32),
        unknown=covariance[:-1, :-1].astype(np.float32),
    )
    is_stretched = best[-1] ** 2 > _SURE * covariance[-1, -1] and abs(best[-1]) > 0.05
    return found, float(np.exp(best[-1])) if is_stretched else None


def _common_evidence(fit: PixelFit, light: Floats) -> tuple[Floats, Floats]:
    """The information and the score on each row's flicker and, last, on a common stretch."""
    size = len(fit.layout.delays)
    information, score = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    errors = fit.information[0] ** -0.5
    pixels = fit.is_bounded & (errors < 0.5)
    if fit.freedom < 1 or not pixels.any():
        return information, score
    pixels &= fit.chi_square <= 10 * max(np.median(fit.chi_square[pixels]), fit.freedom)

    moves = (fit.scale * light)[:, pixels].astype(float)
    residuals, bend = (
        each[:, pixels].astype(float) for each in (fit.residuals, fit.stretch_slope())
    )
    information[:-1, :-1] = np.diag((moves**2).sum(axis=1))
    for direction in fit.directions():
        unit = direction[:, pixels].astype(float)
        information[:-1, :-1] -= (moves * unit) @ (moves * unit).T
        residuals, bend = without(residuals, unit), without(bend, unit)
    information[-1, :-1] = information[:-1, -1] = (moves * bend).sum(axis=1)
    information[-1, -1] = (bend**2).sum()
    score = np.r_[(moves * residuals).sum(axis=1), (bend * residuals).sum()]

    # Rounding in float32 must not look like knowledge of what the fit has taken up.
    values, vectors = np.linalg.eigh(information[:-1, :-1])
    information[:-1, :-1] += (vectors * np.maximum(-values, 0)) @ vectors.T
    bias = _CURVATURE * float(np.median(errors[pixels]))
    worth = 1 / (1 + pixels.sum() * bias**2)
    return information * worth, score * worth


def _about_model(found: Survey, stretch: float | None, in_electrons: bool) -> tuple[Caveat, ...]:
    if stretch is not None:
        text = (
            f"the decay is not one exponential: the pixels favour a stretch exponent near "
            f"{stretch:.2f}, so T1 depends on the delays; fit with stretch"
        )
        return (Caveat("not-exponential", text, stretch=stretch),)
    factor = float(np.sqrt(np.interp(found.typical_light, found.lights, found.by_light)))
    if in_electrons and factor > 1.15:
        text = (
            f"excess noise: the pixels scatter {factor:.2f} times as much as shot noise and read "
            "noise explain, and the errors are widened to match; check the camera's gain"
        )
        return (Caveat("excess-noise", text, factor=factor),)
    return ()


def _about_flicker(found: Survey, fit: PixelFit, light: Floats) -> tuple[Caveat, ...]:
    if not fit.is_bounded.any():
        return ()
    own = 1 / fit.information[0] / found.variances(fit, light)[0]
    share = float(np.sqrt(max(1 - np.median(own[fit.is_bounded]), 0)))
    if share < 0.5:
        return ()
    text = (
        f"the light flickers by {100 * np.sqrt(found.flicker):.2g} % from frame to frame. The errors "
        f"allow for it, but {share:.1f} of each is common to all pixels, and does not average "
        "out; take a region for a mean"
    )
    return (Caveat("flicker", text, share=share),)


def flicker_in(layout: Layout, found: Survey, tile: Tile) -> Tile:
    """A summed `tile`, with the flicker added to its variances."""
    added = found.flicker * layout.flicker[:, None] * tile.light**2
    return tile._replace(variances=tile.variances + added)
