"""From the points of a calibration, as its events hold them, to the scan that is fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._analog import AnalogPoints, Levels
from ._scan import Scan

#: For each kind of scan, and so each stream: the data key that is scanned, and the one to plot.
SCANS = {
    "odmr": ("{probe}_frequency", "{probe}_counts"),
    "rabi": ("{probe}_duration", "{probe}_counts"),
    "focus": ("position", "{probe}_brightness"),
    "timing": ("gate_closes", "{probe}_counts"),
}


def scan_of(
    kind: str, rows: Sequence[Mapping[str, Any]], probe: str, levels: Levels | None, unit: str
) -> Scan:
    """The odmr, rabi or focus scan in the `rows` that the probe named `probe` has read.

    `levels` is None for photon counts. Other readings have errors, and are in `unit`.
    """
    x = [row[SCANS[kind][0].format(probe=probe)] for row in rows]
    if levels is None or not rows:
        traces = [[row[f"{probe}_{name}"] for row in rows] for name in ("counts", "reference")]
        return Scan.of(x, np.sum(traces, axis=0) if kind == "focus" else traces)
    points = AnalogPoints(rows, probe)
    return points.light_scan(x, levels, unit) if kind == "focus" else points.pulse_scan(x, unit)
