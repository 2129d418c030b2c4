"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import io
import math
import struct
import zlib
from typing import IO, Any

import numpy as np

from ...options import FileOptions
from .._arrays import MAX_BYTES, Contents, all_bytes, check_unpacked
from ._tree import MATLAB_OBJECT, contents_of

_HEADER, _COMPRESSED = 128, 15


def read_matlab(file: IO[bytes], source: str, options: FileOptions) -> Contents:
    from scipy.io import loadmat, whosmat  # slow to import

    raw = all_bytes(file, source, "; save a stack of images with -v7.3, which has no limit")
    if order := {b"\0\1IM": "<", b"\1\0MI": ">"}.get(raw[_HEADER - 4 : _HEADER]):
        _check_size(raw, order, source)
    try:
        shapes = [shape for _, shape, kind in whosmat(io.BytesIO(raw)) if kind != "sparse"]
    except TypeError:  # it cannot list an object
        shapes = []
    check_unpacked(8 * sum(map(math.prod, shapes)), source)
    variables = loadmat(io.BytesIO(raw), squeeze_me=True, struct_as_record=False)
    tree = {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}
    return contents_of(tree, source, options)


def _check_size(raw: bytes, order: str, source: str) -> None:
    """Each variable is compressed by itself, and does not state its size."""
    start, size = _HEADER, 0
    while start + 8 <= len(raw):
        kind, length = struct.unpack_from(f"{order}II", raw, start)
        body = memoryview(raw)[start + 8 : start + 8 + length]
        if kind == _COMPRESSED:
            size += len(zlib.decompressobj().decompress(body, MAX_BYTES + 1 - size))
            check_unpacked(size, source)
        start += 8 + length


def _plain(value: Any) -> Any:
    """Structs as dictionaries, and cell arrays as lists."""
    from scipy.io.matlab import MatlabOpaque, mat_struct

    if isinstance(value, MatlabOpaque):
        return MATLAB_OBJECT
    if isinstance(value, mat_struct):
        # No name in MATLAB starts with an underscore.
        return {name: _plain(each) for name, each in vars(value).items() if name[0] != "_"}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_plain(item) for item in np.atleast_1d(value)]
    return value
