"""A stack of images in a file: read some rows at a time, and checked once before its fit."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.caveats import Caveat
from ...core.errors import InputError
from ...physics import Array
from ..readers._stored import InMemory, Packed, Stored
from ..roles._runs import look_alike

_BAND_BYTES = 24_000_000  # read at once, so that many repeats need no more memory than a few


@dataclass(frozen=True)
class Frames:
    """An array in `source`, whose axes `y` and `x` make an image.

    The other axes number its frames, in C order.
    A value at or above `saturation` is not a measurement.
    """

    source: str
    stored: Stored
    y: int
    x: int
    saturation: float = math.inf

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[self.y], self.stored.shape[self.x]

    @property
    def count(self) -> int:
        return math.prod(self.stored.shape) // math.prod(self.shape)

    def raw(self, rows: slice) -> np.ndarray:
        """[frames, rows, columns], as they are saved."""
        block = np.moveaxis(self.stored.read(self.y, rows), (self.y, self.x), (-2, -1))
        return block.reshape(self.count, -1, self.shape[1])

    def mean(self, raw: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The `raw` frames that a `table` of [repeat, delay] lists, averaged over the repeats.

        It is in float32, and NaN where any repeat is saturated or missing.
        """
        total = np.zeros((table.shape[1], *raw.shape[1:]), float if table[1:].size else np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for numbers in table:
                sweep = raw[numbers]
                total += sweep
                if self.saturation < math.inf:
                    total[sweep >= self.saturation] = np.nan
            total /= len(table)
            values = total.astype(np.float32, copy=False)
        values[np.isinf(values)] = np.nan
        return values


@dataclass(frozen=True, eq=False)
class Stack:
    """The `frames` of one or two arrays in the file `source`, and what each of them is.

    `table` is [trace, repeat, delay], and holds the frames' numbers, counted through both arrays.
    A second trace is the reference. `axes` are the names and lengths of the signal's axes, and
    `origin` says in words which arrays were used. If the number of delays was taken from the
    frames, `ways` lists the values of ``--axes`` that would also fit.
    """

    source: str
    frames: tuple[Frames, ...]
    table: np.ndarray
    delays: Array
    axes: tuple[tuple[str, int], ...]
    origin: str
    ways: str
    reference: str | None = None
    sample: str | None = None
    warnings: tuple[Caveat, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.frames[0].shape

    @property
    def size(self) -> int:
        """How many numbers the arrays hold."""
        return sum(math.prod(each.stored.shape) for each in self.frames)

    @property
    def paths(self) -> list[str]:
        """The files that hold the frames."""
        parts = [part for each in self.frames for part in getattr(each.stored, "parts", ())]
        others = [str(part.file.path) for part in parts if isinstance(part, Packed)]
        return [each.source for each in self.frames if Path(each.source).is_file()] + others

    @property
    def is_in_memory(self) -> bool:
        """Then each task would carry all of it to a worker."""
        return any(isinstance(each.stored, InMemory) for each in self.frames)

    def bands(self, rows: slice = slice(None)) -> list[slice]:
        """These `rows`, in parts that are small enough to read at once."""
        first, last, _ = rows.indices(self.shape[0])
        nbytes = sum(each.stored.nbytes for each in self.frames)
        step = max(1, _BAND_BYTES * self.shape[0] // nbytes)
        return [slice(row, min(row + step, last)) for row in range(first, last, step)]

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """The signal and any reference, as [delay, row, column], averaged over the repeats."""
        bands = []
        for band in self.bands(rows):
            raws, traces = [each.raw(band) for each in self.frames], []
            for table in self.table:
                which, numbers = np.divmod(table, self.frames[0].count)
                traces.append(self.frames[which.max()].mean(raws[which.max()], numbers))
            bands.append(traces)
        signal, *reference = (np.concatenate(parts, axis=1) for parts in zip(*bands, strict=True))
        return signal, reference[0] if reference else None


#: The most that 8 to 16 bits can hold, with 10, 12 or 14 bits at either end of 16.
_CEILINGS = (*(2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)), 65472, 65520, 65532)

Run = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


class _Tally(NamedTuple):
    """Of some rows: each frame's sum over `pixels` that no frame lacks, and the largest values."""

    sums: Array
    pixels: int
    is_filled: np.ndarray
    top: float
    at_top: int
    near_top: int


def _tally(frames: Frames, rows: slice) -> _Tally:
    values = frames.raw(rows).reshape(frames.count, -1)
    whole = np.ones(values.shape[1], dtype=bool)
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        whole = finite[finite.any(axis=1)].all(axis=0)
        values = np.where(finite, values, 0)
    sums = (values if whole.all() else values[:, whole]).sum(axis=1, dtype=float)
    top = values.max().item()
    highest = values[values >= top - 3]
    at_top = int((highest == top).sum())
    is_filled = np.asarray(values.any(axis=1))
    return _Tally(sums, int(whole.sum()), is_filled, top, at_top, len(highest) - at_top)


def surveyed(stack: Stack, saturation: float | None, run: Run) -> tuple[Stack, Array]:
    """The `stack` with its saturation and without empty frames, and the mean of each frame.

    The means have the shape of its table. `run` maps a function over tiles, in order.
    """
    frames, means, filled, warnings = [], [], [], list(stack.warnings)
    for each in stack.frames:
        tallies = list(run(partial(_tally, each), stack.bands()))
        level = saturation or _ceiling(each, tallies)
        if level == math.inf and not saturation:
            warnings += _pile_up(tallies)
        frames.append(replace(each, saturation=level))
        means.append(sum(t.sums for t in tallies) / max(sum(t.pixels for t in tallies), 1))
        filled.append(np.any([t.is_filled for t in tallies], axis=0))
    is_filled = np.concatenate(filled)[stack.table].all(axis=0)
    if not is_filled.any():
        raise InputError(f"{stack.source} holds only zeros or missing values")
    measured = is_filled.any(axis=0)
    complete = is_filled[:, measured].all(axis=1)
    if not complete.any():
        complete, measured = ~complete, is_filled.all(axis=0)
    for kept, what in ((complete, "repeats"), (measured, "delays")):
        if count := int((~kept).sum()):
            text = f"{count} of {len(kept)} {what} were left out, since they have empty frames"
            warnings.append(Caveat("missing-values", text, count=count))
    table = stack.table[:, complete][:, :, measured]
    changes = {"frames": tuple(frames), "table": table, "delays": stack.delays[measured]}
    return replace(stack, warnings=tuple(warnings), **changes), np.concatenate(means)[table]


def _ceiling(frames: Frames, tallies: list[_Tally]) -> float:
    """That the largest value is a ceiling by chance is rare, and would cost a pixel or two."""
    top, dtype = max(each.top for each in tallies), frames.stored.dtype
    is_full = dtype.kind in "iu" and top == np.iinfo(dtype).max
    return top if is_full or top in _CEILINGS else math.inf


def _pile_up(tallies: list[_Tally]) -> list[Caveat]:
    """Noise makes the largest value a rare one, unless something cuts it off."""
    top = max(each.top for each in tallies)
    count = sum(each.at_top for each in tallies if each.top == top)
    near = sum(each.near_top for each in tallies if each.top == top)
    if count < 10 or count < 3 * near or top != round(top) or top < 100:
        return []
    text = (
        f"{count} values equal the largest one, {top:g}, as if the camera were saturated; "
        f"if it was, give --saturation {top:g}"
    )
    return [Caveat("pile-up", text, count=count, level=top)]


def check_means(stack: Stack, means: Array) -> None:
    """Refuse a layout that was only likely, if the mean of each frame speaks against it."""
    axes = ",".join(name for name, _ in stack.axes)
    order = np.argsort(stack.delays, kind="stable")
    if means.shape[1] > 2 and not all(look_alike(runs[:, order]) for runs in means):
        raise InputError(
            f"{stack.source}: the {means.shape[1]} decays along one axis differ, so they may not "
            f"be repeats. If they are, give --axes {axes}"
        )
    trace = means[0].mean(axis=0)
    if not stack.ways or len(trace) < 8:
        return
    steps = np.abs(np.diff(trace))
    if len(means) == 1 and np.abs(trace[2:] - trace[:-2]).sum() < 0.4 * steps.sum():
        raise InputError(f"{stack.source}: its frames are bright and dark in turn: {stack.ways}")
    for jump in np.flatnonzero(steps[3:] > max(0.6 * np.ptp(trace), 5 * np.median(steps))) + 4:
        spacing = "" if np.allclose(np.diff(stack.delays, 2), 0, atol=1e-12) else ":log"
        delays = f"{stack.delays[0]:g}s:{stack.delays[-1]:g}s:{jump}{spacing}"
        raise InputError(
            f"{stack.source}: the light jumps after {jump} frames: if a new sweep starts there, "
            f"give --delays {delays} --axes {axes.replace('delay', 'repeat,delay')}; {stack.ways}"
        )
