"""Any Bluesky positioner, ophyd or ophyd-async: its unit, its position, and where it may go."""

import inspect
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky.protocols import Movable
from bluesky.utils import maybe_await

from ..devices import Rig
from ..errors import InputError, InstrumentError
from ..quantities import parse_quantity, parse_whole, unit_factor
from ._stubs import Plan, is_rehearsal

MOST_POINTS = 100_000
_KINDS = ("field", "length", "time", "frequency")
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def chosen(rig: Rig, positioners: Any) -> list[Any]:
    """One positioner or several, as a list. A name stands for that positioner of the rig file."""
    several = positioners if isinstance(positioners, list | tuple) else [positioners]
    found = [rig.positioners.get(each, each) if isinstance(each, str) else each for each in several]
    for each in found:
        if not isinstance(each, Movable) or not getattr(each, "name", None):
            known = ", ".join(rig.config.positioners) or "none"
            raise InputError(f"{each!r} is not a positioner with a name; the rig file has {known}")
    if len({each.name for each in found}) < len(found):
        raise InputError("a positioner is listed twice")
    return found


def _awaited(call: Any) -> Plan[Any]:
    """The value of a method that is a coroutine in ophyd-async and a plain one in ophyd."""
    outcome: list[tuple[Any, Exception | None]] = []

    async def work() -> None:
        try:
            outcome.append((await maybe_await(call()), None))
        except Exception as error:
            outcome.append((None, error))

    yield Msg("wait_for", None, [work])
    value, error = outcome[-1] if outcome else (None, None)
    if error is not None:
        raise error
    return value


def connect(rig: Rig, positioners: Iterable[Any]) -> Plan[None]:
    """Connect the rig file's ophyd-async ones. Others are their maker's to connect."""
    for each in positioners:
        ours = each.name in rig.config.positioners and rig.positioners[each.name] is each
        if ours and inspect.iscoroutinefunction(getattr(each, "connect", None)):
            try:
                yield from _awaited(each.connect)
            except (OSError, RuntimeError, ValueError) as error:
                raise InstrumentError(f"cannot connect to {each.name}: {error}") from error


def unit_of(rig: Rig, positioner: Any) -> Plan[str]:
    """What its numbers mean: from the rig file, or else from the positioner; "" if unknown."""
    if (table := rig.config.positioners.get(positioner.name)) and table.unit:
        return table.unit
    if isinstance(unit := getattr(positioner, "egu", None), str) and unit:
        return unit
    keys = (yield from _awaited(getattr(positioner, "describe", dict))) or {}
    return str(keys.get(positioner.name, {}).get("units") or "")


def position_of(positioner: Any) -> Plan[float | None]:
    """Where it is; None if it cannot say, or in a rehearsal."""
    if isinstance(position := getattr(positioner, "position", None), int | float):
        return float(position)
    with suppress(ValueError, AttributeError):  # it has no reading, or several
        while not (yield from is_rehearsal()):  # a pause leaves a message unanswered
            if (position := (yield from bps.rd(positioner, default_value=None))) is not None:
                return float(position)
    return None


def check_reach(positioner: Any, positions: Iterable[float]) -> Plan[None]:
    """Refuse positions beyond its limits, before anything has moved."""
    ends = list(positions)
    for position in (min(ends), max(ends)) if hasattr(positioner, "check_value") else ():
        try:
            yield from _awaited(lambda value=position: positioner.check_value(value))
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{positioner.name} cannot go to {position:g}: {error}") from None


def parse_positions(values: Any, name: str, unit: str) -> list[float]:
    """Positions in `unit`, from a list or from text. A plain number is in that unit already.

    >>> parse_positions("150G:45mT:3", "magnet", "mT"), parse_positions([4, "300K"], "oven", "K")
    ([15.0, 30.0, 45.0], [4.0, 300.0])
    """
    if isinstance(values, str) and ":" in values:
        *ends, count = values.split(":")
        if len(ends) != 2 or not count.strip().isdecimal():
            raise InputError(f"{name}: write a range as FIRST:LAST:POINTS, not as {values!r}")
        if parse_whole(int(count), f"the number of points of {name}", 2) > MOST_POINTS:
            raise InputError(f"{name}: a sweep has at most {MOST_POINTS} points, not {count}")
        first, last = (_position(end, name, unit) for end in ends)
        values = np.linspace(first, last, int(count)).tolist()
    elif isinstance(values, str):
        values = values.split(",")
    if not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"{name} needs a list of positions, or a range such as 15mT:50mT:8")
    return [float(f"{_position(value, name, unit):.12g}") for value in values]


def _position(value: Any, name: str, unit: str) -> float:
    if not isinstance(value, str):
        return parse_quantity(value, "length", f"a position of {name}")  # only checks the number
    match = _NUMBER.fullmatch(value)
    if match and match[2] == unit:
        return _position(float(match[1]), name, unit)
    for kind in _KINDS:
        if size := unit_factor(unit, kind):
            return parse_quantity(value, kind, name) / size
    advice = f"write it in {unit}, like 2.5{unit}" if unit else "it has no unit, so give a number"
    raise InputError(f"{name}: cannot read {value!r} as a position; {advice}")
