"""How to fit the pixels of one map, found from a sample of them, and what to warn of."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.caveats import Caveat
from ..inference import SMALL_DOUBT, untested_shape
from ._common import MOST_STEPS, Common, leverage, some_of
from ._fit import EXPONENTIAL, PixelFit, dot
from ._noise import Noise
from ._tile import Floats, Frames, Layout, Tile, joined

#: A pixel is dark below this share of the typical light.
DARK = 0.1
#: This many pixels are enough for a mean or a median.
_FEW = 300


@dataclass(frozen=True, eq=False)
class Survey:
    """How to fit pixels with this `layout` and `noise`, which have this in `common`.

    `stretch` is the option. The typical pixel has `typical_light` and `typical_gain`, and the
    amplitude of its decay has this `sign`.
    """

    layout: Layout
    stretch: bool | None
    noise: Noise
    common: Common
    typical_light: float = 0.0
    typical_gain: float = 0.0
    sign: float = 0.0
    #: Some values of log T1. At each: the variance that the doubt about the shape adds, and the
    #: information on a pixel's own stretch exponent, over its gain.
    by_t1: Floats = field(default_factory=lambda: np.zeros((3, 1)))
    #: The error of the mean of log T1 over many pixels.
    common_error: float = 0.0
    #: By this factor a misfit, which more data do not lessen, has widened the variances.
    misfit: float = 1.0
    warnings: tuple[Caveat, ...] = ()

    def fit(self, tile: Tile) -> PixelFit:
        """The fit of a `tile`, with the flicker taken off."""
        return self._fitted(self._corrected(tile))

    def _fitted(self, tile: Tile) -> PixelFit:
        shape = self.common.shape if self.stretch is None else EXPONENTIAL
        return PixelFit(self.layout, tile, bool(self.stretch), shape)

    def _corrected(self, tile: Tile) -> Tile:
        if (offsets := self.common.offsets).any():
            tile = tile._replace(values=tile.values - offsets[:, None] * tile.light)
        return self.noise.applied(tile, self._fitted)

    def total(self, tiles: Iterable[Tile]) -> Tile:
        """The sum of the pixels of some `tiles`. Its flicker is not taken off, but is noise."""
        parts = [
            tile._replace(variances=self._corrected(tile).variances).summed() for tile in tiles
        ]
        values, variances, light = joined(parts).summed()
        variances += self.common.flicker * self.layout.flicker[:, None] * light**2
        return Tile(values, np.maximum(variances, 1e-30), light)

    def variances(self, fit: PixelFit, light: Floats) -> Floats:
        """Of the `fit`'s parameters, [parameter, pixel], for pixels with this `light`."""
        shared = self._of_flicker(fit, light)
        shared[0] += self.doubt(fit)
        return 1 / fit.information + np.maximum(shared, 0)

    def doubt(self, fit: PixelFit) -> Floats:
        """The variance that the doubt about the shape adds to log T1."""
        return np.interp(fit.parameters[0], self.by_t1[0], self.by_t1[1])

    def bend(self, fit: PixelFit) -> Floats:
        """The score and the information on how much more stretched each pixel is than the field."""
        if self.stretch is not None:
            return np.zeros((2, len(fit.gain)), np.float32)
        information = fit.gain * np.interp(fit.parameters[0], self.by_t1[0], self.by_t1[2])
        return np.array([fit.stretch_score(), information], np.float32)

    def _of_flicker(self, fit: PixelFit, light: Floats) -> Floats:
        if not self.common.flicker:
            return np.zeros_like(fit.information)
        rows = len(self.layout.delays)
        unknown = self.common.covariance[:rows, :rows].astype(np.float32)
        moves = [influence * fit.scale * light for influence in fit.influences]
        return np.array([dot(each, unknown @ each) for each in moves])


def survey(frames: Frames, sample: Tile, stretch: bool | None) -> Survey:
    """The survey of a `sample` of the `frames`, with no saturated pixel in it."""
    layout, light = frames.layout, sample.light
    common = Common(np.zeros(len(layout.delays), np.float32))
    # Even if one exponential is to be fitted, another shape must not pass for flicker.
    found = Survey(
        layout, stretch or None, Noise(frames.in_electrons), common, _typical_light(light)
    )
    if not light.size:
        return found

    found, fit = _settled(found, sample, frames.flicker, 1 if frames.in_electrons else 3)
    if (noise := found.noise.trusted(fit)) is not found.noise:
        found, fit = _settled(replace(found, noise=noise), sample, frames.flicker, 1)
    lit = fit.has_signal & (light > DARK * found.typical_light)
    if not lit.any():
        return replace(found, stretch=stretch)
    sign = float(np.sign(np.median(fit.amplitudes[layout.main][lit])))
    found = replace(found, typical_gain=float(np.median(fit.gain[lit])), sign=sign)
    warnings = [*_about_shape(found.common, fit, light, stretch)]
    if stretch is None:
        found = replace(found, by_t1=_by_t1(found, fit, light, lit))
    elif not stretch:
        found = replace(found, stretch=False)
        found = replace(found, noise=found.noise.refined(found.fit(sample), light))
        fit = found.fit(sample)

    if fit.is_bounded.any():
        moves = leverage(fit, light, some_of(fit.is_bounded, _FEW)).mean(axis=0)
        moves[len(layout.delays) :] *= stretch is None
        variance = abs(moves @ found.common.covariance @ moves)
        found = replace(found, common_error=float(np.sqrt(variance)))
        warnings += _about_flicker(found, fit, light)
    if frames.in_electrons:
        factor = float(found.noise.at(np.array([found.typical_light]))[0])
        found = replace(found, misfit=max(factor / max(frames.noise or factor, 1.0), 1.0))
        if not any(each.code == "not-exponential" for each in warnings):
            warnings += _about_noise(factor / found.misfit, found.misfit)
    return replace(found, warnings=tuple(warnings))


def _settled(
    found: Survey, sample: Tile, flicker: float | None, least: int
) -> tuple[Survey, PixelFit]:
    """Noise, shape and flicker each need the others, so they are refined in turn.

    An unknown `flicker` is sought only from step `least` on, when no gross misfit is left.
    """
    fit = found.fit(sample)
    for step in range(1, MOST_STEPS + 1):
        noise = found.noise.refined(fit, sample.light)
        if not (noise.in_electrons and (noise.by_light == 1).all() and step == 1):
            found = replace(found, noise=noise)
            fit = found.fit(sample)
        common = found.common.refined(fit, sample.light, flicker if step >= least else flicker or 0)
        found = replace(found, common=common)
        fit = found.fit(sample)
        if common.is_settled and step >= least:
            break
    return found, fit


def _typical_light(light: Floats) -> float:
    """Half of all light comes from brighter pixels. A few hot ones do not count."""
    if not light.size:
        return 0.0
    ordered = np.sort(light.clip(0, max(np.quantile(light, 0.98), 0)))
    total = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(total, total[-1] / 2)])


def _by_t1(found: Survey, fit: PixelFit, light: Floats, lit: Floats) -> Floats:
    """`Survey.by_t1`, from noiseless pixels that are like the `lit` ones, and have every T1."""
    layout, log_t1 = fit.layout, fit.grid.log_t1
    values = fit.grid.tables[0][:, fit.grid.places(log_t1)].astype(float)
    for (rows, _), amplitudes in zip(layout.traces, fit.amplitudes, strict=True):
        values[rows] *= np.median(amplitudes[lit])
    variances = np.median(fit.scale[:, lit], axis=1, keepdims=True) ** -2.0 * np.ones_like(values)
    probes = Tile(values, variances, np.full(len(log_t1), np.median(light[lit])))
    probed = found._fitted(probes)
    moves = leverage(probed, probes.light)
    shared = ((moves @ found.common.covariance) * moves).sum(axis=1)
    added = shared - found._of_flicker(probed, probes.light)[0]
    bend = np.nan_to_num(probed.stretch_information() / probed.gain)
    return np.array([log_t1, np.nan_to_num(added, nan=1.0).clip(-1, 1), bend])


def _about_shape(
    common: Common, fit: PixelFit, light: Floats, option: bool | None
) -> Iterator[Caveat]:
    """From a `fit` with the shape in `common`, which the map has only if the `option` is None."""
    if not (pixels := some_of(fit.is_bounded, _FEW)).size:
        return
    rows, error = len(common.offsets), np.median(fit.information[0, pixels]) ** -0.5
    moves, (stretch, sigma) = leverage(fit, light, pixels), common.finding().values()
    mean = moves[:, rows:].mean(axis=0)
    bias = float(mean @ common.ignored)
    # The part of the error that comes from the shape's prior, and not from noise.
    doubt = float(np.median(np.linalg.norm(moves @ common.covariance[:, rows:], axis=1)))
    total = np.sqrt(error**2 + np.median(((moves @ common.covariance) * moves).sum(axis=1)))
    if option and abs(bias) > max(error, 4 * np.sqrt(mean @ common.of_shape @ mean)):
        text = (
            "the decay is not a stretched exponential, so T1 is about "
            f"{100 * abs(bias):.0f} % off its 1/e time; leave stretch open with --any-shape"
        )
        yield Caveat("misfit", text, shift=bias)
    elif option is False and abs(stretch - 1) > max(4 * sigma, 0.05):
        text = (
            f"the decay is not one exponential: the pixels favour a stretch exponent near "
            f"{stretch:.2f}, so T1 depends on the delays; leave stretch open with --any-shape"
        )
        yield Caveat("not-exponential", text, stretch=stretch)
    elif not option and doubt > max(total / np.sqrt(2), SMALL_DOUBT):
        optical = any(each.has_offset for each in fit.layout.traces)
        yield untested_shape(doubt, option is None, optical)


def _about_noise(noise: float, misfit: float) -> Iterator[Caveat]:
    if (factor := noise**0.5) > 1.15:
        text = (
            f"excess noise: the pixels scatter {factor:.2f} times as much as shot noise and read "
            "noise explain, and the errors are widened to match; check the camera's gain"
        )
        yield Caveat("excess-noise", text, factor=factor)
    if (factor := misfit**0.5) > 1.15:
        text = (
            f"the pixels miss the fit by {factor:.1f} times their noise, and the errors are "
            "widened to match; if their decays differ in shape, fit each with stretch"
        )
        yield Caveat("misfit", text, factor=factor)


def _about_flicker(found: Survey, fit: PixelFit, light: Floats) -> Iterator[Caveat]:
    shares = found._of_flicker(fit, light)[0] / found.variances(fit, light)[0]
    if (share := min(float(np.sqrt(abs(np.median(shares[fit.is_bounded])))), 1.0)) >= 0.5:
        text = (
            f"the light flickers by {100 * np.sqrt(found.common.flicker):.2g} % from frame to "
            f"frame. The errors allow for it, but {share:.1f} of each is common to all pixels, and "
            "does not average out; take a region for a mean"
        )
        yield Caveat("flicker", text, share=share)
