"""Writing a map for other programs: netCDF, or TIFF for ImageJ."""

from pathlib import Path
from typing import Any

import numpy as np

from ..maps import FLAGS, mask_of
from ..text import printable
from ._maps import MapAnalysis, is_everywhere
from ._netcdf import attributes_of, write_netcdf
from .files import MAP_CONTENT

VERSION = 1
#: The arrays of a `MapEstimate`, with their units and meanings.
_PLANES = {
    "t1": ("s", "T1"),
    "sigma_t1": ("s", "standard deviation of T1"),
    "stretch": ("1", "stretch exponent"),
    "sigma_stretch": ("1", "standard deviation of the stretch exponent"),
    "contrast": ("1", "the decay's share of the light"),
    "brightness": ("1", "photoelectrons per shot"),
}


def _planes(analysis: MapAnalysis) -> dict[str, np.ndarray]:
    arrays = {name: getattr(analysis.estimate, name) for name in _PLANES}
    return {name: array for name, array in arrays.items() if array is not None}


def _attributes(analysis: MapAnalysis) -> dict[str, Any]:
    known = attributes_of(analysis, VERSION, analysis.settings, analysis.starts)
    return known | {"content": MAP_CONTENT}


def write_map_netcdf(path: Path, analysis: MapAnalysis) -> None:
    image, flags = ("row", "column"), analysis.estimate.flags
    variables: dict[str, Any] = {}
    for name, array in _planes(analysis).items():
        unit, meaning = _PLANES[name]
        if name == "brightness" and analysis.stack:
            meaning = "mean signal, in the stack's own unit"
        variables[name] = (image, array, {"units": unit, "long_name": meaning})
    variables["t1"][2]["ancillary_variables"] = "sigma_t1 flags"
    meanings = {
        "long_name": "why a pixel has no T1",
        "flag_values": np.arange(len(FLAGS), dtype=flags.dtype),
        "flag_meanings": " ".join(name.replace("-", "_") for name in FLAGS),
    }
    variables["flags"] = (image, flags, meanings)
    if region := analysis.region:
        if not is_everywhere(analysis.where):
            variables["region"] = (image, mask_of(analysis.where, flags.shape))
        for name in ("t1", "sigma_t1", "stretch", "sigma_stretch"):
            if (value := getattr(region, name)) is not None:
                variables[f"region_{name}"] = ((), value, {"units": _PLANES[name][0]})
        variables["region_delay"] = ("point", region.delays, {"units": "s"})
        variables["region_decay"] = ("point", region.values, {"units": "1"})
        variables["region_error"] = ("point", region.errors, {"units": "1"})
    coordinates = {name: np.arange(size) for name, size in zip(image, flags.shape, strict=True)}
    write_netcdf(path, variables, coordinates, _attributes(analysis))


def write_map_tiff(path: Path, analysis: MapAnalysis) -> None:
    """One plane for each array. They are channels to ImageJ, so each gets its own grey scale."""
    import tifffile

    planes = _planes(analysis) | {"flags": analysis.estimate.flags.astype(np.float32)}
    labels = [f"{name} (s)" if name.endswith("t1") else name for name in planes]
    notes = _attributes(analysis)
    notes["flags"] = ", ".join(f"{number} {name}" for number, name in enumerate(FLAGS))
    del notes["start_documents"]
    lines = [f"{name} = {printable('; '.join(str(x).splitlines()))}" for name, x in notes.items()]
    metadata = {
        "axes": "CYX",
        "mode": "grayscale",
        "Labels": labels,
        "Ranges": [limit for plane in planes.values() for limit in _shown_range(plane)],
        "Info": "\n".join(lines),
    }
    pages = (plane.astype(np.float32, copy=False) for plane in planes.values())
    shape = (len(planes), *analysis.estimate.flags.shape)
    tifffile.imwrite(path, pages, shape=shape, dtype=np.float32, imagej=True, metadata=metadata)


def _shown_range(plane: np.ndarray) -> list[float]:
    known = plane[np.isfinite(plane)]
    low, high = np.quantile(known, (0.005, 0.995)).tolist() if known.size else (0.0, 0.0)
    return [low, high] if high > low else [0.0, max(float(known.max(initial=0)), 1.0)]
