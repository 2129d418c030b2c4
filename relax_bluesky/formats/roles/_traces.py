"""Finds the traces along an axis, and their errors."""

import re
from collections import defaultdict

import numpy as np

from .._arrays import Named, Unclear
from .._words import AVERAGED, DERIVED, ERROR, NUMBERED_RUN, SECOND, words_of
from ._axis import beside, is_bookkeeping
from ._runs import Trace, look_alike, runs_of, stem


def find_traces(arrays: list[Named], axis: Named) -> tuple[list[Trace], list[Trace]]:
    """The traces along an `axis`, a reference last, and their errors."""
    points = axis.shape[0]
    others = [each for each in beside(axis, arrays) if not _is_no_trace(each, axis)]
    sigmas = [each for each in others if ERROR.search(each.words)]
    signals = [each for each in others if each not in sigmas and not _is_floor(each, others)]
    if len(sigmas) < len(signals):  # any others are settings, copied to every row
        signals = [each for each in signals if each.varies] or signals
    if not signals:
        raise Unclear(_why_no_signal(arrays, axis))
    traces, errors = _gathered(signals, points), _gathered(sigmas, points, are_errors=True)
    # Means and ratios may be saved beside the data that they came from.
    if any(map(_has_runs, traces)) and _without(AVERAGED, traces) != traces:
        traces, errors = _without(AVERAGED, traces), [each for each in errors if _has_runs(each)]
    if len(traces) > 2 and len(_without(DERIVED, traces)) == 2:
        traces, errors = _without(DERIVED, traces), _without(DERIVED, errors)
    _check(traces, errors, points)
    for group in (traces, errors):
        group.sort(key=lambda trace: bool(SECOND.search(trace[0].words)))
    return traces, errors


def _is_no_trace(array: Named, axis: Named) -> bool:
    is_copy = stem(array) == stem(axis) and np.array_equal(array.values, axis.values)
    return is_copy or is_bookkeeping(array) or bool(array.stated_unit("time"))


def _is_floor(array: Named, others: list[Named]) -> bool:
    """Whether it is the detector's dark counts, which are no reference. A dark spin is brighter."""
    if "dark" not in array.words.split():
        return False
    return any(np.nanmean(each.values) > 10 * np.nanmean(array.values) > 0 for each in others)


def _why_no_signal(arrays: list[Named], axis: Named) -> str:
    for array in arrays:
        shots, rest = divmod(array.shape[0], axis.shape[0])
        if len(array.shape) == 1 and shots > 1 and not rest:
            return (
                f"{array.label} has {shots} values for each point of {axis.label}. They are in one "
                "flat array, so their order is not known. Save them with one row for each run"
            )
    return f"no column of numbers beside {axis.label} looks like a signal"


def _gathered(arrays: list[Named], points: int, are_errors: bool = False) -> list[Trace]:
    """With the runs of each trace together. Two columns with no word of runs are two traces."""
    by_stem = defaultdict(list)
    for each in arrays:
        by_stem[stem(each)].append(each)
    traces = []
    for group in by_stem.values():
        are_named = all(NUMBERED_RUN.search(words_of(each.name)) for each in group)
        if are_named or (len(group) > 2 and (are_errors or look_alike(runs_of(group, points)))):
            traces.append(group)
        else:
            traces += [[each] for each in group]
    return traces


def _has_runs(trace: Trace) -> bool:
    return len(trace) > 1 or len(trace[0].shape) > 1


def _without(words: re.Pattern[str], traces: list[Trace]) -> list[Trace]:
    return [each for each in traces if _has_runs(each) or not words.search(each[0].words)]


def _check(traces: list[Trace], errors: list[Trace], points: int) -> None:
    if len(traces) > 2 or len(errors) not in (0, len(traces)):
        raise Unclear("it is unclear which columns are the signals and their errors")
    if len(traces) == 2:
        first, second = (trace[0] for trace in traces)
        names = {re.sub(r"\[[\d:,]+\]|^arr \d+", "", each.words) for each in (first, second)}
        if len(names - {""}) < 2:
            raise Unclear(f"{second.label} may be a second trace or an error")
        if _has_runs(traces[0]) != _has_runs(traces[1]) and not any(map(SECOND.search, names)):
            raise Unclear(f"the signal may be {first.label} or {second.label}")
    for first in (trace[0] for trace in traces if len(trace[0].shape) > 1):
        runs = runs_of([first], points)
        if (len(runs), len(traces)) == (2, 1) or not look_alike(runs):
            raise Unclear(f"{first.label} may hold repeated runs, or different traces")
