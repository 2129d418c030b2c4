"""What all pixels share, and no single one could show: the decay's shape, and the laser's flicker.

Flicker adds the same share of its light to every pixel of a frame. The shape is the same in every
pixel once time is counted in that pixel's T1. Both are fitted together, each with its prior, so
that neither is taken for the other. What stays unknown of them goes into every pixel's error.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..physics import Shape
from ._fit import EXPONENTIAL, PixelFit, without
from ._tile import Floats

#: The fit's curvature biases each residual by about this times T1's relative error, in sigmas.
#: More pixels do not lessen that, so it limits how well their mean is known.
_CURVATURE = 0.5
_FLICKERS = np.r_[0.0, np.geomspace(1e-12, 1e-1, 45)]  # variances to try
#: Widths of the shape's prior to try. A spread of rates that leaves the decay nearly exponential
#: where that can be seen is narrow, and so leaves it nearly exponential everywhere.
_WIDTHS = (1.0, 0.25)
#: Any flicker, or a narrow prior, must be clearly better than the other choice.
_PRICE = 2.0
#: How far the shape's coefficients may move in one step.
_LONGEST_STEP = 2.0
MOST_STEPS = 12
#: A pattern that the fit nearly takes up shows only by how the pixels differ, as a misfit does too.
#: So it counts as a sign of flicker only if this share of it is left in the residuals.
_CLEAR = 0.05
#: A smaller share is the rounding of float32.
_ROUNDING = 1e-6
#: More pixels than this would take time, and lessen no pixel's error.
_MOST_PIXELS = 1200


class Expected(NamedTuple):
    """The prior of a shape: its middle, and the `covariance` of its coefficients."""

    shape: Shape = EXPONENTIAL
    covariance: Floats = np.eye(len(EXPONENTIAL.coefficients))


ANY_SHAPE = Expected()


@dataclass(frozen=True, eq=False)
class Common:
    """The flicker's `offsets` in each row, over the light, and the `shape`.

    `covariance` is that of the offsets and then of the shape's coefficients. `flicker` is the
    laser's relative variance from frame to frame.
    """

    offsets: Floats
    shape: Shape = EXPONENTIAL
    flicker: float = 0.0
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    #: Whether the step that led here was too small to matter.
    is_settled: bool = False
    #: How far the shape's coefficients should have moved, where they were held.
    ignored: Floats = field(default_factory=lambda: EXPONENTIAL.coefficients)

    @property
    def of_shape(self) -> Floats:
        """The covariance of the shape's coefficients."""
        return self.covariance[len(self.offsets) :, len(self.offsets) :]

    def finding(self) -> dict[str, Any]:
        """How far the shape is from one exponential, by the names that results have."""
        sigma = self.shape.sigma_stretch(self.of_shape)
        return {"shape_stretch": self.shape.stretch, "sigma_shape_stretch": sigma}

    def refined(
        self, fit: PixelFit, light: Floats, flicker: float | None, expected: Expected = ANY_SHAPE
    ) -> "Common":
        """One Gauss-Newton step, from a `fit` made with these values, of pixels with this `light`.

        If the `flicker` has not been measured, the likeliest is taken. Where each pixel has a
        stretch exponent, the shape is held, and only keeps a misfit from passing for flicker.
        """
        rows = len(self.offsets)
        evidence = _evidence(fit, light)
        now = np.r_[self.offsets, self.shape.coefficients - expected.shape.coefficients]
        of_shape = block_diag(np.zeros((rows, rows)), np.linalg.cholesky(expected.covariance))
        per_flicker = np.diag(np.r_[np.sqrt(fit.layout.flicker), np.zeros(len(now) - rows)])

        def solved(
            variance: float, width: float, information: Floats, score: Floats
        ) -> tuple[float, Floats]:
            """Twice the log of the evidence for this flicker, and for this `width` of the shape's
            prior; and the covariance with them."""
            root = width * of_shape + np.sqrt(variance) * per_flicker
            normal = root.T @ information @ root + np.eye(len(now))
            covariance = root @ np.linalg.solve(normal, root.T)
            score = score + information @ now
            price = _PRICE * ((variance > 0) + 2 * (width < 1))
            return score @ covariance @ score - np.linalg.slogdet(normal)[1] - price, covariance

        if flicker is None:
            clear = evidence.beyond(_CLEAR)
            flicker = float(max(_FLICKERS, key=lambda each: solved(each, 1.0, *clear)[0]))
        information, score = evidence.beyond(_ROUNDING)
        trials = [solved(flicker, width, information, score) for width in _WIDTHS]
        _, covariance = max(trials, key=lambda trial: trial[0])
        step = covariance @ (score + information @ now) - now
        ignored = step[rows:] * fit.stretch
        step[rows:] -= ignored
        step /= max(1.0, float(np.linalg.norm(step[rows:])) / _LONGEST_STEP)
        return Common(
            (self.offsets + step[:rows]).astype(np.float32),
            EXPONENTIAL if fit.stretch else Shape(self.shape.coefficients + step[rows:]),
            flicker,
            covariance,
            is_settled=bool(step @ information @ step < 0.5),
            ignored=ignored,
        )


def some_of(pixels: Floats, most: int) -> Floats:
    """The places of at most so many of the `pixels` that are True, from all over the image."""
    places = np.flatnonzero(pixels)
    return places[np.linspace(0, len(places), min(most, len(places)), endpoint=False).astype(int)]


def leverage(fit: PixelFit, light: Floats, pixels: Any = slice(None)) -> Floats:
    """How each offset and coefficient moves log T1 in some `pixels` of a `fit`, [pixel, which]."""
    influence = fit.influences[0][:, pixels]
    by_shape = np.einsum("rp,rpk->pk", influence, fit.by_coefficient(pixels))
    return np.c_[(influence * fit.scale[:, pixels] * light[pixels]).T, by_shape]


class _Evidence(NamedTuple):
    """The `information` and the `score` on each row's offset, and then on the shape.

    `sizes` are the lengths of those directions before each pixel's fit has taken its part.
    """

    information: Floats
    score: Floats
    sizes: Floats

    def beyond(self, least: float) -> tuple[Floats, Floats]:
        """The first two, from the patterns of which at least this share is left."""
        values, vectors = np.linalg.eigh(self.information / np.outer(self.sizes, self.sizes))
        vectors, values = vectors[:, values > least], values[values > least]
        patterns = self.sizes[:, None] * vectors
        return (patterns * values) @ patterns.T, patterns @ (self.score / self.sizes @ vectors)


def _evidence(fit: PixelFit, light: Floats) -> _Evidence:
    errors = fit.information[0] ** -0.5
    pixels = fit.has_signal & (errors < 0.5)  # a choice that is blind to their residuals
    size = len(fit.layout.delays) + len(EXPONENTIAL.coefficients)
    if fit.freedom < 1 or not pixels.any():
        return _Evidence(np.zeros((size, size)), np.zeros(size), np.ones(size))
    pixels &= fit.chi_square <= 10 * max(np.median(fit.chi_square[pixels]), fit.freedom)
    pixels = some_of(pixels, _MOST_PIXELS)

    moves = (fit.scale * light)[:, pixels].astype(float)
    residuals, bends = fit.residuals[:, pixels].astype(float), fit.by_coefficient(pixels)
    flat = bends.reshape(-1, bends.shape[-1])
    both = (moves[:, None] @ bends)[:, 0]
    information = np.block([[np.diag((moves**2).sum(axis=1)), both], [both.T, flat.T @ flat]])
    for direction in fit.directions():  # what each pixel's own parameters take up tells nothing
        unit = direction[:, pixels].astype(float)
        along = np.c_[(moves * unit).T, np.einsum("rp,rpk->pk", unit, bends)]
        information -= along.T @ along
        residuals = without(residuals, unit)
    score = np.r_[(moves * residuals).sum(axis=1), residuals.ravel() @ flat]

    squares = np.r_[(moves**2).sum(axis=1), (flat**2).sum(axis=0)]
    bias = _CURVATURE * float(np.median(errors[pixels]))
    worth = 1 / (1 + len(pixels) * bias**2)
    return _Evidence(information * worth, score * worth, np.sqrt(squares * worth) + 1e-30)
