"""NumPy's .npy and .npz. Arrays of Python objects are pickles, and are never opened."""

import io
import math
import zipfile

import numpy as np

from ._arrays import Contents, check_unpacked
from ._tree import Unread, contents_of


def is_npy(raw: bytes) -> bool:
    return raw.startswith(np.lib.format.MAGIC_PREFIX)


def read_npy(raw: bytes, source: str, decimal: str | None) -> Contents:
    return contents_of(_array(raw, source), source, decimal)


def read_npz(archive: zipfile.ZipFile, source: str) -> Contents:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    arrays = {}
    for member in members:
        with archive.open(member) as file:
            arrays[member.filename[:-4]] = _array(file.read(member.file_size), source)
    return contents_of(arrays, source)


def _array(raw: bytes, source: str) -> np.ndarray | Unread:
    file = io.BytesIO(raw)
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return Unread(
            "holds pickled Python objects, which are never opened, since they can run code; "
            "save plain arrays, as with numpy.savez(file, delay=..., signal=...)"
        )
    check_unpacked(math.prod(shape) * max(dtype.itemsize, 1), source)
    return np.load(io.BytesIO(raw), allow_pickle=False)
