"""A curve in a file: its swept quantity, traces and errors, and which of its points are fitted."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.caveats import Caveat
from ...core.errors import InputError
from ...core.quantities import check_names, parse_choice, parse_quantity
from ...options import FileOptions, spelled_out
from ...physics import Array
from .._arrays import Contents, Named, Unclear
from .._formats import read_file
from .._text import listed
from ._axis import split_tables, sweeps
from ._columns import Roles, roles_of, with_hint
from ._runs import Trace, combined, runs_of, stem

MAX_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Curve:
    """The points of the file `source`, in the file's order.

    `x` is in SI units. `traces` has one row for each trace, a reference last, and `errors` has
    the same shape, or is None. `names` are the traces' headings. `warnings` tell of rows that were
    left out. `numbers` count the file's points from 1, including any with a missing value.
    `origin` says in words which array was given which role.
    """

    source: str
    x: Array
    traces: Array
    errors: Array | None = None
    names: tuple[str, ...] = ()
    warnings: tuple[Caveat, ...] = ()
    numbers: np.ndarray | None = None
    origin: str = ""


@spelled_out(FileOptions.declared, ())
def read_curve(path: str | os.PathLike[str], kind: str = "time", **settings: Any) -> Curve:
    """Read a curve against a `kind` of quantity, "time" or "frequency", from the file at `path`.

    The options settle what a file leaves open, and an error says when one is needed.
    """
    parse_choice(kind, ("time", "frequency"), "kind of curve")
    check_names(settings, FileOptions.declared)
    options = FileOptions(**FileOptions.among(settings))
    return curve_from(read_file(path, options), kind, options)


@np.errstate(all="ignore")  # an array without a role may hold anything
def curve_from(contents: Contents, kind: str, options: FileOptions) -> Curve:
    """As `read_curve`, for a file that is already read."""
    try:
        roles = roles_of(contents, kind, options.columns, options.unit)
    except Unclear as problem:
        raise with_hint(str(problem), contents, kind, options.columns) from None
    axis = roles.axis
    x, warnings = _swept(axis, kind, options.unit)
    sigmas = [runs_of(trace, len(x)) for trace in roles.errors]
    for runs in sigmas:
        if (runs < 0).any():
            raise axis.error(int((runs < 0).any(axis=0).argmax()), "an error is negative")
    traces, errors, left_out = combined([runs_of(each, len(x)) for each in roles.traces], sigmas)
    if not (errors > 0).any():  # Qudi writes zeros where its analysis has no errors
        errors = errors[:0]
    complete = ~np.isnan(np.vstack([x, traces, errors])).any(axis=0)
    if not complete.any():
        raise InputError(f"{contents.source} has no row with a value in every column")
    if places := [axis.place(row) for row in np.flatnonzero(~complete).tolist()]:
        text = f"rows with a missing value were left out: {listed(places, 5)}"
        left_out.append(Caveat("missing-values", text, count=len(places)))
    return Curve(
        contents.source,
        x[complete],
        traces[:, complete],
        errors[:, complete] if len(errors) else None,
        tuple(_name(trace, len(x)) for trace in roles.traces),
        (*warnings, *left_out, *(() if options.columns else contents.warnings)),
        1 + np.flatnonzero(complete),
        _origin(roles, kind, [] if options.columns else sweeps(split_tables(contents, kind))),
    )


def _swept(axis: Named, kind: str, unit: str | None) -> tuple[Array, list[Caveat]]:
    """The axis in SI units, and a warning if its unit was assumed."""
    if axis.shape[0] > MAX_POINTS:
        raise InputError(f"{axis.source} has more than a curve's limit of {MAX_POINTS} points")
    warnings = []
    if kind == "frequency" and not (unit or axis.stated_unit(kind)) and (axis.values > 1e8).any():
        unit = "Hz"
        warnings.append(Caveat("assumed-unit", f"{axis.label} has no unit; it was read as Hz"))
    x = axis.quantities(kind, unit)
    if (x < 0).any():
        raise axis.error(int((x < 0).argmax()), f"{axis.label} is negative")
    return x, warnings


def _name(trace: Trace, points: int) -> str:
    runs = sum(int(np.prod(array.shape)) // points for array in trace)
    name = trace[0].name if trace[0].heading else ""
    if len(trace) > 1:
        name = stem(trace[0]).strip("/")
    return name if runs == 1 else f"{name or 'signal'} ({runs} runs)"


def _origin(roles: Roles, kind: str, arrays: list[Named]) -> str:
    """Each role with its arrays, and those among the `arrays` that have none."""
    chosen = [(kind, [roles.axis]), *zip(("signal", "reference"), roles.traces, strict=False)]
    chosen += [("error", trace) for trace in roles.errors]
    used = {array.name for _, trace in chosen for array in trace}
    text = ", ".join(f"{role} {listed([a.label for a in trace], 1)}" for role, trace in chosen)
    unused = [each.label for each in arrays if each.name not in used]
    return f"{text}; not used: {listed(unused, 4)}" if unused else text


def point_numbers(curve: Curve) -> np.ndarray:
    """What ``--drop`` and the warnings call the points."""
    return np.arange(1, len(curve.x) + 1) if curve.numbers is None else curve.numbers


def chosen_points(curve: Curve, kind: str, drop: Any, within: Any) -> np.ndarray:
    """Which points the options ``--drop`` and ``--range`` leave in."""
    numbers = point_numbers(curve)
    chosen = np.ones(len(numbers), dtype=bool)
    for first, last in _spans(drop):
        if not 1 <= first <= (last or first) <= numbers[-1]:
            raise InputError(f"--drop: the points of {curve.source} count from 1 to {numbers[-1]}")
        chosen &= (numbers < first) | (numbers > (last or numbers[-1]))
    if within is not None:
        ends = within.split(",") if isinstance(within, str) else within
        if not isinstance(ends, Sequence) or len(ends) != 2:
            raise InputError(f"--range needs two ends, as in 10us,5ms or 10us, not {within!r}")
        low, high = (
            default if end in (None, "", "0") else parse_quantity(end, kind, "--range")
            for end, default in zip(ends, (0.0, np.inf), strict=True)
        )
        chosen &= (curve.x >= low * (1 - 1e-12)) & (curve.x <= high * (1 + 1e-12))
    if not chosen.any():
        raise InputError(f"--drop and --range leave no point of {curve.source}")
    return chosen


def _spans(drop: Any) -> list[tuple[int, int | None]]:
    """The first and last point of each entry; None for the end of the curve."""
    if drop is None:
        return []
    entries = drop if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop]
    spans = []
    for entry in (part for each in entries for part in str(each).split(",")):
        if not (match := re.fullmatch(r"\s*(\d{1,9})(-(\d{0,9}))?\s*", entry)):
            raise InputError(
                f"--drop: write the points' numbers like 1, 1-3,7 or 40-, not {drop!r}"
            )
        last = match[3] if match[2] else match[1]
        spans.append((int(match[1]), int(last) if last else None))
    return spans


def empty_points(curve: Curve) -> np.ndarray:
    """Which points were never measured: a trace is exactly zero, though it is far from zero
    everywhere else."""
    empty = np.zeros(len(curve.x), dtype=bool)
    for trace in curve.traces:
        others = np.abs(trace[trace != 0])
        if len(others) > max(len(trace) / 2, 3):
            counted = np.array_equal(trace, trace.round())
            is_clear = others.min() > max(0.6 * others.max(), 25 * counted)
            empty |= is_clear & (trace == 0)
    return empty


def stray_points(curve: Curve, rows: np.ndarray, spelled: Callable[[float], str]) -> list[Caveat]:
    """The warning that these `rows` were left out, if there are any. `spelled` prints an x."""
    if not len(rows):
        return []
    rows = np.sort(rows)
    numbers = point_numbers(curve)[rows].tolist()
    places = listed(list(map(spelled, curve.x[rows].tolist())), 5)
    text = f"the points at {places} lie far off the curve, and were left out (points "
    if len(rows) == 1:
        text = f"the point at {places} lies far off the curve, and was left out (point "
    text += f"{listed(list(map(str, numbers)), 5)})"
    return [Caveat("stray-points", text, points=numbers)]
