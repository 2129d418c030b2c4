"""Weighted least squares of a decay in many pixels at once.

In each trace, value = amplitude * decay(delay / T1) + offset. The decay has one `Shape` in all
pixels, or else a stretch exponent in each. The amplitudes and offsets enter linearly, and are
projected out. A grid of T1, as one matrix product, finds the best fit roughly, and Gauss-Newton
steps finish it. All vectors are divided by their noise.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..physics import Shape
from ._tile import Floats, Layout, Tile, Trace

_GRID_STEP = 0.3  # in log T1
#: A shape is looked up in a table, which has this many steps to one of the grid.
_FINER = 30
_FAR = 1.1  # in log T1
_MOST_STEPS = 7
_STRETCHES = (0.45, 0.7, 1.0, 1.5)
_STRETCH_LIMITS = (0.15, 4.0)
#: exp(-30) is nothing, and its square is still a normal float32. Subnormal ones are slow.
_DECAYED = 30.0
_TINY = 1e-30
EXPONENTIAL = Shape()


def dot(one: Floats, other: Floats) -> Floats:
    """The scalar product over the rows, for each pixel."""
    return np.einsum("rp,rp->p", one, other)


def without(vector: Floats, unit: Floats) -> Floats:
    """A `vector` less its part along a `unit` vector."""
    return vector - unit * dot(unit, vector)


def normalised(vector: Floats) -> Floats:
    return vector / np.sqrt(dot(vector, vector) + _TINY)


class Grid:
    """The `decays` [row, point] at each of the `stretches`, and within that at each `log_t1`.

    It runs from a T1 that is over before the second delay, to one that has hardly begun at the end.
    """

    def __init__(self, layout: Layout, stretch: bool, shape: Shape) -> None:
        self._layout, self.shape, delays = layout, shape, np.unique(layout.delays)
        shortest, longest = (delays[1] - delays[0]) / 8, 30 * delays[-1]
        self.log_t1 = np.arange(np.log(shortest), np.log(longest), _GRID_STEP)
        self.stretches = np.array(_STRETCHES if stretch else [1.0])
        exponents = shape.exponents(layout.delays[:, None, None] / np.exp(self.log_t1))
        self.decays = _decays(
            layout, (exponents ** self.stretches[:, None]).reshape(len(exponents), -1)
        )
        for rows, has_offset in layout.traces:
            decay = self.decays[rows]
            self.decays[rows] = normalised(decay - has_offset * decay.mean(axis=0))
        #: The values of log T1 in the tables below.
        self.fine = (
            self.log_t1[0] + _GRID_STEP * np.arange(-_FINER, _FINER * len(self.log_t1)) / _FINER
        )

    def places(self, log_t1: Floats) -> Floats:
        """The nearest place in the tables."""
        steps = np.nan_to_num((log_t1 - float(self.fine[0])) * (_FINER / _GRID_STEP))
        return np.rint(steps).clip(0, len(self.fine) - 1).astype(int)

    @cached_property
    def tables(self) -> Floats:
        """Each [row, place]: the decay, and how its log changes with log T1 and with a stretch."""
        ages = self._layout.delays[:, None] / np.exp(self.fine)
        exponents, by_t1, _ = self.shape.local(ages, coefficients=False)
        decays = _decays(self._layout, exponents)
        return np.array([decays, by_t1, _by_stretch(exponents)], np.float32)


grid_for = lru_cache(maxsize=4)(Grid)


def _decays(layout: Layout, exponents: Floats) -> Floats:
    """Each trace starts from 1."""
    traces = [exponents[rows][0] - exponents[rows] for rows, _ in layout.traces]
    return np.exp(np.maximum(np.concatenate(traces), -_DECAYED))


def _by_stretch(exponents: Floats) -> Floats:
    return -exponents * np.log(exponents + _TINY)


class PixelFit:
    """The best decay in each pixel of a `tile`, which must have no NaN.

    `parameters` are log T1 and, with `stretch`, the stretch exponent's log: [parameter, pixel].
    `gain` is how much the decay lowers chi-square, and so the signal-to-noise ratio squared.
    """

    def __init__(
        self, layout: Layout, tile: Tile, stretch: bool, shape: Shape = EXPONENTIAL
    ) -> None:
        self.layout, self.stretch = layout, stretch
        self.grid = grid_for(layout, stretch, shape)
        #: One over the noise of each value.
        self.scale = 1 / np.sqrt(tile.variances)
        self._delays = layout.delays.astype(self.scale.dtype)[:, None]
        self._data = np.empty_like(self.scale)
        self._flat: dict[int, Floats] = {}
        for rows, has_offset in layout.traces:
            values, scale = tile.values[rows], self.scale[rows]
            if has_offset:
                self._flat[rows.start] = normalised(scale)
                values = values - values[0]  # which keeps the digits of a small decay
            self._data[rows] = self._less_offset(rows, values * scale)

        #: The gain at each point of the grid, [pixel, point].
        self.gains = self._gains_of(layout.traces[0])
        for trace in layout.traces[1:]:
            self.gains += self._gains_of(trace)
        self.parameters = self._best_on_grid()
        for number in range(1, _MOST_STEPS + 1):
            self._step()
            matters = self.information.min(axis=0) > 10
            if number >= (4 if stretch else 1) and self._is_settled[matters].all():
                break
        for slope, step in zip(self._slopes, self._last_step, strict=True):
            self.residuals -= slope * step

    def _less_offset(self, rows: slice, vector: Floats) -> Floats:
        flat = self._flat.get(rows.start)
        return vector if flat is None else without(vector, flat)

    def _gains_of(self, trace: Trace) -> Floats:
        scale = self.scale[trace.rows]
        decays = self.grid.decays[trace.rows].astype(scale.dtype)
        overlap = (self._data[trace.rows] * scale).T @ decays
        length = (scale**2).T @ decays**2
        if trace.has_offset:
            along = (self._flat[trace.rows.start] * scale).T @ decays
            length -= np.square(along, out=along)
        np.square(overlap, out=overlap)
        return np.divide(overlap, np.maximum(length, _TINY, out=length), out=overlap)

    def _best_on_grid(self) -> Floats:
        """The top of a parabola through the best point and its neighbours in T1."""
        size, pixels = len(self.grid.log_t1), np.arange(len(self.gains))
        which, place = np.divmod(self.gains.argmax(axis=1), size)
        place = place.clip(1, size - 2)
        best = pixels * self.gains.shape[1] + which * size + place
        below, at, above = (self.gains.take(best + k) for k in (-1, 0, 1))
        shift = (above - below) / np.maximum(2 * (2 * at - above - below), 1e-6)
        found = [self.grid.log_t1[place] + _GRID_STEP * shift.clip(-1, 1)]
        if self.stretch:
            found.append(np.log(self.grid.stretches[which]))
        return np.array(found, dtype=self.scale.dtype)

    def _step(self) -> None:
        """Fit the amplitudes at the present parameters, and take one Gauss-Newton step."""
        if self.stretch:
            stretch = np.exp(self.parameters[1])
            self._exponents = (self._delays * np.exp(-self.parameters[0])) ** stretch
            decays, by_t1 = _decays(self.layout, self._exponents), self._exponents * stretch
        else:
            self._places = self.grid.places(self.parameters[0])
            self.parameters[0] = self.grid.fine[self._places]
            decays, by_t1 = self._looked_up(0), self._looked_up(1)
        self._decays, self._units = decays, np.empty_like(decays)
        self.amplitudes, self.residuals = [], np.empty_like(decays)
        self.gain = np.zeros_like(decays[0])
        for rows, _ in self.layout.traces:
            decay = decays[rows]
            decay *= self.scale[rows]
            shape = self._less_offset(rows, decay)
            length = np.sqrt(dot(shape, shape) + _TINY)
            unit = np.divide(shape, length, out=self._units[rows])
            height = dot(unit, self._data[rows])
            np.subtract(self._data[rows], unit * height, out=self.residuals[rows])
            self.gain += height**2
            self.amplitudes.append(height / length)
            decay *= self.amplitudes[-1]

        slopes = [self._slope(by_t1)]
        if self.stretch:
            slopes.append(self._slope(_by_stretch(self._exponents)))
        self._slopes = slopes
        if self.stretch:  # each parameter moves with the part of its slope that the other lacks
            slopes = [without(slopes[k], normalised(slopes[1 - k])) for k in (0, 1)]
        #: The Fisher information on each parameter, and how each value moves it.
        self.information = np.array([dot(slope, slope) + _TINY for slope in slopes])
        self.influences = [s / info for s, info in zip(slopes, self.information, strict=True)]
        self._last_step = np.array([dot(each, self.residuals) for each in self.influences])
        self.parameters += self._last_step.clip(-_GRID_STEP, _GRID_STEP)
        if self.stretch:
            self.parameters[1] = self.parameters[1].clip(*np.log(_STRETCH_LIMITS))

    @property
    def _is_settled(self) -> Floats:
        """Whether the next step, which is about the square of the last, is under 0.1 sigma."""
        next_step = np.square(self._last_step).sum(axis=0)
        return (next_step**2 * self.information < 0.01).all(axis=0)

    def _slope(self, factor: Floats) -> Floats:
        """The fitted decay times a `factor`, less what amplitudes and offsets can take up."""
        slope = self._decays * factor
        for rows, _ in self.layout.traces:
            slope[rows] = without(self._less_offset(rows, slope[rows]), self._units[rows])
        return slope

    def _looked_up(self, table: int) -> Floats:
        return (
            self.grid.tables[table].astype(self.scale.dtype, copy=False).take(self._places, axis=1)
        )

    def stretch_score(self) -> Floats:
        """The score on the log of a stretch exponent that each pixel might have of its own."""
        return dot(self._decays * self._looked_up(2), self.residuals)

    def stretch_information(self) -> Floats:
        """The Fisher information on the same."""
        slope = self._slope(self._looked_up(2))
        return dot(slope, slope) - dot(slope, self._slopes[0]) ** 2 / self.information[0]

    def by_coefficient(self, pixels: Any = slice(None)) -> Floats:
        """How the fit of some `pixels` changes with the shape, [row, pixel, coefficient]."""
        if self.stretch:
            ages = self._exponents[:, pixels].astype(float)
        else:
            ages = self.layout.delays[:, None] / np.exp(self.grid.fine[self._places[pixels]])
        factors = self.grid.shape.local(ages).by_coefficient
        factors *= self._decays[:, pixels, None]
        return factors

    def directions(self) -> list[Floats]:
        """Orthonormal vectors along which the fit has taken up the data."""
        found = []
        for rows, has_offset in self.layout.traces:
            for unit in [self._units[rows], *([self._flat[rows.start]] if has_offset else [])]:
                found.append(np.zeros_like(self.scale))
                found[-1][rows] = unit
        found.append(normalised(self._slopes[0]))
        if self.stretch:
            found.append(normalised(without(self._slopes[1], found[-1])))
        return found

    @property
    def freedom(self) -> int:
        """The degrees of freedom of `chi_square`."""
        return self.layout.spare - len(self.parameters)

    @cached_property
    def chi_square(self) -> Floats:
        return dot(self.residuals, self.residuals)

    @cached_property
    def has_signal(self) -> Floats:
        """Whether there is a decay at all. Noise alone passes about once in a million pixels."""
        return self.gain > 25 + 2.5 * (len(self.layout.traces) + len(self.parameters))

    @cached_property
    def is_bounded(self) -> Floats:
        """Whether the fit has settled, and a T1 three times off, or further, is 3 sigma away."""
        size = len(self.grid.log_t1)
        by_stretch = self.gains.reshape(len(self.gains), -1, size)
        gains = (by_stretch.max(axis=1) if self.stretch else by_stretch).ravel()
        place = np.nan_to_num((self.parameters[0] - self.grid.log_t1[0]) / _GRID_STEP)
        starts, bounded = np.arange(0, len(gains), size), self.has_signal & self._is_settled
        for away in (-size, -_FAR / _GRID_STEP, _FAR / _GRID_STEP, size):
            rival = np.rint(place + away).clip(0, size - 1).astype(int)
            bounded &= self.gain > gains.take(starts + rival) + 9
        return bounded
