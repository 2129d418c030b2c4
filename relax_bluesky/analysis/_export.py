"""Writing a run for other programs: the counts table or netCDF; a map as netCDF or TIFF."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference import PARAMETERS
from ._analysis import analyze
from ._counts_table import errors_in, write_counts
from ._map_export import write_map_netcdf, write_map_tiff
from ._maps import MapAnalysis
from ._netcdf import attributes_of, write_netcdf
from ._record import Record
from ._replay import Replay
from ._result import Analysis
from ._saving import check_folder, replacing

#: Values with errors have a later version, since they must not be taken for photon counts.
NETCDF_VERSION, NETCDF_VERSION_WITH_ERRORS = 1, 2
_MAP_WRITERS = {".nc": write_map_netcdf, ".tif": write_map_tiff, ".tiff": write_map_tiff}


def export(source: Any, path: str | os.PathLike[str], **options: Any) -> Analysis:
    """Write a run to `path` as a counts table (``.csv``) or netCDF (``.nc``). Returns its analysis.

    A map is written as netCDF, or as TIFF for ImageJ (``.tif``).
    `source` is an `Analysis`, or anything that `analyze` takes, with its `options`. The table
    reads back to the same estimate. A file that is there is replaced only by a complete one.
    """
    path = Path(path).expanduser()
    ending, writers = path.suffix.lower(), {".csv": _write_csv, ".nc": _write_netcdf}
    if ending not in writers | _MAP_WRITERS:
        raise InputError(
            f"cannot export to {path}: end the name in .csv, or in .nc for netCDF; "
            "for a map, in .nc or .tif"
        )
    check_folder(path)
    if isinstance(source, Analysis) and options:
        raise InputError(f"an Analysis is already made, and takes no {', '.join(options)}")
    analysis = source if isinstance(source, Analysis) else analyze(source, **options)
    if isinstance(analysis, MapAnalysis):
        _export_map(analysis, path)
        return analysis
    record = analysis._record
    if record is None or not record.batches:
        raise InputError(f"{analysis.source} holds no batches of counts to export")
    if ending not in writers:
        raise InputError(f"cannot export to {path}: TIFF is for maps; end the name in .csv or .nc")
    with replacing(path) as draft:
        writers[ending](draft, analysis, replace(record, sample=analysis.sample))
    return analysis


def _export_map(analysis: MapAnalysis, path: Path) -> None:
    if path.suffix.lower() not in _MAP_WRITERS:
        raise InputError(f"cannot export a map to {path}: end the name in .nc for netCDF, or .tif")
    if analysis.batches == 0:
        raise InputError(f"{analysis.source} holds no frames, and so no map to export")
    if analysis.stack and path.exists() and any(map(path.samefile, analysis.stack.paths)):
        raise InputError(f"cannot write {path}: it holds the frames that were analysed")
    with replacing(path) as draft:
        _MAP_WRITERS[path.suffix.lower()](draft, analysis)


def _write_csv(path: Path, analysis: Analysis, record: Record) -> None:
    """The table has a column of settings only if the defaults would give another result."""
    assert analysis.agent is not None
    same = Replay({}, {}).estimate(record) == analysis.estimate
    write_counts(path, record, None if same else analysis.agent.settings)


def _write_netcdf(path: Path, analysis: Analysis, record: Record) -> None:
    assert analysis.agent is not None
    estimate, posterior = analysis.estimate, analysis.agent.posterior
    rows = [
        (number, shot.prepare, shot.read, shot.repeats, shot.repeats * recorded.batch.repetitions)
        for number, recorded in zip(record.numbers, record.batches, strict=True)
        for shot in recorded.batch.shots
    ]
    names = ("shot_batch", "prepare", "read", "repeats", "readouts")
    variables: dict[str, Any] = {
        name: ("shot", column) for name, column in zip(names, np.array(rows).T, strict=True)
    }
    delays = [shot.delay for recorded in record.batches for shot in recorded.batch.shots]
    variables["delay"] = ("shot", delays, {"units": "s"})
    variables["counts"] = ("shot", np.concatenate([np.asarray(b.counts) for b in record.batches]))
    if (errors := errors_in(record)) is not None:
        variables["error"] = ("shot", np.concatenate(errors))
    variables["repetitions"] = ("batch", [each.batch.repetitions for each in record.batches])
    if record.timed:
        variables["lab_time"] = ("batch", [b.lab_time for b in record.batches], {"units": "s"})
    coordinates: dict[str, Any] = {
        "batch": list(record.numbers),
        "after_batch": [record.numbers[count - 1] for count, _ in analysis.progress],
    }
    for name, axis in zip(posterior.parameters, posterior.axes, strict=True):
        units = {"units": PARAMETERS[name].unit or "1"}
        coordinates[f"{name}_grid"] = (f"{name}_grid", axis, units)
        for key in (name, PARAMETERS[name].sigma):
            variables[key] = ((), getattr(estimate, key), units)
            so_far = [getattr(then, key) for _, then in analysis.progress]
            variables[f"running_{key}"] = ("after_batch", so_far, units)
    variables["posterior"] = ([f"{n}_grid" for n in posterior.parameters], posterior.probability)
    version = NETCDF_VERSION if errors is None else NETCDF_VERSION_WITH_ERRORS
    attributes = attributes_of(analysis, version, analysis.agent.settings, record.starts)
    write_netcdf(path, variables, coordinates, attributes)
