"""What the simulated camera looks at: a layer of NV centres under a cell, a channel and bars."""

import numpy as np

from ._propagation import Array
from ._settings import CameraTruth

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
