"""The fits of a calibration that was measured earlier: from a file, or from a stored run."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.quantities import check_names, format_time, parse_choice
from ..documents import KEY
from ..documents.tables import Row
from ..fitting import (
    LINES,
    AnalogPoints,
    Fit,
    Gates,
    Levels,
    OdmrFit,
    Pumping,
    RabiFit,
    Scan,
    TimingFit,
    Trace,
    fit_deshelving,
    fit_edge,
    fit_focus,
    fit_odmr,
    fit_rabi,
    scan_of,
)
from ..formats import Curve, chosen_points, empty_points, read_curve, stray_points
from ..options import CurveOptions, FileOptions, LineOptions, spelled_out
from ..physics import NV
from ._course import Course

_SWEPT = {"odmr": "frequency", "rabi": "time"}
#: The range in Hz that an ODMR scan may reach. It may also be one of detunings.
_RESONANCES = 1e4, 2e12
SETTINGS = FileOptions.declared | CurveOptions.declared | LineOptions.declared
_IS_CONTRAST = re.compile(
    r"contrast|relative|norm|(\u03b4|\u0394|delta|d) ?(\w+) ?/ ?\2", re.IGNORECASE
)


@spelled_out(SETTINGS, ())
def fit_calibration(path: str | os.PathLike[str], kind: str, **settings: Any) -> OdmrFit | RabiFit:
    """Fit the scan in the file at `path`, whose `kind` is "odmr" or "rabi".

    A second trace is taken for a reference to divide by. Look at `good` before using the values.
    """
    options, odmr = checked_options(kind, settings)
    lines = LINES if odmr["line"] == "auto" else (odmr["line"],)
    fitter = partial(fit_odmr, lines=lines, defect=NV.changed(odmr))
    curve = read_curve(path, _SWEPT[kind], **FileOptions.among(settings))
    if kind == "odmr" and not _RESONANCES[0] < np.abs(curve.x).max() < _RESONANCES[1]:
        raise InputError(
            f"{curve.source}: its frequencies are {curve.x.min():.4g} to {curve.x.max():.4g} Hz, "
            "where no spin has a resonance; the unit is wrong, in the file or in --unit"
        )
    chosen = chosen_points(curve, _SWEPT[kind], options.drop, options.range)
    try:
        fit = _fitted(curve, chosen, options, fitter if kind == "odmr" else fit_rabi)
    except InputError as error:
        raise InputError(f"{curve.source}: {error}") from None
    return _with_contrast(fit, curve.names[0]) if isinstance(fit, OdmrFit) else fit


def checked_options(kind: str, settings: dict[str, Any]) -> tuple[CurveOptions, dict[str, Any]]:
    """The options of the curve, and those of its lines."""
    check_names(settings, SETTINGS)
    parse_choice(kind, _SWEPT, "kind of calibration")
    options = CurveOptions(**CurveOptions.among(settings))
    odmr = LineOptions(**LineOptions.among(settings)).as_dict()
    for name, value in odmr.items():
        if kind != "odmr" and value != LineOptions.declared[name].default:
            raise InputError(f"--{name.replace('_', '-')} is for odmr, not for {kind}")
    return options, odmr


def _fitted(
    curve: Curve, chosen: np.ndarray, options: CurveOptions, fitter: Callable[[Scan], Any]
) -> OdmrFit | RabiFit:
    """The fit of the `chosen` points. Its scan is without the strays."""
    rows = np.flatnonzero(chosen & ~(empty_points(curve) & options.robust))
    rows = rows[np.argsort(curve.x[rows], kind="stable")]
    traces, errors = _with_reference(curve, options.reference)
    scan = Scan.of(curve.x[rows], traces[:, rows], None if errors is None else errors[:, rows])
    fit = fitter(replace(scan, robust=options.robust))
    if fit.strays is not None:
        rows, fit = rows[~fit.strays], replace(fit, scan=scan.where(~fit.strays), strays=None)
    strays = np.setdiff1d(np.flatnonzero(chosen), rows)
    # A reference scales the points that were fitted, and so it must those that were not.
    total = np.abs(traces[0, rows]).sum()
    points = np.array([curve.x, traces[0] * (np.abs(fit.scan.y).sum() / total if total else 1)])
    left_out = {"stray": points[:, strays], "dropped": points[:, ~chosen]}
    spelled = format_time if isinstance(fit, RabiFit) else lambda x: f"{x / 1e9:.6g} GHz"
    return replace(
        fit,
        origin=curve.origin,
        left_out={why: each for why, each in left_out.items() if each.size},
        warnings=(*curve.warnings, *stray_points(curve, strays, spelled), *fit.warnings),
    )


def _with_reference(curve: Curve, reference: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The traces and errors for a scan, which divides by any second one."""
    traces, errors = curve.traces, curve.errors
    if len(traces) == 1 and reference in ("divide", "subtract"):
        raise InputError("it has one trace, and so no reference")
    if reference == "subtract":
        return traces[:1] - traces[1:], None if errors is None else np.hypot(errors[:1], errors[1:])
    if reference == "ignore":
        return traces[:1], None if errors is None else errors[:1]
    return traces, errors


def _with_contrast(fit: OdmrFit, heading: str) -> OdmrFit:
    """A signal about zero has no level to give a depth, unless its name says that it is one."""
    if (
        None not in fit.depths
        or fit.line not in ("dip", "peak")
        or not _IS_CONTRAST.search(heading)
    ):
        return fit
    depths = [height / (100 if re.search("%|percent", heading) else 1) for height in fit.heights]
    return replace(fit, depths=tuple(depths)) if max(depths) < 0.5 else fit


def scan_fit(course: Course, verdict: Row) -> Fit:
    """The fit behind a `verdict` on an odmr, rabi or focus scan in the `course` of a run."""
    rows = [row for row in course.scanned if row["scan"] == verdict["scan"]]
    kind, probe = verdict["kind"], _probe_of(rows)
    levels = _levels(course, rows) if _has_errors(rows) else None
    unit = course.units.get(f"{probe}_counts", "photoelectrons")
    scan = scan_of(kind, rows, probe, levels, unit)
    if kind != "odmr":
        return fit_rabi(scan) if kind == "rabi" else fit_focus(scan)
    start = course.run.start
    defect = NV.changed(start.get(KEY, {}).get("rig", {}).get("defect", {}))
    return fit_odmr(scan, defect=defect.changed(start.get("plan_args", {})))


def timing_fits(course: Course) -> dict[str, TimingFit]:
    """Each time as its verdict has it, with what the points in the `course` show of it."""
    lag, gate, waits = (
        [row for row in course.scanned if row["name"] == name]
        for name in ("laser_lag", "gate", "deshelving")
    )
    drawn = {"laser_lag": _lag(course, lag)} if lag else {}
    if gate:
        pumping = Pumping(_gates(course, _since_last_widening(gate)))
        delay = course.run.start["plan_args"]["typical_delay"]
        drawn |= {"gate": pumping.gate(), "laser": pumping.laser(delay)}
    fits = {}
    for verdict in course.verdicts:
        name, is_good = verdict["name"], verdict["good"]
        if name == "deshelving" and waits:
            drawn[name] = fit_deshelving(_gates(course, waits), verdict["before"])
        fits[name] = replace(
            drawn.get(name, TimingFit()),
            value=verdict["value"] if is_good else None,
            sigma=verdict["sigma"] if math.isfinite(verdict["sigma"]) else None,
            problem=None if is_good else verdict["message"],
            reason="",
        )
    return fits


def _lag(course: Course, rows: Sequence[Row]) -> TimingFit:
    if _has_errors(rows):
        return fit_edge(*_levels(course, rows).shares(_gates(course, rows)))
    gates = _gates(course, [row for row in rows if row["gate_opens"] == 0])
    return TimingFit(trace=Trace(gates.closes, *gates.photons()))


def _since_last_widening(rows: Sequence[Row]) -> list[Row]:
    """The plan starts afresh whenever it finds that its laser pulses were too short."""
    spans: dict[int, float] = {}
    for row in rows:
        spans[row["scan"]] = max(spans.get(row["scan"], 0.0), row["gate_closes"])
    first = min(spans)
    for scan, span in spans.items():
        if span > 1.1 * spans.get(scan - 1, math.inf):
            first = scan
    return [row for row in rows if row["scan"] >= first]


def _gates(course: Course, rows: Sequence[Row]) -> Gates:
    probe = _probe_of(rows)
    if _has_errors(rows):
        return Gates.pooled(AnalogPoints(rows, probe).gate_rows(_levels(course, rows)))
    keys = ["gate_opens", "gate_closes", "deshelving"]
    keys += [f"{probe}_{name}" for name in ("counts", "reference", "readouts")]
    return Gates.pooled([[row[key] for key in keys] for row in rows])


def _levels(course: Course, rows: Sequence[Row]) -> Levels:
    """A photodiode's sign and offset when these `rows` began. A camera has none recorded."""
    for levels in reversed(course.levels):
        if levels["scan"] <= rows[0]["scan"]:
            return Levels(levels["dark"], levels["lit"], levels["error"])
    return Levels()


def _has_errors(rows: Sequence[Row]) -> bool:
    return f"{_probe_of(rows)}_errors" in rows[0]


def _probe_of(rows: Sequence[Row]) -> str:
    """The probe's name, which its data keys start with."""
    return next(key for key in rows[0] if key.endswith("_counts")).removesuffix("_counts")
