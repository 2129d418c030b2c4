"""Calibration scans inside someone's run: each point and each verdict becomes an event."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky.utils import FailedPause, FailedStatus, RunEngineControlException, short_uid

from ..devices import Probe, Rig
from ..documents import PRIMARY
from ..errors import InputError, InstrumentError, StoreError
from ..inference.calibration import Fit, Scan
from ._stubs import Plan, Stream, _rewindable, is_rehearsal

logger = logging.getLogger("relax_bluesky")

CALIBRATION = "calibration"
#: For each kind of scan, and so each stream: the data key that is scanned, and the one to plot.
SCANS = {
    "odmr": ("probe_frequency", "probe_counts"),
    "rabi": ("probe_duration", "probe_counts"),
    "focus": ("position", "probe_brightness"),
}
#: What a campaign must never carry on after. Any other error costs it one step.
FATAL = (RunEngineControlException, FailedPause, StoreError)
_ATTEMPTS = 3
_PHOTONS = 4000  # a point, at which a contrast of 5 % still gives a good fit
_REPETITIONS = (100_000, 1_000_000)


@dataclass(frozen=True)
class Adjustment:
    """What one calibration did to `name`, a transition or a positioner.

    `value` is its new setting and `sigma` the error, or None if `problem` left it as it was.
    `fit` is that of the last scan, if there was one.
    """

    kind: str
    name: str
    fit: Fit | None
    value: float | None = None
    sigma: float | None = None
    problem: str | None = None


class ScanLog:
    """The calibration streams of one run. The `main` kind of scan goes in the primary stream."""

    def __init__(self, rig: Rig, main: str | None = None) -> None:
        self.rig = rig
        self._scans = 0
        self._points = {
            kind: Stream(PRIMARY if kind == main else kind, hinted=keys, device=rig.probe)
            for kind, keys in SCANS.items()
        }
        self._verdicts = Stream(CALIBRATION)
        self._faults = Stream("calibration_faults")

    def repetitions(self) -> Plan[int]:
        """As many as suit the present brightness."""
        reading = yield from self._probe(Probe(repetitions=20_000))
        wanted = _PHOTONS / max(reading["probe_brightness"], 1e-9) if reading else 0
        return round(min(max(wanted, _REPETITIONS[0]), _REPETITIONS[1]))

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
        keys = (SCANS[kind][0], "probe_counts", "probe_reference")
        x, *traces = ([row[key] for row in rows] for key in keys)
        try:
            return Scan.of(x, traces)
        except InputError as error:
            raise InputError(f"cannot scan {kind} on {name}: {refusal or error}") from None

    def brightness(
        self, positioner: Any, positions: Sequence[float], repetitions: int
    ) -> Plan[Scan | None]:
        """A focus scan. It leaves the positioner at the last position."""
        self._scans += 1
        counts = []
        for position in positions:
            yield from bps.checkpoint()
            yield from bps.mv(positioner, position)
            labels = {"name": positioner.name, "position": position}
            row = yield from self._point("focus", labels, Probe(repetitions=repetitions))
            counts.append(row.get("probe_counts", 0) + row.get("probe_reference", 0))
        return None if (yield from is_rehearsal()) else Scan.of(positions, counts)

    def conclude(self, adjustment: Adjustment, before: float) -> Plan[Adjustment]:
        """Record a verdict on the scan just made."""
        kind, name, fit = adjustment.kind, adjustment.name, adjustment.fit
        if adjustment.problem:
            logger.warning("%s on %s changed nothing: %s", kind, name, adjustment.problem)
        yield from self._verdicts.record(
            {
                "scan": self._scans,
                "kind": kind,
                "name": name,
                "good": int(adjustment.value is not None),
                "before": float(before),
                "value": math.nan if adjustment.value is None else adjustment.value,
                "sigma": math.nan if adjustment.sigma is None else adjustment.sigma,
                "message": adjustment.problem or "\n".join(fit.warnings if fit else ()),
            }
        )
        return adjustment

    def fault(self, message: str, attempt: int = 1) -> Plan[None]:
        yield from self._faults.record(
            {"scan": self._scans, "attempt": attempt, "message": message}
        )

    def _point(self, kind: str, labels: dict[str, Any], probe: Probe) -> Plan[dict[str, Any]]:
        reading = yield from self._probe(probe)
        yield from self._points[kind].record({"scan": self._scans, **labels, **reading})
        return labels | reading

    def _probe(self, probe: Probe) -> Plan[dict[str, Any]]:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return (yield from _rewindable(_play(self.rig.probe, probe), True))
            except (FailedStatus, InstrumentError) as failure:
                error = failure.__cause__ if isinstance(failure, FailedStatus) else failure
                if not isinstance(error, InstrumentError):
                    raise error or failure from None
            yield from self.fault(str(error), attempt)
            if attempt < _ATTEMPTS:
                yield from bps.sleep(0.0 if self.rig.simulator else 0.5 * attempt)
        raise InstrumentError(f"a calibration point failed {_ATTEMPTS} times: {error}") from error


def _play(device: Any, probe: Probe) -> Plan[dict[str, Any]]:
    yield from bps.checkpoint()
    group = short_uid("probe")
    for message in (Msg("set", device, probe, group=group), Msg("trigger", device, group=group)):
        yield message
        yield Msg("wait", None, group=group)
    while (reading := (yield Msg("read", device))) is None and not (yield from is_rehearsal()):
        pass
    return {key: entry["value"] for key, entry in (reading or {}).items()}
