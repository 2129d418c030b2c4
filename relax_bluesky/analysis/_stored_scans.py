"""The fits of a stored calibration, made again from its points so that they can be drawn."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from ..inference.calibration import (
    Fit,
    Gates,
    Pumping,
    Scan,
    TimingFit,
    Trace,
    fit_deshelving,
    fit_focus,
    fit_odmr,
    fit_rabi,
)
from ..tables import Row


def scan_fit(verdict: Row, points: Iterable[Row]) -> Fit:
    """The fit behind the `verdict` on an odmr, rabi or focus scan, among a run's `points`."""
    rows = [row for row in points if row["scan"] == verdict["scan"]]
    counts, reference = _column(rows, "_counts"), _column(rows, "_reference")
    if verdict["kind"] == "focus":
        total = [a + b for a, b in zip(counts, reference, strict=True)]
        return fit_focus(Scan.of([row["position"] for row in rows], total))
    if verdict["kind"] == "odmr":
        return fit_odmr(Scan.of(_column(rows, "_frequency"), [counts, reference]))
    return fit_rabi(Scan.of(_column(rows, "_duration"), [counts, reference]))


def timing_fits(
    verdicts: Iterable[Row], points: Sequence[Row], typical_delay: float
) -> dict[str, TimingFit]:
    """Each time as its verdict has it, with what the `points` show of it."""
    named = {name: [row for row in points if row["name"] == name] for name in _TIMING_SCANS}
    traces: dict[str, Trace | None] = {}
    if lag := [row for row in named["laser_lag"] if row["gate_opens"] == 0]:
        gates = _gates(lag)
        traces["laser_lag"] = Trace(gates.closes, *gates.photons())
    if named["gate"]:
        pumping = Pumping(_gates(_since_last_widening(named["gate"])))
        traces |= {"gate": pumping.gate().trace, "laser": pumping.laser(typical_delay).trace}
    fits = {}
    for verdict in verdicts:
        name, value = verdict["name"], verdict["value"]
        if name == "deshelving" and named[name]:
            traces[name] = fit_deshelving(_gates(named[name]), verdict["before"]).trace
        if verdict["good"] and not math.isnan(value):
            fits[name] = TimingFit(value=value, sigma=verdict["sigma"], trace=traces.get(name))
        else:
            fits[name] = TimingFit(problem=verdict["message"], trace=traces.get(name))
    return fits


_TIMING_SCANS = ("laser_lag", "gate", "deshelving")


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


def _gates(rows: Sequence[Row]) -> Gates:
    endings = ("gate_opens", "gate_closes", "deshelving", "_counts", "_reference", "_readouts")
    return Gates.pooled(list(zip(*(_column(rows, each) for each in endings), strict=True)))


def _column(rows: Sequence[Row], ending: str) -> list[Any]:
    """A data key of the probe starts with the probe's name, which follows the rig's."""
    key = ending if ending in rows[0] else next(key for key in rows[0] if key.endswith(ending))
    return [row[key] for row in rows]
