"""Finds the swept axis among a file's arrays, and the arrays that run along it."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np

from ...core.errors import InputError
from .._arrays import Contents, Named, Unclear
from .._words import BOOKKEEPING, COUNTS_RUNS, LIGHT, NUMBERED_RUN, SWEPT, says_swept, words_of
from ..readers._column import Column
from ._ranges import axes_from_ranges
from ._runs import group_of, layouts, look_alike, stem


def sweeps(contents: Contents) -> list[Named]:
    """The arrays that could be an axis or a trace."""
    found = [
        each
        for each in contents.arrays
        if (each.is_numeric if isinstance(each, Column) else max(each.shape, default=0) > 3)
    ]
    if any(each.heading for each in found):  # a spreadsheet's or a data frame's row numbers
        found = [a for a in found if a.words not in ("", "i", "n") or not a.counts_rows]
    return found


def is_bookkeeping(array: Named) -> bool:
    """Whether its name says that it is neither an axis nor a trace."""
    counts_runs = COUNTS_RUNS.search(array.words) and len(array.shape) == 1
    is_data = LIGHT.search(array.words) or "data" in array.words.split()
    return bool(BOOKKEEPING.search(array.words) or (counts_runs and not is_data))


def beside(axis: Named, arrays: list[Named]) -> list[Named]:
    """The other arrays that run along an `axis`."""
    others = [
        a for a in arrays if (a is not axis if isinstance(a, Column) else a.name != axis.name)
    ]
    return nearest(axis, [each for each in others if axis.shape[0] in each.shape])


def nearest(array: Named, others: list[Named]) -> list[Named]:
    """Those in the smallest group around an `array` that has any."""
    for depth in range(len(array.group), -1, -1):
        if found := [a for a in others if group_of(a)[:depth] == group_of(array)[:depth]]:
            return found
    return []


def split_tables(contents: Contents, kind: str) -> Contents:
    """With each 2-D array that holds its own axis split into its columns, or its rows."""
    arrays = []
    lengths = {each.shape[0] for each in named_axes(sweeps(contents), kind)}
    for array in contents.arrays:
        is_table = len(array.shape) == 2 and not lengths & set(array.shape)
        arrays += _columns(array) if is_table else [array]
    return replace(contents, arrays=arrays)


def _columns(array: Named) -> list[Named]:
    ways = [("[:,{}]", array.numbers().T), ("[{}]", array.numbers())]
    for suffix, lines in sorted(ways, key=lambda way: len(way[1])):
        if len(lines) <= 1000 and is_steady(lines[0]) and not np.array_equal(*lines[:2]):
            return [array.part(line, suffix.format(n)) for n, line in enumerate(lines)]
    return [array]


def is_steady(values: np.ndarray) -> bool:
    """Whether they are a sweep: rising, or falling in even steps, before any padding."""
    steps = np.diff(np.trim_zeros(np.nan_to_num(values), "b"))
    if len(steps) < 3:
        return False
    return bool((steps > 0).all() or (steps[0] < 0 and np.allclose(steps, steps[0], 1e-3, 0)))


def one_row(array: Named) -> Named:
    """An axis that was saved again for each run, once."""
    for runs in layouts(array.values) if len(array.shape) == 2 else []:
        if (runs == runs[0]).all() and np.ptp(runs[0]) > 0:
            return array.part(runs[0], "")
    return array


def named_axes(arrays: list[Named], kind: str) -> list[Named]:
    """The one-dimensional arrays whose names and units most suggest an axis of this `kind`."""
    ranks = {}
    for array in arrays:
        has_unit = bool(array.stated_unit(kind))
        is_named = says_swept(array.words, kind)
        is_kept = isinstance(array, Column) or not is_bookkeeping(array)
        if (has_unit or is_named) and is_kept and len((line := one_row(array)).shape) == 1:
            has_other_unit = not has_unit and re.search(r"[(\[]\D+[)\]]", array.heading)
            is_other = bool(has_other_unit or LIGHT.search(array.words))
            is_likely = bool(SWEPT[kind].search(array.words)) and not is_other
            ranks[line] = (line.varies, is_likely, has_unit, not is_other)
    return [array for array, rank in ranks.items() if rank == max(ranks.values())]


def find_axis(contents: Contents, kind: str, signal: Named | None = None) -> Named:
    """The swept axis; for this `signal`, if the user has named one."""
    arrays = sweeps(contents)
    if not arrays:
        raise Unclear("there is no column or array of numbers")
    others = [each for each in arrays if each is not signal]
    named = named_axes(others, kind)
    if signal is not None:
        named = nearest(signal, [each for each in named if each.shape[0] in signal.shape])
    found = [each for each in named if beside(each, arrays)]
    found = found or axes_from_ranges(contents, kind, _lengths([signal] if signal else arrays))
    found = found or named or _unnamed_axes([a for a in others if beside(a, arrays)], kind)
    if not found:
        raise Unclear(f"no array looks like the swept {kind}")
    first = found[0]
    for each in found[1:]:  # one axis may be saved again with each run
        is_run = NUMBERED_RUN.search(words_of(each.name)) and stem(each) == stem(first)
        if not is_run or not np.array_equal(each.values, first.values):
            raise Unclear(f"the swept column may be {first.label} or {each.label}")
    return first


def _lengths(arrays: list[Named]) -> list[int]:
    """The lengths that a sweep may have, the likeliest first."""
    traces = [each for each in arrays if not is_bookkeeping(each)]
    traces.sort(key=lambda each: (len(each.shape) > 1, -max(each.shape)))
    return [runs.shape[1] for each in traces for runs in layouts(each.values)]


def _unnamed_axes(arrays: list[Named], kind: str) -> list[Named]:
    """The first column of each table; or of arrays, which have no order, those that rise."""
    lines = [each for each in arrays if len(each.shape) == 1 and not is_bookkeeping(each)]
    firsts = []
    for _, table in groupby(
        (a for a in lines if isinstance(a, Column)), lambda a: (a.group, a.shape)
    ):
        columns: list[Named] = list(table)
        is_run = len(columns) > 2 and look_alike(np.array([each.values for each in columns[:3]]))
        firsts += [] if is_run or LIGHT.search(columns[0].words) else columns[:1]
    firsts += [each for each in lines if each.heading.endswith(("[0]", "[:,0]"))]
    found = firsts or [each for each in lines if is_steady(each.values)]
    other = "frequency" if kind == "time" else "time"
    for each in found:
        if each.stated_unit(other) or (kind == "time" and SWEPT[other].search(each.words)):
            raise InputError(f"{each.source}: {each.label} is a {other}, not a {kind}")
    return found
