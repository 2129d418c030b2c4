"""Calibration scans inside someone's run: each point and each verdict becomes an event."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..caveats import Caveat, encode_warnings
from ..devices import Probe
from ..documents import CALIBRATION, PRIMARY
from ..errors import InputError
from ..inference.calibration import Fit, Scan, TimingFit
from ..logs import logger
from ..physics import Array
from ..tables import flattened
from ._analog import Levels, detector_of, level_probes, light_scan, pulse_scan
from ._protocols import settings_of
from ._stubs import Plan, Stream, is_rehearsal, move, play, with_retries

#: For each kind of scan, and so each stream: the data key that is scanned, and the one to plot.
SCANS = {
    "odmr": ("{probe}_frequency", "{probe}_counts"),
    "rabi": ("{probe}_duration", "{probe}_counts"),
    "focus": ("position", "{probe}_brightness"),
    "timing": ("gate_closes", "{probe}_counts"),
}
_PHOTONS = 4000  # a point, at which a contrast of 5 % still gives a good fit
_REPETITIONS = (100_000, 1_000_000)
#: For an ensemble: the light over its error at a point, at which 1 % gives a good fit, and the
#: least and most seconds to spend on that.
_LIGHT_OVER_ERROR, _SECONDS = 2000, (0.05, 2.0)


@dataclass(frozen=True)
class Adjustment:
    """What one calibration did to `name`, a transition, a positioner or a time.

    `value` is its new setting and `sigma` the error, or None if `problem` left it as it was.
    `fit` is that of the last scan, if there was one.
    """

    kind: str
    name: str
    fit: Fit | TimingFit | None
    value: float | None = None
    sigma: float | None = None
    problem: str | None = None

    @property
    def failure(self) -> list[Caveat]:
        """The warning that it changed nothing, if so."""
        text = f"{self.kind} on {self.name} failed: {self.problem}"
        return [Caveat("calibration-failed", text)] if self.problem else []


def scan_keys(rig: Any, kind: str) -> list[str]:
    """The data keys of `SCANS` for this `kind` of scan, as the probe of `rig` names them."""
    return [key.format(probe=rig.probe.name) for key in SCANS[kind]]


class ScanLog:
    """The calibration streams of one run on `rig`, whose names start with `prefix`.

    The `main` kind of scan goes in the primary stream. A point that fails gets `retries`.
    """

    def __init__(self, rig: Any, retries: int, main: str | None = None, prefix: str = "") -> None:
        self.rig, self._retries = rig, retries
        self.detector = detector_of(rig)
        self._scans = 0
        self._points = {
            kind: Stream(
                PRIMARY if kind == main else prefix + kind,
                hinted=scan_keys(rig, kind),
                device=rig.probe,
            )
            for kind in SCANS
        }
        self._verdicts = Stream(prefix + CALIBRATION)
        self._faults = Stream(f"{prefix}calibration_faults")
        self._levels = Stream(f"{prefix}calibration_levels")
        self._traces = [f"{rig.probe.name}_{key}" for key in ("counts", "reference")]

    def describe_positions(self, units: set[str], step: float) -> None:
        """For a live table: the `units` of the focus axes, and digits for their smallest `step`."""
        key: dict[str, Any] = {"precision": max(1 - math.floor(math.log10(step)), 0)}
        if len(units) == 1 and any(units):
            key["units"] = min(units)
        self._points["focus"].data_keys = {"position": key}

    def repetitions(self) -> Plan[int]:
        """As many as suit the present brightness."""
        if self.detector != "counter":
            return (yield from self._repetitions_for_noise())
        reading = yield from self._probe(Probe(repetitions=20_000))
        brightness = reading.get(f"{self.rig.probe.name}_brightness", math.inf)
        wanted = _PHOTONS / max(brightness, 1e-9)
        return round(min(max(wanted, _REPETITIONS[0]), _REPETITIONS[1]))

    def _repetitions_for_noise(self) -> Plan[int]:
        least, most = (self.repetitions_in(seconds) for seconds in _SECONDS)
        levels = yield from self.levels()
        if not (reading := (yield from self._probe(Probe(repetitions=least)))):
            return least
        counts, reference, error = self._per_readout([reading])[:, 0].tolist()
        light = max(abs((counts + reference) / 2 - levels.dark), error)
        wanted = self._column([reading], "readouts")[0] * (_LIGHT_OVER_ERROR * error / light) ** 2
        return round(min(max(wanted, least), most))

    def repetitions_in(self, seconds: float) -> int:
        """How many take about so many `seconds`, but enough to show their own scatter."""
        if hasattr(self.rig, "timing"):
            timing = self.rig.timing.get()
            shot = timing.laser + timing.deshelving
        else:
            shot = settings_of(self.rig).get("shot_overhead", 4e-6)
        return max(round(seconds / (2 * shot)), 100)

    def levels(self) -> Plan[Levels]:
        """Measure and record a photodiode's sign and offset. Other detectors are zero when dark."""
        if self.detector != "photodiode" or (yield from is_rehearsal()):
            return Levels(0.0, 1.0, 0.0)
        lag = self.rig.timing.get().laser_lag if hasattr(self.rig, "timing") else 0.0
        readings = []
        for probe in level_probes(lag):
            readings.append((yield from self._probe(probe)))
        counts, reference, errors = self._per_readout(readings)
        dark, lit = ((counts + reference) / 2).tolist()
        levels = Levels(dark, lit, math.hypot(*errors) / math.sqrt(2))
        yield from self._levels.record({"scan": self._scans, **levels._asdict()})
        return levels

    def _column(self, readings: Sequence[Mapping[str, Any]], key: str) -> Array:
        return np.array([each[f"{self.rig.probe.name}_{key}"] for each in readings], dtype=float)

    def _per_readout(self, readings: Sequence[Mapping[str, Any]]) -> Array:
        """The counts, the reference and the error of each, as three rows."""
        sums = [self._column(readings, key) for key in ("counts", "reference", "errors")]
        return np.array(sums) / self._column(readings, "readouts")

    @property
    def _unit(self) -> str:
        if self.detector == "camera":
            return "photoelectrons"
        return getattr(getattr(self.rig, "counter", None), "unit", "arb. units")

    def pulses(self, kind: str, name: str, probes: Sequence[Probe]) -> Plan[Scan | None]:
        """An odmr or rabi scan, of those `probes` that the instruments can play."""
        self._scans += 1
        rows, refusal = [], None
        for probe in probes:
            try:
                rows.append((yield from self._point(kind, {"name": name}, probe)))
            except InputError as error:
                refusal = error
        if (yield from is_rehearsal()):
            return None
        keys = (scan_keys(self.rig, kind)[0], *self._traces)
        x, *traces = ([row[key] for row in rows] for key in keys)
        try:
            if self.detector == "counter" or not rows:
                return Scan.of(x, traces)
            counts, reference, errors = self._per_readout(rows)
            return pulse_scan(x, counts - reference, math.sqrt(2) * errors, self._unit)
        except InputError as error:
            raise InputError(f"cannot scan {kind} on {name}: {refusal or error}") from None

    def brightness(
        self, positioner: Any, positions: Sequence[float], repetitions: int
    ) -> Plan[Scan | None]:
        """A focus scan. It leaves the positioner at the last position."""
        self._scans += 1
        levels = yield from self.levels()
        rows = []
        for position in positions:
            yield from move({positioner: position})
            labels = {"name": positioner.name, "position": position}
            rows.append((yield from self._point("focus", labels, Probe(repetitions=repetitions))))
        if (yield from is_rehearsal()):
            return None
        if self.detector == "counter":
            return Scan.of(positions, [sum(row[key] for key in self._traces) for row in rows])
        counts, reference, errors = self._per_readout(rows)
        light = levels.light((counts + reference) / 2)
        if levels.problem:  # the sign is then a guess, but the light that the scan found shows it
            light = np.abs(light)
        return light_scan(positions, light, errors / math.sqrt(2), self._unit)

    def gates(
        self, labels: Sequence[Mapping[str, Any]], probes: Sequence[Probe], levels: Levels
    ) -> Plan[list[Sequence[float]]]:
        """A timing scan, as rows for `Gates`. The `probes` are recorded with their `labels`.

        `levels` turn a photodiode's signal into light.
        """
        self._scans += 1
        keys = ["gate_opens", "gate_closes", "deshelving", *self._traces]
        rows: list[Sequence[float]] = []
        refusals = []
        for label, probe in zip(labels, probes, strict=True):
            try:
                row = yield from self._point("timing", dict(label), probe)
            except InputError as error:  # two edges are too close for the pulser
                refusals.append(error)
                continue
            if self.detector == "counter" or (yield from is_rehearsal()):
                rows.append([*(row.get(key, 0) for key in keys), probe.repetitions])
            else:
                rows.append([*(row[key] for key in keys[:3]), *self._gated_light(row, levels)])
        if len(refusals) >= len(rows):
            raise InputError(f"cannot scan the timing: {refusals[0]}")
        return rows

    def _gated_light(self, row: Mapping[str, Any], levels: Levels) -> list[float]:
        """A photodiode gives the mean over a gate, where a counter gives the sum."""
        counts, reference, error = self._per_readout([row])[:, 0]
        readouts = self._column([row], "readouts")[0]
        seconds = readouts * (row["gate_closes"] - row["gate_opens"])
        light = [seconds * levels.light(signal) for signal in (counts, reference)]
        return [*light, readouts, (seconds * error) ** 2]

    def conclude(self, adjustment: Adjustment, before: float) -> Plan[Adjustment]:
        """Record a verdict on the scan just made."""
        kind, name, fit = adjustment.kind, adjustment.name, adjustment.fit
        if adjustment.problem:
            logger.warning("%s on %s changed nothing: %s", kind, name, adjustment.problem)
        warnings = flattened(encode_warnings(adjustment.failure or (fit.warnings if fit else ())))
        row = {
            "scan": self._scans,
            "kind": kind,
            "name": name,
            "good": int(adjustment.value is not None),
            "before": float(before),
            "value": math.nan if adjustment.value is None else adjustment.value,
            "sigma": math.nan if adjustment.sigma is None else adjustment.sigma,
            "message": adjustment.problem or warnings["warnings"],
        }
        del warnings["warnings"]
        yield from self._verdicts.record(row | warnings)
        return adjustment

    def fault(self, message: str, attempt: int = 1) -> Plan[None]:
        """Record the `message` of an `attempt` that failed."""
        row = {"scan": self._scans, "attempt": attempt, "message": message}
        yield from self._faults.record(row)

    def _point(self, kind: str, labels: dict[str, Any], probe: Probe) -> Plan[dict[str, Any]]:
        reading = yield from self._probe(probe)
        yield from self._points[kind].record({"scan": self._scans, **labels, **reading})
        return labels | reading

    def _probe(self, probe: Probe) -> Plan[dict[str, Any]]:
        attempt = partial(play, self.rig.probe, probe)
        return with_retries(attempt, "a calibration point", self.rig, self._retries, self.fault)
