"""HDF5, and with it netCDF 4 and MATLAB's v7.3. Links to other files are not followed."""

import io
from typing import Any

import numpy as np

from ._arrays import Contents, check_unpacked
from ._tree import MATLAB_OBJECT, Unread, contents_of

_MARK = b"\x89HDF\r\n\x1a\n"
_ENTRY = 2000  # bytes that each group or dataset counts for, so that links cannot multiply freely
_BOOKKEEPING = ("MATLAB_", "_Netcdf", "_NC", "DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME")


def is_hdf5(raw: bytes) -> bool:
    return any(raw.startswith(_MARK, start) for start in (0, 512, 1024, 2048))


def read_hdf5(raw: bytes, source: str, decimal: str | None) -> Contents:
    import h5py  # slow to import

    size = 0

    def read(node: Any, above: tuple[Any, ...]) -> Any:
        nonlocal size
        size += _ENTRY
        check_unpacked(size, source)
        if node in above:
            return None
        if "MATLAB_object_decode" in node.attrs:
            return MATLAB_OBJECT
        if isinstance(node, h5py.Group):
            return read_group(node, (*above, node))
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        if node.is_virtual or node.external:
            return Unread("is kept in another file")
        size += node.size * max(node.dtype.itemsize, 8)
        check_unpacked(size, source)
        check_unpacked(np.prod(node.chunks or 1, dtype=float) * node.dtype.itemsize, source)
        values = np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):  # a cell array, or a field of a struct array
            return [read(node.file[link], (*above, node)) for link in values.ravel() if link]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return "".join(map(chr, values.ravel().tolist()))
        if "MATLAB_class" in node.attrs:
            return values.T  # as MATLAB shows it
        return _unpacked(values, node.attrs)

    def read_group(group: Any, above: tuple[Any, ...]) -> dict[str, Any]:
        entries = _attributes(group)
        for name in group:
            if isinstance(group.get(name, getlink=True), h5py.HardLink) and name[0] != "#":
                node = group[name]
                if "but not a netCDF variable" in str(node.attrs.get("NAME")):
                    continue
                entries[name] = read(node, above)
                if isinstance(node, h5py.Dataset):
                    entries |= {f"{name}.{key}": x for key, x in _attributes(node).items()}
        return entries

    with h5py.File(io.BytesIO(raw)) as file:
        return contents_of(read(file, ()), source, decimal)


def _attributes(node: Any) -> dict[str, Any]:
    return {name: node.attrs[name] for name in node.attrs if not name.startswith(_BOOKKEEPING)}


def _unpacked(values: np.ndarray, attributes: Any) -> np.ndarray:
    """With netCDF's fill value as NaN, and its scale applied."""
    if values.dtype.kind not in "iuf":
        return values
    if "_FillValue" in attributes:
        values = np.where(values == attributes["_FillValue"], np.nan, values)
    return values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
