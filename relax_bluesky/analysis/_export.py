"""Writing a run for other programs: the counts table, or netCDF."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError
from ..inference import PARAMETERS
from ._analysis import Analysis, analyze
from ._counts_table import write_counts
from ._record import Record
from ._replay import Replay
from ._saving import replacing

NETCDF_VERSION = 1


def export(source: Any, path: str | os.PathLike[str], **options: Any) -> Analysis:
    """Write a run to `path` as a counts table (``.csv``) or netCDF (``.nc``). Returns its analysis.

    `source` is an `Analysis`, or anything that `analyze` takes, with its `options`. The table
    reads back to the same estimate. A file that is there is replaced only by a complete one.
    """
    path = Path(path).expanduser()
    writers = {".csv": _write_csv, ".nc": _write_netcdf}
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot export to {path}: end the name in .csv, or in .nc for netCDF")
    if isinstance(source, Analysis) and options:
        raise InputError(f"an Analysis is already made, and takes no {', '.join(options)}")
    analysis = source if isinstance(source, Analysis) else analyze(source, **options)
    record = analysis._record
    if record is None or not record.batches:
        raise InputError(f"{analysis.source} holds no batches of counts to export")
    with replacing(path) as draft:
        writers[path.suffix.lower()](draft, analysis, record)
    return analysis


def _write_csv(path: Path, analysis: Analysis, record: Record) -> None:
    """The table has a column of settings only if the defaults would give another result."""
    assert analysis.agent is not None
    same = Replay({}, {}).estimate(record) == analysis.estimate
    write_counts(path, record, None if same else analysis.agent.settings)


def _write_netcdf(path: Path, analysis: Analysis, record: Record) -> None:
    import xarray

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
    variables["counts"] = ("shot", np.concatenate([each.counts for each in record.batches]))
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
    attributes = {
        "title": f"relax-bluesky: {analysis.source}",
        "version": NETCDF_VERSION,
        "release": __version__,
        "uid": analysis.uid or "",
        "stop_reason": analysis.stop_reason or "",
        "model": estimate.model,
        "warnings": "\n".join(estimate.warnings),
        "warning_codes": " ".join(estimate.warning_codes),
        "settings": json.dumps(analysis.agent.settings),
        "result": json.dumps(analysis.as_dict()),
        "start_documents": json.dumps(record.starts, default=str),
    }
    dataset = xarray.Dataset(variables, coordinates, attributes)
    # HDF5 can crash where a disk fills up, so the file is made in memory.
    path.write_bytes(dataset.to_netcdf(engine="h5netcdf"))
