"""The runs of a trace: which arrays and rows they are, which are complete, and their sum."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.caveats import Caveat
from ...physics import Array
from .._arrays import Named
from .._words import NUMBERED_RUN, words_of

#: A trace, as the arrays that hold its runs.
Trace = list[Named]


def group_of(array: Named) -> list[str]:
    """The words of the groups around it. Groups such as "run 1" and "run 2" count as one."""
    return [_without_run(words_of(name)) for name in array.group]


def stem(array: Named) -> str:
    """What the names of an array and of its repeats have in common."""
    heading = re.sub(r"[ #.-]*(\d+|\[[\d:,]+\])(?= ?[(\[]|$)", "", _without_run(array.words))
    return "/".join([*group_of(array), heading])


def _without_run(words: str) -> str:
    return " ".join(NUMBERED_RUN.sub("", words).split())


def layouts(values: Array) -> list[Array]:
    """As runs along each axis. The likeliest sweep comes first: its shape survives averaging."""
    ways = [np.moveaxis(values, n, -1).reshape(-1, size) for n, size in enumerate(values.shape)]
    return sorted(ways, key=lambda rows: -np.nan_to_num(rows).mean(axis=0).var())


def runs_of(trace: Sequence[Named], points: int) -> Array:
    """One row for each run."""
    ways = (layouts(each.numbers()) for each in trace)
    return np.vstack([next(runs for runs in each if runs.shape[1] == points) for each in ways])


def look_alike(runs: Array) -> bool:
    """Whether the rows could be one curve measured again, rather than different quantities."""
    runs = runs[_complete(runs)]
    runs = runs[:, ~np.isnan(runs).any(axis=0)]
    if len(runs) < 2 or runs.shape[1] < 5:
        return len(runs) < 2
    typical = np.median(runs, axis=0)
    differences = runs - typical
    noise = np.median(np.diff(differences).var(axis=1)) / 2
    allowed = (1 + 6 / np.sqrt(runs.shape[1])) * 2 * noise + 0.1 * typical.var()
    other_shape = differences.var(axis=1) > allowed
    other_level = np.abs(differences.mean(axis=1)) > np.abs(typical).mean() / 2 + 3 * np.sqrt(noise)
    return bool(np.mean(other_shape | other_level) < 0.15)


def _complete(runs: Array) -> np.ndarray:
    """Which runs to use. One that was cut short has gaps, or zeros that noise cannot explain."""
    present = np.nan_to_num(runs)
    started, measured = np.count_nonzero(present, axis=1) > 0, present[present != 0]
    if len(measured) < 2:
        return started | ~started.any()
    # Minus the logarithm of the chance of a zero: for counts, that is the other runs' mean.
    surprise = np.abs(np.median(present[started], axis=0)) * (1 + 1 / max(started.sum() - 1, 1))
    if not np.array_equal(present, present.round()):
        surprise = (surprise / (np.abs(np.diff(measured)).mean() + 1e-9 * surprise.max())) ** 2
    is_end = np.cumsum(present[:, ::-1] != 0, axis=1)[:, ::-1] == 0
    has_zeros = ((present == 0) & (surprise > 25)).any(axis=1) | (is_end @ surprise > 25)
    has_gaps = (np.isnan(runs) & ~np.isnan(runs[started]).all(axis=0)).any(axis=1)
    complete = started & ~has_zeros & ~has_gaps
    return complete if 2 * complete.sum() >= started.sum() else started


def combined(traces: list[Array], sigmas: list[Array]) -> tuple[Array, Array, list[Caveat]]:
    """Each trace and its error from their runs, and a warning if any run was left out.

    Counts are summed, so that they stay counts. Other numbers are averaged.
    """
    used = [_complete(runs) for runs in traces]
    if len({len(runs) for runs in traces}) == 1 and np.all(used, axis=0).any():
        used = [np.all(used, axis=0)] * len(traces)
    is_whole = all(np.array_equal(runs, runs.round(), equal_nan=True) for runs in traces)
    is_summed = is_whole and len({each.sum() for each in used}) == 1
    values, errors = [], []
    for number, (runs, use) in enumerate(zip(traces, used, strict=True)):
        divisor = 1 if is_summed else use.sum()
        values.append(runs[use].sum(axis=0) / divisor)
        if sigmas and len(sigmas[number]) == len(runs):
            errors.append(np.hypot.reduce(sigmas[number][use]) / divisor)
        elif sigmas:  # one error for all runs is that of their mean
            errors.append(sigmas[number].mean(axis=0) * use.sum() / divisor)
    warnings = []
    if count := int(max((~each).sum() for each in used)):
        text = f"{count} of {max(map(len, used))} runs were left out, as empty or cut short"
        warnings.append(Caveat("missing-values", text, count=count))
    return np.array(values), np.reshape(errors, (-1, traces[0].shape[1])), warnings
