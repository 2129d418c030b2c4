"""An agent's frames, summed by cycle, so that memory follows the cycles and not the batches.

At each delay, the frames that end in the state that was prepared are bright, and the others dark.
Their difference decays as exp(-delay / T1), whatever the background. Each cycle has an amplitude
of its own in each pixel, so the sum of its batches keeps that form, whatever drifted in between.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..physics import Batch
from ._tile import Floats, Layout, Tile, Trace

_SAMPLE = 4096

#: For each delay, the shots of a batch that are added, and perhaps those that are taken off.
Rows = dict[float, list[list[int]]]


class Group(NamedTuple):
    """The `rows` of a batch that go to the pool `key`. If it `is_loose`, drift does not cancel."""

    key: Hashable
    rows: Rows
    has_offset: bool
    is_loose: bool


def groups_of(batch: Batch) -> Iterator[Group]:
    """The delays of a `batch`, in groups that have the same kinds of shot."""
    by_delay: dict[float, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for index, shot in enumerate(batch.shots):
        by_delay[shot.delay][shot.prepare != shot.read].append(index)
    by_kinds: dict[Hashable, Rows] = defaultdict(dict)
    for delay in sorted(by_delay):
        sides = [side for side in by_delay[delay] if side]
        by_kinds[tuple(_mix(batch, side) for side in sides)][delay] = sides

    for kinds, rows in by_kinds.items():
        first, *later = rows
        has_offset = len(rows[first]) == 1
        if len(later) > has_offset:
            sides = [side for row in rows.values() for side in row]
            sizes = [sum(batch.shots[index].repeats for index in side) for side in sides]
            cycle = (*rows, *(Fraction(size, sizes[0]) for size in sizes))
            yield Group((kinds, cycle), rows, has_offset, False)
        elif later:  # one delay and its reference
            yield Group((kinds, first), {later[0]: rows[later[0]] + rows[first]}, True, True)
        else:
            yield Group(kinds, rows, has_offset, True)


def _mix(batch: Batch, side: list[int]) -> frozenset[tuple[str, Fraction]]:
    """Each signal's share of some shots."""
    repeats: Counter[str] = Counter()
    for index in side:
        repeats[batch.shots[index].signal] += batch.shots[index].repeats
    return frozenset((signal, Fraction(n, repeats.total())) for signal, n in repeats.items())


class Sum(NamedTuple):
    """The `electrons` in each pixel, from so many `readouts` in so many `frames`."""

    electrons: Any
    readouts: float
    frames: float


class Pool:
    """The sums of one trace: for each delay, one that is added and perhaps one taken off."""

    def __init__(self, group: Group) -> None:
        self.has_offset, self.is_loose = group.has_offset, group.is_loose
        self.rows: dict[float, list[Sum]] = {}

    def add(self, rows: Rows, batch: Batch, frames: Sequence[Floats]) -> None:
        for delay, sides in rows.items():
            empty = (Sum(np.zeros(frames[0].shape, np.float32), 0, 0) for _ in sides)
            sums = self.rows.get(delay) or list(empty)
            for place, side in enumerate(sides):
                electrons, readouts, count = sums[place]
                for index in side:
                    np.add(electrons, frames[index], out=electrons, casting="unsafe")
                readouts += float(batch.readouts[side].sum())
                sums[place] = Sum(electrons, readouts, count + len(side) * batch.repetitions)
            self.rows[delay] = sums
        self.rows = dict(sorted(self.rows.items()))

    @property
    def readouts(self) -> float:
        return sum(each.readouts for row in self.rows.values() for each in row)

    @property
    def flicker(self) -> list[float]:
        """For each row, the variance that flicker adds, if it is 1 in one frame."""
        return [sum(1 / each.frames for each in row) for row in self.rows.values()]


def tile_of(rows: Sequence[Sequence[Sum]], read_noise: float, pixels: Any = ...) -> Tile:
    """Some `pixels` of these `rows`, in photoelectrons per readout."""
    first = np.ravel(rows[0][0].electrons[pixels])
    values, variances = np.zeros((2, len(rows), len(first)), first.dtype)
    light, part, readouts = np.zeros_like(first), np.empty_like(first), 0.0
    with np.errstate(all="ignore"):  # infinite values, which count as saturated
        for value, variance, row in zip(values, variances, rows, strict=True):
            for sign, each in zip((1, -1), row, strict=False):
                electrons = np.ravel(each.electrons[pixels])
                value += np.multiply(electrons, sign / each.readouts, out=part)
                np.maximum(electrons, 1, out=part)
                if read_noise:
                    part += read_noise**2 * each.frames
                variance += np.multiply(part, each.readouts**-2, out=part)
                light += electrons
                readouts += each.readouts
    return Tile(values, variances, light / readouts)


class Pools:
    """All the frames of an image of this `shape`, from a camera with this `read_noise`."""

    in_electrons = True

    def __init__(self, shape: tuple[int, int], read_noise: float) -> None:
        self.shape, self._read_noise = shape, read_noise
        self._pools: dict[Hashable, Pool] = {}
        self._flicker_sum = self._flicker_freedom = 0.0
        self.layout = Layout(np.zeros(0), (), 0, np.zeros(0))
        # At random, since a regular one could fall in step with a pattern in the sample.
        size = shape[0] * shape[1]
        chosen = np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False)
        self.sampled = np.unravel_index(np.sort(chosen), shape)

    def add(self, batch: Batch, frames: Sequence[Floats]) -> None:
        for group in groups_of(batch):
            pool = self._pools.setdefault(group.key, Pool(group))
            if pool.rows and not pool.is_loose:
                self._compare(pool, group, batch, frames)
            pool.add(group.rows, batch, frames)

        used = self._used
        ends = np.cumsum([0, *(len(pool.rows) for pool in used)]).tolist()
        self.layout = Layout(
            np.array([delay for pool in used for delay in pool.rows]),
            tuple(Trace(slice(*ends[k : k + 2]), pool.has_offset) for k, pool in enumerate(used)),
            int(np.argmax([pool.readouts for pool in used] or [0])),
            np.array([variance for pool in used for variance in pool.flicker]),
        )

    @property
    def _used(self) -> list[Pool]:
        """Those with more rows than amplitude and offset take up."""
        return [pool for pool in self._pools.values() if len(pool.rows) > 1 + pool.has_offset]

    @property
    def cancel_drift(self) -> bool:
        return not any(pool.is_loose for pool in self._used)

    @property
    def are_all_optical(self) -> bool:
        """Whether any trace lacks the reference that would cancel a background."""
        return any(pool.has_offset for pool in self._used)

    def tile(self, rows: Any) -> Tile:
        sums = [row for pool in self._used for row in pool.rows.values()]
        return tile_of(sums, self._read_noise, rows)

    def sample(self) -> Tile:
        return self.tile(self.sampled)

    def levels(self, batch: Batch, frames: Sequence[Floats]) -> tuple[Floats, Floats]:
        """In the sample's pixels, one batch's light, and how much of it depends on the spin."""
        group = max(groups_of(batch), key=lambda each: len(each.rows))
        pool = Pool(group)
        pool.add(group.rows, batch, [frame[self.sampled] for frame in frames])
        values, _, light = tile_of(list(pool.rows.values()), self._read_noise)
        return light, values[0] - group.has_offset * values[-1]

    @property
    def flicker(self) -> float | None:
        """As in Student's t, two degrees of freedom pay for its being an estimate."""
        if self._flicker_freedom < 5:
            return None
        return max(self._flicker_sum / (self._flicker_freedom - 2), 0.0)

    def _compare(self, pool: Pool, group: Group, batch: Batch, frames: Sequence[Floats]) -> None:
        """Measure the flicker: the whole field's new trace against its earlier ones."""
        usable = np.ones(self.shape, dtype=bool)
        for electrons in (*frames, *(each.electrons for row in pool.rows.values() for each in row)):
            usable &= np.isfinite(electrons)

        def summed(electrons: Floats) -> Floats:
            return np.array([electrons.sum(where=usable, dtype=float)])

        read_noise = self._read_noise * np.sqrt(usable.sum())
        rows = pool.rows.values()
        old = tile_of([[Sum(summed(s.electrons), *s[1:]) for s in row] for row in rows], read_noise)
        latest = Pool(group)
        latest.add(group.rows, batch, [summed(frame) for frame in frames])
        new = tile_of(list(latest.rows.values()), read_noise)
        if min(old.light[0], new.light[0]) <= 0:
            return

        shapes = np.c_[old.values, np.ones_like(old.values)][:, : 1 + pool.has_offset]
        unfitted = np.eye(len(shapes)) - shapes @ np.linalg.pinv(shapes)
        residuals = unfitted @ new.values[:, 0] / new.light
        shot_noise = (old.variances / old.light**2 + new.variances / new.light**2)[:, 0]
        per_flicker = unfitted.diagonal() @ np.add(pool.flicker, latest.flicker)
        freedom = len(shapes) - shapes.shape[1]
        excess = residuals @ residuals - unfitted.diagonal() @ shot_noise
        self._flicker_sum += freedom * float(excess / per_flicker)
        self._flicker_freedom += freedom
