"""The plan that measures rates against positioners: what it takes, and how it is checked."""

import math
import uuid
from collections.abc import Mapping
from typing import Any, Literal

from bluesky.protocols import Movable, Readable

from .. import tables
from ..agent import Agent
from ..devices import Rig
from ..documents import KEY
from ..errors import InputError
from ..quantities import parse_choice, parse_whole
from ..tables import RateTable
from ._arguments import check_microwaves, checked_rig, one_after_another
from ._measurement import Limits
from ._points import Points
from ._positioners import MOST_POINTS, check_reach, chosen, connect, parse_positions, unit_of
from ._resume import resumed_agent
from ._scans import SCANS
from ._settings import given_settings, with_relaxometry_settings
from ._stubs import Plan
from ._tuning import focus_axes
from ._upkeep import UPKEEP, Upkeep

_LIMITS = ("precision", "max_time", "max_batches")


@with_relaxometry_settings()
def sweep(
    rig: Readable,
    positioners: Movable | list[Movable] | None = None,
    positions: str | list[float | str | list[float | str]] | None = None,
    *,
    grid: bool = True,
    calibrate: list[Literal["focus", "odmr", "rabi"]] | None = None,
    precision: float | str | None = None,
    max_time: float | str | None = None,
    resume: Any = None,
    md: dict[str, Any] | None = None,
    **settings: Any,
) -> Plan[RateTable]:
    """Measure the rates at each of some positions: of a magnet, a heater, or a stage.

    At each point it moves, predicts the resonances, calibrates, and makes one `relaxometry` run,
    refocusing when the brightness falls by 15 % and retuning when the contrast falls by 25 %.
    The nearest finished point steers the first delays, and never enters the estimate. A point
    that fails is marked, and the sweep goes on.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    positioners : positioner or list
        Any ophyd or ophyd-async positioners.
    positions : str or list
        A list, or a range such as "15mT:50mT:8"; for several positioners, one of those for each.
        A plain number is in the positioner's own unit.
    grid : bool
        Measure every combination, the last positioner moving fastest. If false, move them in step.
    calibrate : list, optional
        Which of focus, odmr and rabi to do at each point; by default, all that the rig can.
    precision : float or str, optional
        The relative standard deviation to reach at each point; 10 % if there is no other limit.
    max_time : float or str, optional
        The most lab time for each point's measurement, such as "2h".
    resume : RateTable, optional
        A sweep to finish, from read_rates. Its failed points are tried again.
    md : dict, optional
        Metadata for the start document of every run.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from relax_bluesky.devices import simulated_rig
    >>> RE = RunEngine(call_returns_result=True)
    >>> plan = sweep(simulated_rig(), "magnet", ["20mT", "30mT"], precision="25%", calibrate=[])
    >>> [row["magnet"] for row in RE(plan).plan_result.rows]
    [0.02, 0.03]
    """
    rig = checked_rig(rig)
    given = given_settings(sweep, settings | {"precision": precision, "max_time": max_time})
    between_batches = given.pop("between_batches", None)
    earlier = {} if resume is None else _stored(resume)
    if resume is None and (positioners is None or positions is None):
        raise InputError("a sweep needs positioners and positions, or a sweep to resume")
    movers = chosen(rig, [*earlier["axes"]] if positioners is None else positioners)
    yield from connect(rig, movers)
    axes = {}
    for mover in movers:
        axes[mover.name] = yield from unit_of(rig, mover)
    layout = {"axes": axes} | ({} if positions is None else _layout(axes, positions, grid))
    for key, value in layout.items():
        if earlier and earlier[key] != value:
            raise InputError(f"cannot resume: the sweep has {key} {earlier[key]}, not {value}")
    definition = {"version": tables.VERSION, "id": str(uuid.uuid4()), **earlier, **layout}
    for mover, values in zip(movers, definition["positions"], strict=True):
        yield from check_reach(mover, values)
    if calibrate is not None or not earlier:
        definition["calibrate"] = _calibrations(rig, axes, calibrate)
    if resume is not None:
        _check_same_experiment(rig, resume, given)
    definition |= _measuring(rig, definition, given)
    upkeep = {name: definition["settings"][name] for name in UPKEEP}
    hook = one_after_another(Upkeep(rig, **upkeep, fixed=axes), between_batches)
    return (yield from Points(rig, movers, definition, hook, resume, md or {}).measure())


def _stored(resume: Any) -> dict[str, Any]:
    if not isinstance(resume, RateTable) or resume.plan != tables.SWEEP or not resume._runs:
        raise InputError(f"resume takes a stored sweep, such as read_rates('last'), not {resume!r}")
    if resume._runs[-1].running:
        raise InputError(f"cannot resume sweep {str(resume.uid)[:8]}: it is still being measured")
    entry = resume._runs[-1].start[tables.SWEEP]
    kept = ("id", "axes", "positions", "grid", "calibrate", "settings")
    return {key: entry[key] for key in kept}


def _check_same_experiment(rig: Rig, resume: RateTable, given: Mapping[str, Any]) -> None:
    """Raises what `relaxometry` would about another rig or model, before anything moves."""
    for run in [run for run in resume._runs if KEY in run.start][-1:]:
        changes = {name: value for name, value in given.items() if name in run.start[KEY]["agent"]}
        resumed_agent(run, changes, rig.config.model_dump(mode="json"))


def _layout(axes: Mapping[str, str], positions: Any, grid: Any) -> dict[str, Any]:
    if not axes:
        raise InputError("a sweep needs at least one positioner")
    for name in set(axes) & {*tables.UNITS, "point", "batches", "stop_reason", "uid", "warnings"}:
        raise InputError(f"a positioner cannot be called {name!r}, which is a column of the table")
    if grid not in (True, False):
        raise InputError(f"grid must be true or false, not {grid!r}")
    listed = isinstance(positions, list | tuple)
    nested = listed and len(positions) == 1 and hasattr(positions[0], "__len__")
    lists = positions if len(axes) > 1 or nested else [positions]
    if not isinstance(lists, list | tuple) or len(lists) != len(axes):
        raise InputError(f"positions must have one list or range for each of {', '.join(axes)}")
    parsed = [parse_positions(v, *axis) for v, axis in zip(lists, axes.items(), strict=True)]
    sizes = [len(values) for values in parsed]
    if not grid and len(set(sizes)) > 1:
        raise InputError(f"to move in step, each positioner needs as many positions, not {sizes}")
    if (count := math.prod(sizes) if grid else sizes[0]) > MOST_POINTS:
        raise InputError(f"a sweep has at most {MOST_POINTS} points, not {count}")
    return {"positions": parsed, "grid": bool(grid)}


def _calibrations(rig: Rig, axes: Mapping[str, str], wanted: Any) -> list[str]:
    possible = ["focus"] * bool(focus_axes(rig, axes)) + ["odmr", "rabi"] * bool(rig.transitions)
    if wanted is None:
        return possible
    if not isinstance(wanted, list | tuple):
        raise InputError(f"calibrate must be a list, such as ['odmr', 'rabi'], not {wanted!r}")
    for kind in wanted:
        if parse_choice(kind, SCANS, "calibration") not in possible:
            lacks = "another positioner with a focus_range" if kind == "focus" else "microwaves"
            raise InputError(f"this rig cannot calibrate {kind}: that needs {lacks}")
    return [kind for kind in possible if kind in wanted]


def _measuring(rig: Rig, definition: Mapping[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The `settings` of every point, checked and in SI units, and the model's `parameters`."""
    defaults = {
        "refocus_drop": 0.15 if "focus" in definition["calibrate"] else None,
        "retune_drop": 0.25 if "odmr" in definition["calibrate"] else None,
    }
    settings = dict(definition.get("settings") or {"precision": 0.1, **defaults})
    if any(name in given for name in _LIMITS):
        settings = {name: value for name, value in settings.items() if name not in _LIMITS}
    settings |= given
    upkeep = {name: settings.pop(name, None) for name in UPKEEP}
    limits = {name: settings.pop(name) for name in _LIMITS[1:] if name in settings}
    plain = {name: getattr(Limits(**limits), name) for name in limits}
    plain["retries"] = parse_whole(settings.pop("retries", 2), "retries", minimum=0)
    plain |= Upkeep(rig, **upkeep, fixed=definition["axes"]).settings
    agent = Agent(**rig.agent_settings() | settings)
    check_microwaves(agent.settings["microwaves"], rig.config.microwaves)
    plain |= {name: agent.settings[name] for name in settings}
    return {"settings": plain, "parameters": list(agent.posterior.parameters)}
