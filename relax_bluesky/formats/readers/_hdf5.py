"""HDF5, and with it netCDF 4 and MATLAB's v7.3. Links to other files are not followed."""

import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ...core.errors import InputError
from ...options import FileOptions
from .._arrays import Allowance, Contents, check_unpacked
from ._stored import File, Index, Indexed, Stored, Transposed, stays_in_file
from ._tree import MATLAB_OBJECT, Unread, contents_of

_ENTRY = 2000  # bytes that each group or dataset counts for, so that links cannot multiply freely
_LARGEST_CHUNK = 2**30  # bytes
_BOOKKEEPING = ("MATLAB_", "_Netcdf", "_NC", "DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME")


@dataclass(frozen=True, kw_only=True)
class _Dataset(Indexed):
    """The dataset of this `name`."""

    name: str

    def at(self, index: Index) -> np.ndarray:
        import h5py

        # With a cache, a few rows of an uncompressed chunk would cost as much as all of it.
        with self.file.opened() as file, h5py.File(file, rdcc_nbytes=0) as opened:
            return _unpacked(opened[self.name][index], opened[self.name].attrs)


def _left_in_file(node: Any, source: str) -> Stored:
    """Its axes are named by their labels, or by the scales that netCDF attaches to them."""
    if math.prod(node.chunks or ()) * node.dtype.itemsize > _LARGEST_CHUNK:
        raise InputError(f"{source} has a chunk that unpacks to more than 1 GB")
    names = (axis.label or (axis[0].name if len(axis) else "") for axis in node.dims)
    dataset = _Dataset(
        file=File.at(source),
        name=node.name,
        shape=node.shape,
        dtype=_unpacked(np.zeros(1, node.dtype), node.attrs).dtype,
        axes=tuple(name.rpartition("/")[2] for name in names),
        chunks=node.chunks if node.id.get_create_plist().get_nfilters() else None,
    )
    return Transposed.of(dataset) if "MATLAB_class" in node.attrs else dataset


def read_hdf5(file: IO[bytes], source: str, options: FileOptions) -> Contents:
    import h5py  # slow to import

    allowance = Allowance(source)

    def read(node: Any, above: tuple[Any, ...]) -> Any:
        allowance.spend(_ENTRY)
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
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        in_a_cell = any(isinstance(each, h5py.Dataset) for each in above)
        if stays_in_file(node.shape, node.dtype) and not (is_text or in_a_cell):
            return _left_in_file(node, source)
        allowance.spend(node.size * max(node.dtype.itemsize, 8))
        check_unpacked(np.prod(node.chunks or 1, dtype=float) * node.dtype.itemsize, source)
        values = np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):  # a cell array, or a field of a struct array
            return [read(node.file[link], (*above, node)) for link in values.ravel() if link]
        if is_text:
            return "".join(map(chr, values.ravel().tolist()))
        return values.T if "MATLAB_class" in node.attrs else _unpacked(values, node.attrs)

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

    with h5py.File(file) as opened:
        return contents_of(read(opened, ()), source, options)


def _attributes(node: Any) -> dict[str, Any]:
    return {name: node.attrs[name] for name in node.attrs if not name.startswith(_BOOKKEEPING)}


def _unpacked(values: np.ndarray, attributes: Any) -> np.ndarray:
    """With netCDF's fill value as NaN, and its scale applied."""
    if values.dtype.kind not in "iuf":
        return values
    if "_FillValue" in attributes:
        values = np.where(values == attributes["_FillValue"], np.nan, values)
    return values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
