"""The fits of a stored calibration, made again from its points so that they can be drawn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..inference.calibration import (
    AnalogPoints,
    Fit,
    Gates,
    Levels,
    Pumping,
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
from ..tables import Row
from ._course import Course

_FITS: dict[str, Callable[[Scan], Fit]] = {"odmr": fit_odmr, "rabi": fit_rabi, "focus": fit_focus}


def scan_fit(course: Course, verdict: Row) -> Fit:
    """The fit behind a `verdict` on an odmr, rabi or focus scan in the `course` of a run."""
    rows = [row for row in course.scanned if row["scan"] == verdict["scan"]]
    kind, probe = verdict["kind"], _probe_of(rows)
    levels = _levels(course, rows) if _has_errors(rows) else None
    unit = course.units.get(f"{probe}_counts", "photoelectrons")
    return _FITS[kind](scan_of(kind, rows, probe, levels, unit))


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
