"""The posterior, on a grid that zooms in from the whole prior for every checked result.

Nothing is carried from one to the next except cached values, so the result depends on the
data alone, and a region that early data ruled out comes back if later data favour it.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from math import floor, log2, prod
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from ..physics import Array, Terms
from ._allowances import Allowed
from ._models import Model

_CELLS = {1: 128, 2: 24, 3: 20}  # per axis, by the number of parameters
_REACH = 5.0  # a grid covers this many standard deviations each way
_COARSEST = 1.6  # widest cell, in conditional standard deviations, that still sums accurately
_MOST_POINTS = 70_000
_CACHED_VALUES = 4_000_000  # per grid
_CACHED_GRIDS = 8
#: The doubt about allowances is known to first order. Beyond this it only means "undetermined".
_MOST_ADDED = 0.7

#: For each axis: the grid's lower edge and width, as fractions of the prior's, and its cells.
Box = tuple[tuple[float, float, int], ...]


class Evidence(Protocol):
    """A part of the data that never changes, so that its misfit can be cached."""

    def chi_square(self, terms: Terms) -> Array: ...


@dataclass(frozen=True, eq=False)
class Posterior:
    """The `probability` of each cell of a grid with logarithmically spaced `axes`, in SI units."""

    parameters: tuple[str, ...]
    axes: tuple[Array, ...]
    probability: Array
    #: For each parameter, whether the grid reaches the prior's lower and upper bound.
    reaches: tuple[tuple[bool, bool], ...]
    #: The smallest misfit on the grid.
    chi_square: float
    #: False for a ridge too thin for the grid, which was widened to fit.
    resolved: bool
    #: Where the zoom ended.
    box: Box
    #: What the model allowed for besides these parameters, if anything.
    allowed: Allowed | None = None

    @cached_property
    def points(self) -> Array:
        return _mesh(self.axes)

    @cached_property
    def mean(self) -> Array:
        return self.points @ self.probability.ravel()

    @cached_property
    def covariance(self) -> Array:
        offsets = self.points - self.mean[:, None]
        return (offsets * self.probability.ravel()) @ offsets.T

    @cached_property
    def sigma(self) -> Array:
        # One cell can hold everything when the data press hard against the prior's edge.
        cells = self.mean * [np.log(axis[1] / axis[0]) for axis in self.axes]
        return np.sqrt(np.maximum(self.covariance.diagonal(), cells**2 / 12))

    @cached_property
    def mode(self) -> Array:
        return self.points[:, self.probability.argmax()]

    @cached_property
    def marginals(self) -> list[Array]:
        return [self.probability.sum(axis=others) for others in _others(len(self.axes))]

    def quantiles(self, scores: Sequence[float]) -> Array:
        """[parameter, score]: the quantiles that lie at these `scores` in a normal distribution."""
        found = []
        for axis, marginal in zip(self.axes, self.marginals, strict=True):
            # Cells sample the density at their middle; the second term makes the sum an integral.
            inner = marginal.cumsum()[:-1] + (marginal[1:] - marginal[:-1]) / 24
            below = np.maximum.accumulate(np.concatenate([[0.0], inner, [1.0]]))
            edges = axis[0] * (axis[1] / axis[0]) ** (np.arange(len(below)) - 0.5)
            found.append(np.interp(scores, ndtri(np.minimum(below + 1e-9, 1 - 1e-9)), edges))
        return np.array(found)

    def at_edge(self) -> list[tuple[str, str]]:
        """Each parameter, with "lower" or "upper", whose density is still high at that bound."""
        return [
            (name, side)
            for name, marginal, ends in zip(
                self.parameters, self.marginals, self.reaches, strict=True
            )
            for side, reached, cell in zip(("lower", "upper"), ends, (0, -1), strict=True)
            if reached and marginal[cell] > 0.05 * marginal.max()
        ]

    def widened(self, factors: Array) -> "Posterior":
        """The same, with each axis stretched about the mean by one of the `factors`."""
        stretched = zip(self.axes, self.mean, factors, strict=True)
        return replace(self, axes=tuple(mean * (axis / mean) ** f for axis, mean, f in stretched))

    def allowing(self, allowed: Allowed) -> "Posterior":
        """The same, widened by the doubt about what was `allowed` for."""
        added = np.minimum(allowed.added, _MOST_ADDED)
        factors = np.hypot(1, added * self.mean / self.sigma)
        return replace(self.widened(factors), allowed=allowed)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Random points, indexed [parameter, draw]."""
        cells = rng.choice(self.probability.size, size, p=self.probability.ravel())
        steps = np.array([[axis[1] / axis[0]] for axis in self.axes])
        return self.points[:, cells] * steps ** rng.uniform(-0.5, 0.5, (len(steps), size))


class _Grid:
    """The model's terms and the prior on one box, and the misfits already computed there."""

    def __init__(self, box: Box, model: Model, bounds: Array, prior: str) -> None:
        self.shape = tuple(cells for _, _, cells in box)
        self.axes = tuple(
            low * (high / low) ** (start + width * (np.arange(cells) + 0.5) / cells)
            for (start, width, cells), (low, high) in zip(box, bounds, strict=True)
        )
        points = _mesh(self.axes)
        terms = model.terms(points)
        # Most batches play the delays of the batch before, or of the one before that.
        recent = lru_cache(maxsize=2)(lambda delays: terms(np.frombuffer(delays)))
        self._terms: Terms = lambda delays: recent(delays.tobytes())
        # A cell of a logarithmic grid holds a share of a uniform prior in proportion to its value.
        self.penalty = -2 * np.log(points).sum(axis=0).reshape(self.shape) * (prior == "uniform")
        self._known: WeakKeyDictionary[Evidence, Array] = WeakKeyDictionary()

    def chi_square(self, evidence: Sequence[tuple[Evidence, float]]) -> Array:
        total = np.zeros(prod(self.shape))
        keep = len(evidence) * total.size <= _CACHED_VALUES
        for part, weight in evidence:
            if (misfit := self._known.get(part)) is None:
                misfit = part.chi_square(self._terms)
                if keep:
                    self._known[part] = misfit
            total += weight * misfit
        return total.reshape(self.shape)


class Zoom:
    """Computes posteriors for one model and prior."""

    def __init__(self, model: Model, bounds: Array, prior: str) -> None:
        self._model, self._bounds, self._prior = model, bounds, prior
        self._grids: OrderedDict[Box, _Grid] = OrderedDict()

    def posterior(
        self, evidence: Sequence[tuple[Evidence, float]], start: Box | None = None
    ) -> Posterior:
        """Zoom in from the whole prior, or for a quick update from the box at `start`."""
        box: Box = start or ((0.0, 1.0, _CELLS[len(self._bounds)]),) * len(self._bounds)
        visited = set()
        while True:
            visited.add(box)
            grid = self._grid(box)
            misfit = grid.chi_square(evidence)
            closer = _next_box(box, misfit + grid.penalty)
            if closer in visited or len(visited) > 30:
                break
            box = closer
        zoomed = box
        while (coarse := _coarseness(misfit)).max() > _COARSEST:
            finer = tuple(
                (start, width, 2 * cells if ratio > _COARSEST else cells)
                for (start, width, cells), ratio in zip(box, coarse, strict=True)
            )
            if prod(cells for _, _, cells in finer) > _MOST_POINTS:
                break
            box, grid = finer, self._grid(finer)
            misfit = grid.chi_square(evidence)
        widening = max(1.0, coarse.max() / _COARSEST) ** 2
        total = (misfit - misfit.min()) / widening + grid.penalty
        density = np.exp((total.min() - total) / 2)
        return Posterior(
            self._model.parameters,
            grid.axes,
            density / density.sum(),
            tuple((start <= 0, start + width >= 1 - 1e-12) for start, width, _ in box),
            float(misfit.min()),
            resolved=bool(widening < 2),
            box=zoomed,
        )

    def _grid(self, box: Box) -> _Grid:
        if box not in self._grids:
            self._grids[box] = _Grid(box, self._model, self._bounds, self._prior)
            if len(self._grids) > _CACHED_GRIDS:
                self._grids.popitem(last=False)
        self._grids.move_to_end(box)
        return self._grids[box]


def _mesh(axes: Sequence[Array]) -> Array:
    points = np.empty((len(axes), *map(len, axes)))
    for index, axis in enumerate(axes):
        points[index].swapaxes(index, -1)[...] = axis
    return points.reshape(len(axes), -1)


@cache
def _others(dimensions: int) -> list[tuple[int, ...]]:
    return [tuple(a for a in range(dimensions) if a != axis) for axis in range(dimensions)]


def _plausible(misfit: Array) -> Array:
    """The cells that may hold probability, counting valleys that slip between grid points."""
    distance = np.sqrt(misfit - misfit.min())  # in standard deviations
    plausible = distance < _REACH
    for axis in range(distance.ndim):
        line = distance.swapaxes(0, axis)
        padded = np.concatenate([line[1:2], line, line[-2:-1]])
        before, after = padded[:-2], padded[2:]
        # A valley's floor can be lower than its lowest point, by about half of its steeper side.
        valley = line <= np.minimum(before, after)
        valley &= 1.6 * line - 0.6 * np.maximum(before, after) < _REACH
        plausible |= valley.swapaxes(0, axis)
    return plausible


def _next_box(box: Box, misfit: Array) -> Box:
    """A box around the plausible cells. Boxes lie on a lattice, so that they recur."""
    plausible = _plausible(misfit)
    closer = []
    for (start, width, cells), others in zip(box, _others(len(box)), strict=True):
        occupied = np.nonzero(plausible.any(axis=others))[0]
        first, last = int(occupied[0]), int(occupied[-1])
        # Where the cells touch the box's side, there may be more beyond it.
        low = max(0.0, start + width * (first - 0.5 if first else -cells / 4) / cells)
        high = min(1.0, start + width * (last + 1.5 if last < cells - 1 else 1.25 * cells) / cells)
        size = min(1.0, 2 ** -(min(floor(-2 * log2(1.125 * (high - low))), 60) / 2))
        if size >= width and start <= low + 1e-12 and high <= start + width + 1e-12:
            closer.append((start, width, cells))
        else:
            corner = round(((low + high - size) / 2) / (size / 9)) * (size / 9)
            closer.append((min(max(corner, 0.0), 1.0 - size), size, cells))
    return tuple(closer)


def _coarseness(misfit: Array) -> Array:
    """Each axis' cell size over the conditional standard deviation at the best point."""
    best = [int(index) for index in np.unravel_index(misfit.argmin(), misfit.shape)]
    found = []
    for axis, centre in enumerate(best):
        through: list[Any] = [*best[:axis], slice(None), *best[axis + 1 :]]
        line = misfit[tuple(through)]
        inside = 0 < centre < len(line) - 1
        found.append((line[centre - 1] + line[centre + 1]) / 2 - line[centre] if inside else 0.0)
    return np.sqrt(found)
