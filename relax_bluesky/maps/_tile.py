"""What the fit of a map is given: some pixels' values, in rows that all pixels share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

#: float32 for pixels, which is what makes a map quick; float64 for the sum over a region.
Floats = NDArray[Any]
#: A wider relative error is no longer near Gaussian, so it would say less than it seems to.
WIDEST = 0.3


class Trace(NamedTuple):
    """Rows that follow one decay, with an amplitude of its own, and an offset if `has_offset`."""

    rows: slice
    has_offset: bool

    @property
    def unknowns(self) -> int:
        return 1 + self.has_offset


@dataclass(frozen=True, eq=False)
class Layout:
    """The `delays` of the rows, which rise within each of the `traces`.

    The trace `main` holds most of the data. `flicker` is the variance of each row's value over
    the light, if the laser's variance from frame to frame were 1.
    """

    delays: Floats
    traces: tuple[Trace, ...]
    main: int
    flicker: Floats

    @cached_property
    def spare(self) -> int:
        """The rows that are left for the decay's shape, and for checking it."""
        return len(self.delays) - sum(trace.unknowns for trace in self.traces)


class Tile(NamedTuple):
    """`values` and `variances` are [row, pixel]. A saturated pixel's `light` is NaN."""

    values: Floats
    variances: Floats
    light: Floats

    def only(self, pixels: Any) -> "Tile":
        return Tile(self.values[:, pixels], self.variances[:, pixels], self.light[pixels])

    def summed(self) -> "Tile":
        """All its pixels as one."""
        return Tile(*(each.sum(axis=-1, keepdims=True, dtype=float) for each in self))


def joined(tiles: Sequence[Tile]) -> Tile:
    """The pixels of all the `tiles`."""
    return Tile(*(np.concatenate(arrays, axis=-1) for arrays in zip(*tiles, strict=True)))


class Frames(Protocol):
    """Where tiles come from: an agent's summed frames, or a lab's stack."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def in_electrons(self) -> bool:
        """Whether the tiles' variances are shot noise. If not, the fit must find the noise."""

    @property
    def flicker(self) -> float | None:
        """The laser's relative variance from frame to frame, if it has been measured."""

    @property
    def noise(self) -> float | None:
        """The true variances over the tiles' own, if that has been measured."""

    def tile(self, rows: slice) -> Tile:
        """The pixels in these `rows` of the image."""

    def sample(self) -> Tile:
        """A few thousand pixels from all over the image."""
