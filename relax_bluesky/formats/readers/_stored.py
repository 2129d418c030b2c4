"""Arrays that stay in their file, and are read a part at a time."""

import itertools
import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...core.errors import InputError

_PIECE_BYTES = 4_000_000
_unpacking = threading.Lock()

Index = tuple[slice, ...]
Shape = tuple[int, ...]


def stays_in_file(shape: Shape, dtype: np.dtype) -> bool:
    """Whether a reader should give such an array as a `Stored`."""
    return sum(length > 1 for length in shape) > 1 and dtype.kind in "iuf" and 0 not in shape


@contextmanager
def explained(path: object, what: str) -> Iterator[None]:
    """A library may meet a damaged file with any kind of error. Name the file and the cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} cannot be read as {what}: {cause}") from error


@dataclass(frozen=True)
class File:
    """A file by its full `path`, for any process to open, with the `size` that it had."""

    path: Path
    size: int

    @classmethod
    def at(cls, path: str) -> "File":
        return cls(Path(path).resolve(), Path(path).stat().st_size)

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        try:
            file = self.path.open("rb")
        except OSError as error:
            raise InputError(
                f"cannot read {self.path}: {error.strerror}; it must stay in place, "
                "and every worker of a cluster must find it there"
            ) from None
        with file, explained(self.path, "arrays"):
            if self.path.stat().st_size != self.size:
                raise InputError(f"{self.path} has changed since it was opened; analyse it again")
            yield file


@dataclass(frozen=True, kw_only=True)
class Stored:
    """An array of numbers. It pickles without them. `axes` are any names of its axes."""

    shape: Shape
    dtype: np.dtype
    axes: tuple[str, ...] = ()

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, axis: int, part: slice) -> np.ndarray:
        """A `part` of one `axis`, and all of the others."""
        raise NotImplementedError

    def whole(self) -> np.ndarray:
        return self.read(0, slice(None))

    def index(self, axis: int, part: slice) -> Index:
        return tuple(part if each == axis else slice(None) for each in range(len(self.shape)))


@dataclass(frozen=True, kw_only=True, eq=False)
class InMemory(Stored):
    """One that was read whole, or that a user gave."""

    values: np.ndarray

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(cls, values: np.ndarray) -> "InMemory":
        return cls(shape=values.shape, dtype=values.dtype, values=values)

    def read(self, axis: int, part: slice) -> np.ndarray:
        return self.values[self.index(axis, part)]


@dataclass(frozen=True, kw_only=True)
class Transposed(Stored):
    """One that was `saved` with its axes in reverse, as MATLAB and Fortran do."""

    saved: Stored

    @classmethod
    def of(cls, saved: Stored) -> "Transposed":
        return cls(shape=saved.shape[::-1], dtype=saved.dtype, axes=saved.axes[::-1], saved=saved)

    def read(self, axis: int, part: slice) -> np.ndarray:
        return self.saved.read(len(self.shape) - 1 - axis, part).T


@dataclass(frozen=True, kw_only=True)
class Packed(Stored):
    """One that is best read from start to end, as a compressed one is.

    Each process unpacks it once, into a temporary file, and reads the parts from there.
    """

    file: File

    def pieces(self) -> Iterator[tuple[Index, np.ndarray]]:
        """All the numbers, a block at a time, each with its place."""
        raise NotImplementedError

    def read(self, axis: int, part: slice) -> np.ndarray:
        if self.nbytes <= _PIECE_BYTES or part == slice(None):
            values = np.empty(self.shape, self.dtype)
            for place, piece in self.pieces():
                values[place] = piece
            return values[self.index(axis, part)]
        with self.file.opened(), _unpacking:
            return _copy_of(self, axis, self.file.path.stat().st_mtime_ns).read(part)


@dataclass(frozen=True, kw_only=True)
class Indexed(Packed):
    """One of which any part can be read. If it is compressed, it is so in `chunks`."""

    chunks: Shape | None = None

    def at(self, index: Index) -> np.ndarray:
        raise NotImplementedError

    def pieces(self) -> Iterator[tuple[Index, np.ndarray]]:
        return ((place, self.at(place)) for place in blocks(self.shape, self.dtype, self.chunks))

    def read(self, axis: int, part: slice) -> np.ndarray:
        is_wasteful = self.chunks and self.chunks[axis] > 4 * len(range(self.shape[axis])[part])
        if is_wasteful or is_scattered(self.shape, axis):
            return super().read(axis, part)
        return self.at(self.index(axis, part))


@dataclass(frozen=True, kw_only=True)
class Raw(Indexed):
    """Plain numbers from an `offset` on."""

    offset: int

    def at(self, index: Index) -> np.ndarray:
        with self.file.opened() as file:
            return _read(file, [self.offset], self.shape, self.dtype, index)[0]


@dataclass(frozen=True, kw_only=True)
class Joined(Packed):
    """Images of one shape, the `parts`, which fill the first axes in C order."""

    parts: tuple[Stored, ...]

    @classmethod
    def of(cls, parts: Sequence[Stored], file: File) -> "Joined":
        shape, dtype = (len(parts), *parts[0].shape), np.result_type(*{p.dtype for p in parts})
        axes = ("", "y", "x") if len(shape) == 3 else ()
        return cls(file=file, shape=shape, dtype=dtype, axes=axes, parts=tuple(parts))

    def images(self) -> Iterator[np.ndarray]:
        return (each.whole() for each in self.parts)

    def pieces(self) -> Iterator[tuple[Index, np.ndarray]]:
        inner = self.parts[0].shape
        for steps, image in zip(np.ndindex(self.shape[: -len(inner)]), self.images(), strict=True):
            place = (*(slice(n, n + 1) for n in steps), *(slice(0, n) for n in inner))
            yield place, image.reshape(*[1] * len(steps), *inner)

    def read(self, axis: int, part: slice) -> np.ndarray:
        outer = self.shape[: -len(self.parts[0].shape)]
        raws = [each for each in self.parts if isinstance(each, Raw)]
        if axis != len(outer) or len(raws) < len(self.parts):
            return super().read(axis, part)
        rows = []
        for (file, dtype), within in itertools.groupby(raws, lambda each: (each.file, each.dtype)):
            with file.opened() as opened:
                rows += [_read(opened, [a.offset for a in within], raws[0].shape, dtype, (part,))]
        return np.concatenate(rows).reshape(*outer, *rows[0].shape[1:])


def is_scattered(shape: Shape, axis: int) -> bool:
    """Whether part of an `axis`, in C order, is very many short stretches of a file."""
    return math.prod(shape[axis + 1 :]) < 64 and math.prod(shape[:axis]) > 1000


def blocks(shape: Shape, dtype: np.dtype, chunk: Shape | None = None) -> Iterator[Index]:
    """Places that cover an array, in C order, each of a moderate size and of whole chunks."""
    sizes = list(chunk or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        more = max(_PIECE_BYTES // (math.prod(sizes) * dtype.itemsize), 1)
        sizes[axis] = min(sizes[axis] * more, shape[axis])
        if sizes[axis] < shape[axis]:
            break
    parts = [
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(shape, sizes, strict=True)
    ]
    return itertools.product(*parts)


def _read(file: Any, offsets: list[int], shape: Shape, dtype: np.dtype, at: Index) -> np.ndarray:
    """A part of the plain array at each offset. A memory map would count all of it as in use."""
    ranges = [range(n)[part or slice(None)] for n, part in itertools.zip_longest(shape, at)]
    values = np.empty([len(offsets), *map(len, ranges)], dtype)
    outer = max((axis for axis, n in enumerate(shape) if len(ranges[axis]) < n), default=0)
    corners = np.ix_(*ranges[:outer], *(each[:1] for each in ranges[outer:]))
    starts = np.add.outer(offsets, np.ravel_multi_index(corners, shape) * dtype.itemsize).ravel()
    for start, stretch in zip(starts.tolist(), values.reshape(len(starts), -1), strict=True):
        file.seek(start)
        if file.readinto(stretch.view(np.uint8)) != stretch.nbytes:
            raise EOFError("it is cut short")
    return values


class _Copy:
    """A `packed` array in a temporary file, where one `axis` is the slowest of each piece."""

    def __init__(self, packed: Packed, axis: int) -> None:
        self._packed, self._axis = packed, axis
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it is closed with its owner)
        weakref.finalize(self, self._file.close)
        self._pieces = []
        for place, piece in packed.pieces():
            turned = np.ascontiguousarray(np.moveaxis(piece, axis, 0), packed.dtype)
            self._pieces.append((place, turned.shape, self._file.tell()))
            self._file.write(turned.data)

    def read(self, part: slice) -> np.ndarray:
        shape, axis, dtype = list(self._packed.shape), self._axis, self._packed.dtype
        first, last, _ = part.indices(shape[axis])
        shape[axis] = last - first
        values = np.empty(shape, dtype)
        for place, turned, offset in self._pieces:
            begin = place[axis].start or 0
            low, high = max(first, begin), min(last, begin + turned[0])
            if low < high:
                rows = (slice(low - begin, high - begin),)
                piece = _read(self._file, [offset], turned, dtype, rows)[0]
                here = (*place[:axis], slice(low - first, high - first), *place[axis + 1 :])
                values[here] = np.moveaxis(piece, 0, axis)
        return values


@lru_cache(maxsize=2)  # a signal and its reference
def _copy_of(packed: Packed, axis: int, modified: int) -> _Copy:
    folder = tempfile.gettempdir()
    if packed.nbytes > 0.9 * shutil.disk_usage(folder).free:
        raise InputError(
            f"{packed.file.path} must be unpacked to {packed.nbytes / 1e9:.3g} GB, and {folder} "
            "has no room for that; set TMPDIR to a folder that has"
        )
    return _Copy(packed, axis)


def forget_unpacked() -> None:
    """Free the temporary files of this process."""
    _copy_of.cache_clear()
