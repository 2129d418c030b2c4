"""The calibration plans. Each makes one run, and changes the rig only where a fit is good.

The queue server reads the signatures, so their defaults are literals and their annotations real.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from bluesky import preprocessors as bpp
from bluesky.protocols import Movable, Readable

from ..devices import Rig
from ..documents import PRIMARY
from ..errors import InputError
from ..inference.calibration import FEWEST_POINTS
from ..quantities import parse_choice, parse_positive, parse_whole
from . import _tuning
from ._arguments import checked_rig
from ._positioners import chosen, connect, parse_positions, unit_of
from ._scans import SCANS, Adjustment, ScanLog
from ._stubs import Plan


@dataclass(frozen=True)
class Calibration:
    """What a calibration plan did: one `Adjustment` for each transition or positioner, by name.

    `units` are those of any positioners.
    """

    kind: str
    uid: str | None
    adjustments: dict[str, Adjustment]
    units: dict[str, str] = field(default_factory=dict)

    @property
    def good(self) -> bool:
        return all(each.value is not None for each in self.adjustments.values())

    def as_dict(self) -> dict[str, Any]:
        """What ``calibrate --json`` prints. Of two pi times, `pi_time` is the first good one."""
        each = self.adjustments.values()
        found = [(one.value, one.sigma) for one in each if one.value is not None]
        values: dict[str, Any] = {}
        if self.kind == "odmr":
            values["resonances"] = [value for value, _ in sorted(found)]
            values["sigma_resonances"] = [sigma for _, sigma in sorted(found)]
        elif self.kind == "rabi":
            values["pi_time"], values["sigma_pi_time"] = found[0] if found else (None, None)
        return {
            "good": self.good,
            "problem": "; ".join(f"{a.name}: {a.problem}" for a in each if a.problem) or None,
            "warnings": [f"{a.name}: {text}" for a in each if a.fit for text in a.fit.warnings],
            **values,
            "settings": {one.name: {"value": one.value, "sigma": one.sigma} for one in each},
            "uid": self.uid,
        }

    def __str__(self) -> str:
        lines = []
        for name, each in self.adjustments.items():
            first, *more = str(each.fit).splitlines()
            first = f"{first} {self.units.get(name, '')}".rstrip()
            shown = [f"unchanged: {each.problem}"] if each.problem else [first, *more]
            lines += [f"{name:<5}  {line}" for line in shown]
        return "\n".join(lines)


def calibrate_odmr(
    rig: Readable,
    *,
    transition: Literal["plus", "minus"] | None = None,
    span: float | str | None = None,
    points: int = _tuning.ODMR_POINTS,
    repetitions: int | None = None,
    md: dict[str, Any] | None = None,
) -> Plan[Calibration]:
    """Find the resonances by pulsed ODMR, and set each frequency whose fit is good.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    transition : str, optional
        plus or minus; by default, each that the rig has.
    span : float or str, optional
        The scan's full width around the present frequency, such as "40MHz". By default five
        linewidths, and up to 16 times more if no dip is there.
    points : int
        The number of frequencies.
    repetitions : int, optional
        The shots at each frequency; by default enough for about 4000 photons.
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
    span = None if span is None else parse_positive(span, "frequency", "span")
    options = {"span": span, "points": points, "repetitions": repetitions}
    return (
        yield from _on_transitions("odmr", _tuning.find_resonance, rig, transition, options, md)
    )


def calibrate_rabi(
    rig: Readable,
    *,
    transition: Literal["plus", "minus"] | None = None,
    longest: float | str | None = None,
    points: int = _tuning.RABI_POINTS,
    repetitions: int | None = None,
    md: dict[str, Any] | None = None,
) -> Plan[Calibration]:
    """Measure Rabi oscillations, and set each pi time whose fit is good. Do ODMR first.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    transition : str, optional
        plus or minus; by default, each that the rig has.
    longest : float or str, optional
        The longest pulse, such as "300ns". By default three of the present pi times, and then
        longer and shorter scans if that fails.
    points : int
        The number of pulse lengths.
    repetitions : int, optional
        The shots at each length; by default enough for about 4000 photons.
    md : dict, optional
        Metadata for the start document.
    """
    longest = None if longest is None else parse_positive(longest, "time", "longest")
    options = {"longest": longest, "points": points, "repetitions": repetitions}
    return (yield from _on_transitions("rabi", _tuning.find_pi_time, rig, transition, options, md))


def refocus(
    rig: Readable,
    positioners: list[Movable] | None = None,
    *,
    spans: list[float | str] | None = None,
    points: int = _tuning.FOCUS_POINTS,
    repetitions: int = _tuning.FOCUS_REPETITIONS,
    md: dict[str, Any] | None = None,
) -> Plan[Calibration]:
    """Scan each positioner in turn, and leave it at the brightest spot, or else where it was.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    positioners : list, optional
        Any positioners; by default, those in the rig file that have a focus_range.
    spans : list, optional
        The full width to scan for each, such as ["0.8um", "2.4um"]; by default its focus_range.
        A plain number is in the positioner's own unit.
    points : int
        The number of positions on each axis.
    repetitions : int
        The pairs of readouts at each position.
    md : dict, optional
        Metadata for the start document.
    """
    rig = checked_rig(rig)
    options = _counted({"points": points, "repetitions": repetitions})
    ranges = _tuning.focus_axes(rig)
    movers = list(ranges) if positioners is None else chosen(rig, positioners)
    if not movers:
        raise InputError("there is nothing to refocus with: give a positioner a focus_range")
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
    arguments = {"positioners": [each.name for each in axes], "spans": [*axes.values()], **options}

    def work(log: ScanLog) -> Plan[list[Adjustment]]:
        return _tuning.find_focus(log, axes, **options)

    return replace((yield from _run("focus", "refocus", rig, arguments, md, work)), units=units)


def _counted(options: Mapping[str, Any]) -> dict[str, Any]:
    whole = {"points": parse_whole(options["points"], "points", FEWEST_POINTS)}
    if options["repetitions"] is not None:
        whole["repetitions"] = parse_whole(options["repetitions"], "repetitions")
    return {**options, **whole}


def _on_transitions(
    kind: str,
    find: Callable[..., Plan[Adjustment | None]],
    rig: Any,
    transition: str | None,
    options: dict[str, Any],
    md: dict[str, Any] | None,
) -> Plan[Calibration]:
    states = {_tuning.NAMES[state]: state for state in checked_rig(rig).transitions}
    if not states:
        raise InputError(f"{kind} needs microwaves, and the rig file has no [transitions]")
    names = [*states] if transition is None else [parse_choice(transition, states, "transition")]
    options = _counted(options)

    def work(log: ScanLog) -> Plan[list[Adjustment]]:
        counted = {"repetitions": options["repetitions"] or (yield from log.repetitions())}
        done = []
        for name in names:
            done.append((yield from find(log, states[name], **options | counted)))
        return [each for each in done if each is not None]

    arguments = {"transition": transition, **options}
    return (yield from _run(kind, f"calibrate_{kind}", rig, arguments, md, work))


def _run(
    kind: str,
    plan_name: str,
    rig: Rig,
    arguments: dict[str, Any],
    md: dict[str, Any] | None,
    work: Callable[[ScanLog], Plan[list[Adjustment]]],
) -> Plan[Calibration]:
    metadata = {
        "plan_name": plan_name,
        "plan_args": {"rig": rig.name, **arguments},
        "detectors": [rig.probe.name],
        "hints": {"dimensions": [([SCANS[kind][0]], PRIMARY)]},
        **(md or {}),
    }
    done: list[Adjustment] = []

    @bpp.stage_decorator([rig])
    @bpp.run_decorator(md=metadata)
    def inner() -> Plan[None]:
        done.extend((yield from work(ScanLog(rig, main=kind))))

    uid = yield from inner()
    return Calibration(kind, uid, {each.name: each for each in done})
