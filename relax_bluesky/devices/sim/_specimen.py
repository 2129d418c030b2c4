"""What the simulated camera looks at: a layer of NV centres with a pattern, or particles."""

import numpy as np
from scipy.special import ndtr

from ._propagation import Array
from ._settings import CameraTruth, Particles

_DIMMEST = 0.55  # of the light, in the corners
_RABI_SLOPE = 0.4  # the microwaves fall by this much from top to bottom
#: The cell's vesicles, as (down, across, radius). The field is 1 high, and 4/3 wide.
_VESICLES = (
    (0.20, 0.30, 0.030),
    (0.44, 0.24, 0.036),
    (0.50, 0.42, 0.026),
    (0.38, 0.62, 0.040),
    (0.22, 0.61, 0.024),
    (0.31, 0.19, 0.020),
)
#: Groups of three bars, as (top, width of a bar).
_BARS = ((0.08, 0.050), (0.27, 0.032), (0.46, 0.021))
_DIMMEST_PARTICLE = 0.1  # of the brightest
_FAINT = 0.01  # of the brightest particle's peak: a pixel with less has no true T1

Places = tuple[Array, Array, Array]
"""Where spins are followed: the `t1`, `light` and `rabi` of each, as in `Specimen`."""


class Specimen:
    """The `truth` at the pixels of these `rows` and `columns`, counted on the whole sensor.

    `t1` is in seconds. `light` and `rabi` are relative to their nominal values, and `density`
    is 1 where there are NV centres.
    """

    def __init__(self, truth: CameraTruth, rows: Array, columns: Array) -> None:
        height, width = truth.shape
        down, across = np.meshgrid(rows / height, columns / width * 4 / 3, indexing="ij")
        shortest, longest = truth.t1
        self.t1 = longest * (shortest / longest) ** _magnetic_noise(down, across)
        self.light = _DIMMEST ** (((down - 0.5) ** 2 + (across - 2 / 3) ** 2) / (1 / 4 + 4 / 9))
        self.rabi = 1 + _RABI_SLOPE * (0.5 - down)
        self.density = np.clip((1 - down + across - 0.24) / 0.02, 0, 1)  # the diamond's corner

    def places(self, rows: slice) -> Places:
        """Those whose light falls on these `rows` of the frame."""
        return self.t1[rows].ravel(), self.light[rows].ravel(), self.rabi[rows].ravel()

    def image(self, rows: slice, glow: Array, lit: Array) -> Array:
        """These `rows` of each frame, from the `glow` of their places in its `lit` seconds."""
        return glow.reshape(len(glow), *self.t1[rows].shape)


class Scattered(Specimen):
    """`particles` on a dark field, seen by pixels that are `binning` wide.

    `self.particles` lists the `row` and `column` of each in the frame, its `t1` and its
    `brightness`. A pixel's `t1` is the mean of its particles', weighted by their light, or NaN.
    """

    def __init__(
        self, truth: CameraTruth, rows: Array, columns: Array, particles: Particles, binning: int
    ) -> None:
        super().__init__(truth, rows, columns)
        draws = np.random.default_rng([particles.seed, 4]).random((particles.count, 4)).T
        t1 = truth.t1[0] * (truth.t1[1] / truth.t1[0]) ** draws[2]
        brightness = _DIMMEST_PARTICLE ** draws[3]
        row = (draws[0] * truth.shape[0] - rows[0]) / binning
        column = (draws[1] * truth.shape[1] - columns[0]) / binning
        self.particles = {"row": row, "column": column, "t1": t1, "brightness": brightness}

        self._down = _point_spread(len(rows), row, particles.width / binning) * brightness
        self._across = _point_spread(len(columns), column, particles.width / binning).T
        nearest = self._down.argmax(axis=0), self._across.argmax(axis=1)
        self._places = t1, self.light[nearest], self.rabi[nearest]
        self._background, self.density = particles.background, np.ones(self.t1.shape)
        seen = self._down @ self._across
        self.t1 = (self._down * t1) @ self._across / np.where(seen > _FAINT, seen, np.nan)

    def places(self, rows: slice) -> Places:
        return self._places

    def image(self, rows: slice, glow: Array, lit: Array) -> Array:
        spots = (self._down[rows] * glow[:, None]) @ self._across
        return spots + self._background * lit[:, None, None]


def _point_spread(pixels: int, centres: Array, width: float) -> Array:
    """The mean over each pixel of a Gaussian whose peak is 1, as [pixel, centre]."""
    edges = np.arange(pixels + 1)[:, None] - 0.5
    return np.diff(ndtr((edges - centres) / width), axis=0) * np.sqrt(2 * np.pi) * width


def _inside(distance: Array) -> Array:
    """1 where the `distance` from an outline is negative, with a soft edge."""
    return (1 - np.tanh(distance / 0.008)) / 2


def _magnetic_noise(down: Array, across: Array) -> Array:
    """From 0 where T1 is longest to 1 where it is shortest."""
    noise = 0.08 * down

    def paint(distance: Array, level: Array | float) -> None:
        noise[:] += _inside(distance) * (level - noise)

    angle = np.arctan2(down - 0.33, across - 0.42)
    outline = 0.25 + 0.05 * np.cos(2 * angle) + 0.015 * np.cos(5 * angle + 1)
    cell = np.hypot(down - 0.33, across - 0.42) - outline
    paint(cell, 0.7)
    paint(cell + 0.03, 0.42)
    paint(np.hypot(down - 0.31, (across - 0.43) / 1.2) - 0.075, 0.15)
    for row, column, radius in _VESICLES:
        paint(np.hypot(down - row, across - column) - radius, 1.0)
    channel = np.abs(down - 0.79 - 0.07 * np.sin(7 * across)) - 0.065
    paint(channel, 0.2 + 0.6 * across)
    for top, width in _BARS:
        for bar in range(3):
            sideways = np.abs(across - 1.05 - 2 * width * (bar - 1)) - width / 2
            paint(np.maximum(sideways, np.abs(down - top - 0.07) - 0.07), 0.85)
    return noise
