"""The noise of pixels, from their scatter about the fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np
from scipy.special import chdtri, polygamma

from ._fit import PixelFit
from ._tile import Floats, Tile

_BINS, _FREEDOM_PER_BIN = 8, 500


@dataclass(frozen=True, eq=False)
class Noise:
    """A tile's own variances, times `by_light` at the `lights`, times `by_row`.

    If they are `in_electrons`, they stand unless the scatter is surely larger. If not, pixels of
    the same light may still differ, as in a stack that was normalised before it was saved. Each
    pixel's own scatter is then averaged with this noise, which counts as `trust` more rows.
    """

    in_electrons: bool
    lights: Floats = field(default_factory=lambda: np.zeros(1))
    by_light: Floats = field(default_factory=lambda: np.ones(1))
    by_row: Floats = field(default_factory=lambda: np.ones(1, np.float32))
    trust: float = inf

    def at(self, light: Floats) -> Floats:
        """The factor for pixels with this `light`. Above all the `lights` it is shot noise."""
        factors = np.interp(light, self.lights, self.by_light).astype(np.float32)
        if not self.in_electrons and self.lights[-1] > 0:
            factors *= np.maximum(light / self.lights[-1], 1)
        return factors

    def applied(self, tile: Tile, fitted: Callable[[Tile], PixelFit]) -> Tile:
        """The `tile` with these variances. It may have to be `fitted` for them."""
        if self.in_electrons and (self.by_light == 1).all():
            return tile
        tile = tile._replace(variances=tile.variances * self.at(tile.light) * self.by_row[:, None])
        if self.trust < inf:
            fit = fitted(tile)
            # As in Student's t, two degrees of freedom pay for its being an estimate.
            own = (self.trust + fit.chi_square) / max(self.trust + fit.freedom - 2, 1)
            tile = tile._replace(variances=tile.variances * own)
        return tile

    def refined(self, fit: PixelFit, light: Floats) -> "Noise":
        """The noise that a `fit` made with this one shows, in pixels with this `light`."""
        if fit.freedom < 1:
            return self
        bins = int(np.clip(len(light) * fit.freedom / _FREEDOM_PER_BIN, 1, _BINS))
        before, ordinary = self.at(light), np.zeros(len(light), dtype=bool)
        widest = chdtri(fit.freedom, 1e-6) / chdtri(fit.freedom, 0.5)
        lights, factors = [], []
        for pixels in np.array_split(np.argsort(light, kind="stable"), min(bins, len(light))):
            kept = pixels[fit.chi_square[pixels] <= widest * np.median(fit.chi_square[pixels])]
            ordinary[kept] = True
            factor = np.mean(fit.chi_square[kept] * before[kept]) / fit.freedom
            is_chance = factor < 1.05 + 4 * np.sqrt(2 / fit.freedom / len(kept))
            lights.append(light[kept].mean())
            factors.append(1.0 if self.in_electrons and is_chance else max(factor, 1e-13))
        noise = replace(self, lights=np.array(lights), by_light=np.array(factors))
        if self.in_electrons or ordinary.sum() < 100:
            return noise

        # The rows of a stack may have been averaged for different times.
        seen = (fit.residuals**2 * before / noise.at(light))[:, ordinary].sum(axis=1)
        expected = (1 - np.sum(np.square(fit.directions()), axis=0))[:, ordinary].sum(axis=1)
        doubt = 0.02 * ordinary.sum() + 20  # a row that the fit follows closely shows little
        by_row = self.by_row * (seen + doubt) / (expected + doubt)
        return replace(noise, by_row=by_row.astype(np.float32))

    def trusted(self, fit: PixelFit) -> "Noise":
        """With the `trust` that the spread of chi-square over the pixels of a `fit` allows."""
        logs = np.log(fit.chi_square[fit.chi_square > 0])
        if self.in_electrons or fit.freedom < 1 or len(logs) < 20:
            return self
        by_chance = polygamma(1, fit.freedom / 2)
        excess = logs.var() - by_chance
        if excess < max(0.03, 4 * by_chance * np.sqrt(4 / len(logs))):
            return self
        # The log of a chi-square with n degrees of freedom has a variance near 2 / (n - 1).
        trust = float(2 / excess + 1)
        typical = np.exp(logs.mean()) / chdtri(fit.freedom, 0.5)
        return replace(self, trust=trust, by_light=self.by_light * typical)
