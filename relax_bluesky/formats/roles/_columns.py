"""The option ``--columns``: the roles that it gives, and the hint that offers it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.quantities import parse_choice
from ...core.text import shell_word
from .._arrays import Contents, Named, Unclear
from .._text import is_unit, listed, scaled
from .._words import ERROR, SECOND
from ..readers._column import Column
from . import _axis
from ._axis import is_bookkeeping, nearest, split_tables, sweeps
from ._ranges import SI_UNITS, typed_range
from ._runs import Trace, layouts
from ._traces import find_traces

_ENDS = {"time": "0us:500us", "frequency": "2.8GHz:2.9GHz"}
_AXES = ("delay", "duration", "frequency")
_ROLES = (*_AXES, "signal", "reference", "error", "skip")
_INDEXED = re.compile(r"(.+)\[([-\d:, ]+)\]")

Columns = str | Sequence[str] | Mapping[str, str] | None


class Roles(NamedTuple):
    """A reference is the last of the `traces`. `errors` are one for each trace, or none."""

    axis: Named
    traces: list[Trace]
    errors: list[Trace]


def roles_of(contents: Contents, kind: str, columns: Columns, unit: str | None) -> Roles:
    """Where `columns` leave out the axis, or all the traces, names and shapes must show them."""
    tables = split_tables(contents, kind)
    arrays = list(dict.fromkeys([*tables.arrays, *contents.arrays]))
    given: dict[str, list[Trace]] = defaultdict(list)
    ranges = []
    for role, name in entries(columns):
        if role == "axis" and (typed := typed_range(name, kind, unit, "--columns")):
            ranges.append(typed)
        elif name:
            given[role].append(look_up(name, arrays, sweeps(tables)))
    if in_turn := [role for role, name in entries(columns) if not name]:
        for role, array in zip(in_turn, _in_order(tables, len(in_turn)), strict=True):
            given[role].append([array])
    traces, errors = _traces(given)
    signal = traces[0][0] if traces else None
    axes = [_axis.one_row(array) for trace in given["axis"] for array in trace]
    if along := signal or next(iter(sweeps(contents)), None):
        for typed in ranges:
            points = typed.of(typed.count or layouts(np.atleast_1d(along.values))[0].shape[1])
            own = unit if unit and is_unit(unit, kind) else SI_UNITS[kind]
            axes.append(Named(contents.source, (), "the range", points / scaled(1, own, kind), own))
    if len(axes) > 1 or (not traces and (errors or in_turn)):
        raise InputError("--columns needs one delay, duration or frequency, and a signal")
    axis = axes[0] if axes else _axis.find_axis(tables, kind, signal)
    if len(axis.shape) != 1:
        raise Unclear(f"the axis {axis.label} is not one row or one column")
    for array in (array for trace in traces + errors for array in trace):
        if axis.shape[0] not in array.shape:
            raise Unclear(f"{array.label} does not have the {axis.shape[0]} points of {axis.label}")
    if not traces:
        traces, errors = find_traces(sweeps(tables), axis)
    return Roles(axis, traces, errors)


def entries(columns: Columns) -> list[tuple[str, str]]:
    """Each role with its name, which is empty where the roles are given in turn."""
    if isinstance(columns, Mapping):
        columns = [f"{role}={name}" for role, name in columns.items()]
    elif isinstance(columns, str) and columns:  # a name may hold commas
        columns = re.split(r",(?=\s*\w+\s*=)" if "=" in columns else ",", columns)
    found = []
    for text, _, name in (entry.partition("=") for entry in columns or []):
        role = parse_choice(text.strip().lower(), _ROLES, "role in --columns")
        found.append(("axis" if role in _AXES else role, name.strip()))
    return found


def _in_order(contents: Contents, count: int) -> list[Named]:
    arrays: list[Named] = [each for each in contents.arrays if isinstance(each, Column)]
    arrays = arrays or sweeps(contents)
    if len(arrays) != count:
        raise Unclear(f"--columns names {count} columns, but the file has {len(arrays)}")
    return arrays


def _traces(given: dict[str, list[Trace]]) -> tuple[list[Trace], list[Trace]]:
    """Two signals are two traces. More are runs, and so are any that have a reference."""

    def merged(traces: list[Trace]) -> list[Trace]:
        return [[array for trace in traces for array in trace]] if traces else []

    signals, references, errors = given["signal"], given["reference"], given["error"]
    if references and not signals:
        raise InputError("--columns names a reference, but no signal")
    traces = merged(signals) + merged(references) if references or signals[2:] else signals
    errors = merged(errors) if len(traces) == 1 else errors
    if traces and len(errors) not in (0, len(traces)):
        raise InputError("--columns needs an error for each signal or for none")
    return traces, errors


def look_up(name: str, arrays: Sequence[Named], runs: Sequence[Named] = ()) -> Trace:
    """One of the `arrays` by its name, the end of its name or a column's number; a part of one
    by an index; or some of the `runs` by a pattern with a star."""
    wanted = name.lower().lstrip("/")
    for matches in (
        lambda each: each.name == name,
        lambda each: isinstance(each, Column) and each.number.lower() == wanted,
        lambda each: each.name.lower() == wanted,
        lambda each: f"/{each.name.lower()}".endswith(f"/{wanted}"),
        lambda each: re.sub(r"\s*[(\[].*", "", each.name.lower()) == wanted,
    ):
        found = [each for each in arrays if matches(each)]
        if len(found) > 1:
            raise Unclear(f"several arrays are called {name!r}")
        if found:
            return found
    if found := [a for a in runs if fnmatchcase(a.name.lower(), wanted.replace("[", "[[]"))]:
        return found
    if not (indexed := _INDEXED.fullmatch(name)):
        raise Unclear(f"nothing is called {name!r}")
    found = look_up(indexed[1], arrays, runs)
    try:
        index = tuple(map(_index, indexed[2].split(",")))
        return [each.part(each.numbers()[index], f"[{indexed[2]}]") for each in found]
    except (IndexError, TypeError, ValueError):
        raise Unclear(f"there is no part {name!r}") from None


def _index(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    return slice(*(int(end) if end.strip() else None for end in text.split(":")))


def with_hint(problem: str, contents: Contents, kind: str, given: Columns) -> InputError:
    """An error that lists the arrays with their shapes, and offers roles that have been tried."""
    arrays = sweeps(split_tables(contents, kind))
    parts = [f"{contents.source}: {problem}", *contents.unread[:3]]
    if arrays:
        parts.append(f"It holds {listed([each.described for each in arrays], 20)}")
    wanted = [name for role, name in entries(given) if role == "signal"]
    for columns in _examples(arrays, kind, wanted):
        with suppress(InputError):
            roles_of(contents, kind, columns, None).traces[0][0].numbers()
            what = "your own range and the roles" if _ENDS[kind] in columns else "the roles"
            option = f"--columns {shell_word(columns)}"
            parts.append(f"Name {what} (signal, reference, error) as in {option}")
            break
    return InputError(". ".join(parts))


def _examples(arrays: list[Named], kind: str, wanted: list[str]) -> Iterator[str]:
    """Values for ``--columns``, the likeliest first. The user has `wanted` some signals."""

    def name(array: Named) -> str:
        is_repeated = sum(each.name == array.name for each in arrays) > 1
        return array.number if is_repeated and isinstance(array, Column) else array.name

    def traces(signal: Named, points: int) -> str:
        if len(signal.shape) != 2:
            return f"signal={name(signal)}"
        row = signal.name + ("[" if signal.shape[1] == points else "[:,")  # they may be no runs
        return f"signal={row}0],reference={row}1]" if 2 in signal.shape else f"signal={row}0]"

    def doubts(array: Named) -> tuple[bool, ...]:
        is_other = is_bookkeeping(array) or array.stated_unit(kind) or ERROR.search(array.words)
        is_second = SECOND.search(array.words)
        return array.name not in wanted, bool(is_other), array in rising, bool(is_second)

    swept = "delay" if kind == "time" else "frequency"
    named = _axis.named_axes(arrays, kind)
    rising = [each for each in arrays if len(each.shape) == 1 and _axis.is_steady(each.values)]
    signals = sorted((each for each in arrays if each not in named), key=doubts)[:5]
    for signal in signals:
        axes = [a for a in named or rising if a is not signal and a.shape[0] in signal.shape]
        for axis in nearest(signal, axes)[:1]:
            yield f"{swept}={name(axis)},{traces(signal, axis.shape[0])}"
        yield traces(signal, max(signal.shape))
    if signals and not named:
        yield f"{swept}={_ENDS[kind]},{traces(signals[0], max(signals[0].shape))}"
