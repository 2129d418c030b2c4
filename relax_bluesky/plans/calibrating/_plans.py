"""The calibration plans. Each makes one run, and changes the rig only where a fit is good.

The queue server reads the signatures, so their defaults are literals and their annotations real.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable

from ...core.caveats import Caveat, encode_warnings
from ...core.display import Card, Shown, Table
from ...core.errors import InputError
from ...documents import PRIMARY, recording_of
from ...fitting import field_from, field_text
from ...options import (
    FocusOptions,
    OdmrOptions,
    Options,
    RabiOptions,
    RecordOptions,
    RetryOptions,
    TimingOptions,
    spelled_out,
)
from ...physics import NV, TRANSITIONS, Defect
from .._positioners import chosen, connect, parse_positions, unit_of
from .._protocols import Named, Probing, Timed, Tunable, require, transitions_of
from .._runs import in_run, metadata_for
from .._settings import given_options
from .._stubs import Plan
from . import _tuning
from ._scans import Adjustment, ScanLog, defect_arguments, scan_keys
from ._timing import find_timing


@dataclass(frozen=True, repr=False)
class Calibration(Shown):
    """What a calibration of this `kind`, odmr, rabi, focus or timing, did in the run `uid`.

    `adjustments` has one entry for each transition, positioner or time, by name: its new `value`
    and `sigma`, or else the `problem`, and the `fit`. `units` are those of any positioners.
    The field is found from the constants of the `defect`.
    """

    kind: str
    uid: str | None
    adjustments: dict[str, Adjustment]
    units: dict[str, str] = field(default_factory=dict)
    defect: Defect = NV

    @property
    def good(self) -> bool:
        """Whether every fit was good."""
        return all(each.value is not None for each in self.adjustments.values())

    @property
    def fits(self) -> dict[str, Any]:
        """Each adjustment's fit by name, for `plot_calibration` or `plot_timing`."""
        return {name: each.fit for name, each in self.adjustments.items()}

    def as_dict(self) -> dict[str, Any]:
        """What ``calibrate --json`` prints. Of two pi times, `pi_time` is the first good one."""
        each = self.adjustments.values()
        found = [(one.value, one.sigma) for one in each if one.value is not None]
        values: dict[str, Any] = {}
        if self.kind == "odmr":
            values["resonances"] = [value for value, _ in sorted(found)]
            values["sigma_resonances"] = [sigma for _, sigma in sorted(found)]
            values |= self._field()
        elif self.kind == "rabi":
            values["pi_time"], values["sigma_pi_time"] = found[0] if found else (None, None)
        elif self.kind == "timing":
            values = {one.name: one.value for one in each}
        return {
            "good": self.good,
            "problem": "; ".join(f"{a.name}: {a.problem}" for a in each if a.problem) or None,
            **encode_warnings(self._warnings()),
            **values,
            "settings": {one.name: {"value": one.value, "sigma": one.sigma} for one in each},
            "uid": self.uid,
        }

    def _warnings(self) -> list[Caveat]:
        each = self.adjustments.values()
        return [text.about(one.name) for one in each if one.fit for text in one.fit.warnings]

    def _card(self) -> Card:
        rows = []
        for name, each in self.adjustments.items():
            if each.problem or each.fit is None:
                rows.append([name, f"unchanged: {each.problem}"])
                continue
            first, *more = each.fit._lines()
            rows += [[name, line] for line in (f"{first} {self.units.get(name, '')}", *more)]
        if field := self._field():
            rows.append(["field", field_text(**field)])
        return Card(self._warnings(), [Table((), rows)])

    def _field(self) -> dict[str, float]:
        """The magnetic field and its angle, if both resonances were found."""
        found = sorted((a.value, a.sigma) for a in self.adjustments.values() if a.value and a.sigma)
        if self.kind != "odmr" or len(found) != 2:
            return {}
        resonances, sigmas = np.array(found).T
        return field_from(resonances, sigmas, self.defect)


def _scan_options(table: type[Options]) -> Callable[[Any], Any]:
    return spelled_out(
        table.declared | RetryOptions.declared | RecordOptions.declared, (), optional=False
    )


@_scan_options(OdmrOptions)
def calibrate_odmr(
    rig: Readable, *, md: dict[str, Any] | None = None, **options: Any
) -> Plan[Calibration]:
    """Find the resonances by pulsed ODMR, and set each frequency whose fit is good.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from relax_bluesky.devices import simulated_rig
    >>> rig = simulated_rig()
    >>> rig.plus.frequency.put("3.645GHz")
    >>> uids = RunEngine()(calibrate_odmr(rig, transition="plus"))
    >>> round(rig.plus.frequency.get() / 1e9, 2)
    3.65
    """
    given = given_options(calibrate_odmr, options)
    return (yield from _on_transitions("odmr", _tuning.find_resonance, OdmrOptions, rig, given, md))


@_scan_options(RabiOptions)
def calibrate_rabi(
    rig: Readable, *, md: dict[str, Any] | None = None, **options: Any
) -> Plan[Calibration]:
    """Measure Rabi oscillations, and set each pi time whose fit is good. Do ODMR first.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    md : dict, optional
        Metadata for the start document.
    """
    given = given_options(calibrate_rabi, options)
    return (yield from _on_transitions("rabi", _tuning.find_pi_time, RabiOptions, rig, given, md))


@_scan_options(TimingOptions)
def calibrate_timing(
    rig: Readable, *, md: dict[str, Any] | None = None, **options: Any
) -> Plan[Calibration]:
    """Find the laser lag, gate, laser pulse and deshelving wait, and set those whose fit is good.

    Only the lag is found without a tuned transition.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    md : dict, optional
        Metadata for the start document.
    """
    for protocol in (Probing, Timed):
        require(rig, protocol, "calibrating the timing")
    if not recording_of(rig).has_gate:
        raise InputError(
            "the timing cannot be calibrated with a camera, whose frames take in whole laser "
            "pulses: use a photodiode or a photon counter. `relax-bluesky check` finds a camera's "
            "laser pulse"
        )
    given = given_options(calibrate_timing, options)
    scan = TimingOptions(**TimingOptions.among(given))
    state = next(iter(_chosen_states(rig, scan.transition)), 0)
    log = _scan_log("timing", rig, given)
    work = find_timing(log, state, scan.typical_delay)
    return (yield from _run(log, "timing", scan.as_dict(), metadata_for(md, given), work))


@_scan_options(FocusOptions)
def refocus(
    rig: Readable,
    positioners: list[Movable] | None = None,
    *,
    md: dict[str, Any] | None = None,
    **options: Any,
) -> Plan[Calibration]:
    """Scan each positioner in turn, and leave it at the brightest spot, or else where it was.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    positioners : list, optional
        Any positioners; by default, those in the rig file that have a focus_range.
    md : dict, optional
        Metadata for the start document.
    """
    require(rig, Probing, "refocusing")
    given = given_options(refocus, options)
    scan = FocusOptions(**FocusOptions.among(given)).as_dict()
    spans = scan.pop("spans")
    ranges = _tuning.focus_axes(rig)
    movers = list(ranges) if positioners is None else chosen(rig, positioners)
    if not movers:
        raise InputError(_tuning.NO_FOCUS_AXES)
    if spans is not None and (not isinstance(spans, list | tuple) or len(spans) != len(movers)):
        raise InputError(f"spans must list one width for each of the {len(movers)} positioners")
    yield from connect(rig, movers)
    axes, units = {}, {}
    for index, mover in enumerate(movers):
        if spans is None and mover not in ranges:
            raise InputError(f"{mover.name} has no focus_range in the rig file, so give spans")
        width = ranges[mover] if spans is None else spans[index]
        units[mover.name] = yield from unit_of(rig, mover)
        (axes[mover],) = parse_positions([width], mover.name, units[mover.name])
        if axes[mover] <= 0:
            raise InputError(f"the span of {mover.name} must be positive, but is {width!r}")
    arguments = {"positioners": [each.name for each in axes], "spans": [*axes.values()], **scan}
    log = _scan_log("focus", rig, given)
    log.describe_positions(set(units.values()), min(axes.values()) / scan["points"])
    work = _tuning.find_focus(log, axes, **scan)
    done = yield from _run(log, "focus", arguments, metadata_for(md, given), work)
    return replace(done, units=units)


def _scan_log(kind: str, rig: Named, given: dict[str, Any]) -> ScanLog:
    return ScanLog(
        require(rig, Probing, kind), RetryOptions(**RetryOptions.among(given)).retries, main=kind
    )


def _chosen_states(rig: Named, transition: str | None) -> list[int]:
    """The state that the named `transition` of `rig` leads to; for None, those of all."""
    states = {TRANSITIONS[state]: state for state in transitions_of(rig)}
    if transition is None:
        return list(states.values())
    if transition not in states:
        raise InputError(f"the rig file has no [transitions.{transition}]")
    return [states[transition]]


def _on_transitions(
    kind: str,
    find: Callable[..., Plan[Adjustment | None]],
    table: type[Options],
    rig: Named,
    given: dict[str, Any],
    md: dict[str, Any] | None,
) -> Plan[Calibration]:
    if not require(rig, Tunable, kind).transitions:
        raise InputError(f"{kind} needs microwaves, and the rig file has no [transitions]")
    asked = table(**table.among(given)).as_dict()
    scan = {name: value for name, value in asked.items() if name not in Defect._fields}
    log = _scan_log(kind, rig, given)
    log.defect = log.defect.changed(asked)
    arguments = scan | defect_arguments(log.defect)
    states = _chosen_states(rig, scan.pop("transition"))

    def work() -> Plan[list[Adjustment]]:
        scan["repetitions"] = scan["repetitions"] or (yield from log.repetitions())
        done = []
        for state in states:
            done.append((yield from find(log, state, **scan)))
        return [each for each in done if each is not None]

    return (yield from _run(log, kind, arguments, metadata_for(md, given), work()))


def _run(
    log: ScanLog,
    kind: str,
    arguments: dict[str, Any],
    md: dict[str, Any] | None,
    work: Plan[list[Adjustment]],
) -> Plan[Calibration]:
    rig = log.rig
    metadata = {
        "plan_name": "refocus" if kind == "focus" else f"calibrate_{kind}",
        "plan_args": {"rig": rig.name, **arguments},
        "detectors": [rig.probe.name],
        "hints": {"dimensions": [(scan_keys(rig, kind)[:1], PRIMARY)]},
    }
    uid, done = yield from in_run(rig, work, metadata, md, [rig])
    return Calibration(kind, uid, {each.name: each for each in done}, defect=log.defect)
