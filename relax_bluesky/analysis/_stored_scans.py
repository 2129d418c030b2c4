"""The fits of a stored calibration, made again from its points so that they can be drawn.

The plans are imported only for readings with errors, since that loads Bluesky.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..inference.calibration import (
    Fit,
    Gates,
    Pumping,
    Scan,
    TimingFit,
    Trace,
    fit_deshelving,
    fit_edge,
    fit_focus,
    fit_odmr,
    fit_rabi,
)
from ..physics import Array
from ..tables import Row
from ._course import Course

if TYPE_CHECKING:
    from ..plans import Levels

#: For each kind of scan: how the data key that is scanned ends, and the fit.
_SCANS: dict[str, tuple[str, Callable[[Scan], Fit]]] = {
    "odmr": ("_frequency", fit_odmr),
    "rabi": ("_duration", fit_rabi),
    "focus": ("position", fit_focus),
}


def scan_fit(course: Course, verdict: Row) -> Fit:
    """The fit behind a `verdict` on an odmr, rabi or focus scan in the `course` of a run."""
    rows = [row for row in course.scanned if row["scan"] == verdict["scan"]]
    ending, fit = _SCANS[verdict["kind"]]
    x, counts, reference = (_column(rows, each) for each in (ending, "_counts", "_reference"))
    is_focus = verdict["kind"] == "focus"
    if not _has_errors(rows):
        return fit(Scan.of(x, counts + reference if is_focus else [counts, reference]))
    from ..plans import light_scan, pulse_scan

    unit = course.units.get(_key(rows, "_counts"), "photoelectrons")
    counts, reference, errors = _per_readout(rows)
    if not is_focus:
        return fit(pulse_scan(x.tolist(), counts - reference, math.sqrt(2) * errors, unit))
    levels = _levels(course, verdict["scan"])
    light = levels.light((counts + reference) / 2)
    light = np.abs(light) if levels.problem else light
    return fit(light_scan(x.tolist(), light, errors / math.sqrt(2), unit))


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
            problem=None if is_good else verdict["message"],
            reason="",
        )
    return fits


def _lag(course: Course, rows: Sequence[Row]) -> TimingFit:
    if not _has_errors(rows):
        gates = _gates(course, [row for row in rows if row["gate_opens"] == 0])
        return TimingFit(trace=Trace(gates.closes, *gates.photons()))
    levels = _levels(course, rows[0]["scan"])
    counts, reference, errors = _per_readout(rows)
    light, full = levels.light((counts + reference) / 2), levels.light(levels.lit)
    middles = (_column(rows, "gate_opens") + _column(rows, "gate_closes")) / 2
    return fit_edge(middles, light / full, errors / math.sqrt(2) / full)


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
    times = [_column(rows, key) for key in ("gate_opens", "gate_closes", "deshelving")]
    readouts = _column(rows, "_readouts")
    if not _has_errors(rows):
        sums = [_column(rows, "_counts"), _column(rows, "_reference"), readouts]
    else:  # a photodiode gives the mean over a gate, where a counter gives the sum
        light, seconds = _levels(course, rows[0]["scan"]).light, readouts * (times[1] - times[0])
        counts, reference, errors = _per_readout(rows)
        variances = (seconds * errors) ** 2
        sums = [seconds * light(counts), seconds * light(reference), readouts, variances]
    return Gates.pooled(np.transpose([*times, *sums]).tolist())


def _levels(course: Course, scan: int) -> "Levels":
    """A photodiode's sign and offset at that `scan`. A camera reads zero in the dark."""
    from ..plans import Levels

    for row in reversed(course.levels):
        if row["scan"] <= scan:
            return Levels(row["dark"], row["lit"], row["error"])
    return Levels(0.0, 1.0, 0.0)


def _has_errors(rows: Sequence[Row]) -> bool:
    return any(key.endswith("_errors") for key in rows[0])


def _per_readout(rows: Sequence[Row]) -> Array:
    sums = [_column(rows, ending) for ending in ("_counts", "_reference", "_errors")]
    return np.array(sums) / _column(rows, "_readouts")


def _column(rows: Sequence[Row], ending: str) -> Array:
    key = _key(rows, ending)
    return np.array([row[key] for row in rows], dtype=float)


def _key(rows: Sequence[Row], ending: str) -> str:
    """A data key of the probe starts with the probe's name, which follows the rig's."""
    return ending if ending in rows[0] else next(key for key in rows[0] if key.endswith(ending))
