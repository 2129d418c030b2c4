"""The fit of a lab's own stack: frames at fixed delays, in any unit, with unknown noise."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..core.errors import InputError
from ._estimate import MapEstimate, Region
from ._image import MapFit, Runner
from ._shift import about_shift, middle, shift_between
from ._tile import Floats, Layout, Tile, Trace, joined

_SAMPLE, _BANDS = 4096, 16


class Stack(Protocol):
    """Frames that can be read a few rows at a time. It must pickle, without its data."""

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a frame."""

    @property
    def delays(self) -> Floats:
        """Each frame's delay in seconds, in any order."""

    @property
    def reference(self) -> str | None:
        """What to do with the reference frames: "divide", "subtract", or None."""

    def read(self, rows: slice) -> tuple[Floats, Floats | None]:
        """Signal and reference in these `rows`, [frame, row, column], and NaN where saturated."""


class _StackFrames:
    """A stack as tiles, with its values over a `unit` that float32 can square."""

    in_electrons, flicker, noise = False, None, None

    def __init__(self, stack: Stack, unit: float) -> None:
        self._stack, self.shape, self._unit = stack, stack.shape, unit
        delays = np.asarray(stack.delays, dtype=float)
        self._order = np.argsort(delays, kind="stable")
        # Frames with and without a pi pulse meet, so their difference has no offset.
        trace = Trace(slice(0, len(delays)), has_offset=stack.reference != "subtract")
        self.layout = Layout(delays[self._order], (trace,), 0, np.ones(len(delays)))

    def tile(self, rows: slice) -> Tile:
        signal, second = self._stack.read(rows)
        with np.errstate(all="ignore"):
            values = self._flat(signal)
            light = values.mean(axis=0)
            if self._stack.reference and second is not None:
                reference = self._flat(second)
                level = reference.mean(axis=0)
                light = (light + level) / 2
                if self._stack.reference == "subtract":
                    values -= reference
                else:  # a pixel whose reference reaches zero is dark
                    is_lit = reference.min(axis=0) > 0
                    values = np.where(is_lit, values / reference * level, np.float32(0))
                    light *= is_lit
        return Tile(values, np.broadcast_to(np.float32(1), values.shape), abs(light))

    def _flat(self, frames: Floats) -> Floats:
        ordered = np.asarray(frames, dtype=np.float32)[self._order]
        ordered /= self._unit
        return ordered.reshape(len(ordered), -1)

    def sample(self) -> Tile:
        height, width = self.shape
        thickness = -(-_SAMPLE // (_BANDS * width))
        bands = [slice(0, height)]
        if height > 2 * _BANDS * thickness:
            tops = ((np.arange(_BANDS) + 0.5) * height / _BANDS - thickness / 2).astype(int)
            bands = [slice(top, top + thickness) for top in tops.tolist()]
        whole = joined([self.tile(rows) for rows in bands])
        return whole.only(slice(None, None, len(whole.light) // _SAMPLE | 1))


class StackFit:
    """T1 in each pixel of a `stack`, by default with one shape of the decay for all of them.

    With `stretch` True each has a stretch exponent, and with False it is one exponential.
    ``run(function, tiles)`` gives the function's results in order, and may work in parallel.
    """

    def __init__(self, stack: Stack, stretch: bool | None = None, run: Runner = map) -> None:
        needed = 3 + bool(stretch) + (stack.reference != "subtract")
        if (delays := len(np.unique(stack.delays))) < needed:
            raise InputError(
                f"the stack has {delays} different delays, and needs {needed}: one more than the "
                "fit has unknowns, to show the noise"
            )
        frames, _ = stack.read(middle(stack.shape[0]))
        first, last = (frames[k][:, middle(stack.shape[1])] for k in (0, -1))
        shifted = about_shift(shift_between(first, last), "from the first frame to the last")
        self._unit = float(abs(first).max(where=np.isfinite(first), initial=0)) or 1.0
        self._fit = MapFit(_StackFrames(stack, self._unit), stretch, warnings=shifted, run=run)

    @cached_property
    def estimate(self) -> MapEstimate:
        """The map. Its errors come from the scatter about the fits."""
        estimate = self._fit.estimate
        estimate.brightness[...] *= self._unit
        return estimate

    def region(self, where: Any = None) -> Region:
        """The fit to the summed data of the pixels `where`: see `MapAgent.region`."""
        return self._fit.region(where)
