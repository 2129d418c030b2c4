"""NumPy's .npy and .npz. Arrays of Python objects are pickles, and are never opened."""

import io
import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from ...core.errors import InputError
from ...options import FileOptions
from .._arrays import Allowance, Contents
from ._stored import File, Index, Packed, Raw, Stored, Transposed, blocks, stays_in_file
from ._tree import Unread, contents_of

_LONGEST_HEADER = 16_384  # bytes
_PICKLE = Unread(
    "holds pickled Python objects, which are never opened, since they can run code; "
    "save plain arrays, as with numpy.savez(file, delay=..., signal=...)"
)


@dataclass(frozen=True, kw_only=True)
class _Member(Packed):
    """The compressed array of this `name` in an .npz file. Its numbers start at an `offset`."""

    name: str
    offset: int

    def pieces(self) -> Iterator[tuple[Index, np.ndarray]]:
        with self.file.opened() as file, zipfile.ZipFile(file).open(self.name) as member:
            member.read(self.offset)
            for place in blocks(self.shape, self.dtype):
                shape = [part.stop - part.start for part in place]
                raw = member.read(math.prod(shape) * self.dtype.itemsize)
                yield place, np.frombuffer(raw, self.dtype).reshape(shape)


def read_npy(file: IO[bytes], source: str, options: FileOptions) -> Contents:
    whole = File.at(source)
    array = _array(file, whole.size, Allowance(source), partial(Raw, file=whole))
    return contents_of(array, source, options)


def read_npz(
    file: IO[bytes], archive: zipfile.ZipFile, source: str, options: FileOptions
) -> Contents:
    arrays, allowance = {}, Allowance(source)
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as opened:
                left = partial(_left, file, member, File.at(source))
                arrays[member.filename[:-4]] = _array(opened, member.file_size, allowance, left)
    return contents_of(arrays, source, options)


def _array(file: IO[bytes], size: int, allowance: Allowance, left: Callable[..., Stored]) -> Any:
    """The array in a file of this `size`. One that stays there is made by `left`."""
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    if not head.getvalue().startswith(np.lib.format.MAGIC_PREFIX):
        allowance.spend(size)
    if np.lib.format.read_magic(head) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(head)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(head)
    if dtype.hasobject:
        return _PICKLE
    needed = math.prod(shape) * max(dtype.itemsize, 1)
    if not stays_in_file(shape, dtype):
        allowance.spend(needed)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
    if needed > size - head.tell():
        raise InputError(
            f"{allowance.source} is cut short: an array of {needed} bytes has {size - head.tell()}"
        )
    stored = left(shape=shape[::-1] if is_fortran else shape, dtype=dtype, offset=head.tell())
    return Transposed.of(stored) if is_fortran else stored


def _left(
    opened: IO[bytes], member: zipfile.ZipInfo, file: File, offset: int, **layout: Any
) -> Stored:
    if member.compress_type != zipfile.ZIP_STORED:
        return _Member(file=file, name=member.filename, offset=offset, **layout)
    # A member's header has 30 bytes, which end with the lengths of two texts that follow it.
    opened.seek(member.header_offset + 26)
    start = member.header_offset + 30 + sum(struct.unpack("<HH", opened.read(4)))
    return Raw(file=file, offset=start + offset, **layout)
