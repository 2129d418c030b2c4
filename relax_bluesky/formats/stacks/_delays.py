"""The delays of a stack: in its file, or given as a list, a range, a name or another file."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.text import shell_word
from ...options import FileOptions
from ...physics import Array
from .._arrays import Contents, Named, Unclear, all_bytes
from .._formats import read_file
from .._text import to_text
from ..readers._column import Table, is_value
from ..roles._axis import named_axes, nearest, sweeps
from ..roles._columns import look_up
from ..roles._ranges import Sweep, axes_from_ranges, quantity_of, typed_range

_NOT_A_DELAY = re.compile(r"^[xy]\b|expos|stamp|elapsed|wavelength|position")
_HOW = (
    "give them with --delays: a list such as 1us,10us,1ms, a range such as 0us:5ms or "
    "1us:5ms:log, or a file"
)


def find_delays(contents: Contents, signal: Named, given: Any, options: FileOptions) -> Sweep:
    """Those of the `signal` in `contents`. `given` is what the user said of them, if anything."""
    unit, lines = options.unit, _lines(contents)
    if given is None:
        return _in_file(lines, signal, unit)
    if isinstance(given, str):
        if typed := typed_range(given, "time", unit, "--delays"):
            return typed
        if os.path.isfile(Path(given).expanduser()):  # noqa: PTH113 (Path raises for a long name)
            given = Path(given)
        elif is_value(given.split(",")[0].strip()):
            given = given.split(",")
        else:
            with suppress(Unclear):
                return _of_array(look_up(given, contents.arrays)[0], unit)
            problem = f"{given!r} is neither a file nor one array of {contents.source}"
            raise InputError(f"--delays: {problem}; {_HOW}")
    if isinstance(given, os.PathLike):
        return _from_file(Path(given).expanduser(), options)
    if not isinstance(given, Iterable):
        raise InputError(f"cannot read {given!r:.60} as delays; {_HOW}")
    values = [quantity_of(str(x) if unit else x, "time", unit, "--delays") for x in given]
    return _listed(np.array(values), "as given")


def _listed(values: Array, origin: str) -> Sweep:
    return Sweep(len(values), lambda _: values, origin)


def _lines(contents: Contents) -> Contents:
    """Without the images, which must not be read in a search for the delays."""
    small = [each for each in contents.arrays if len(each.shape) < 2 or np.prod(each.shape) < 4096]
    return replace(contents, arrays=[each for each in small if len(each.shape) < 3])


def _of_array(array: Named, unit: str | None) -> Sweep:
    if len(array.shape) != 1:
        raise InputError(f"{array.source}: the delays {array.label} are not one row or one column")
    return _listed(array.quantities("time", unit), f"from {array.label}")


def _candidates(lines: Contents) -> list[Named]:
    return [each for each in sweeps(lines) if not _NOT_A_DELAY.search(each.words)]


def _in_file(lines: Contents, signal: Named, unit: str | None) -> Sweep:
    def in_range(count: int) -> Array:
        for axis in axes_from_ranges(lines, "time", [count]):
            return axis.quantities("time", unit)
        raise Unclear(f"its range does not give {count} delays")

    arrays = _candidates(lines)
    found = nearest(signal, named_axes(arrays, "time"))
    if not found and len(ranges := axes_from_ranges(lines, "time", list(signal.shape))) == 1:
        return Sweep(None, in_range, f"from the range {ranges[0].label}")
    found = found or [a for a in arrays if len(a.shape) == 1 and a.shape[0] in signal.shape]
    if not found:
        problem = f"{lines.source} holds images, but not their delays; {_HOW}"
        raise InputError(". ".join([problem, *lines.unread[:3]]))
    first = found[0]
    for each in found[1:]:
        if not np.array_equal(each.values, first.values):
            raise InputError(
                f"{lines.source}: the delays may be {first.label} or {each.label}; "
                f"name one, as in --delays {shell_word(first.name)}"
            )
    return _of_array(first, unit)


def _from_file(path: Path, options: FileOptions) -> Sweep:
    arrays = _one_column(path, options) or _candidates(_lines(read_file(path, options)))
    found = named_axes(arrays, "time") or arrays
    if len(found) != 1:
        raise InputError(
            f"{path}: it is unclear which numbers are the delays; "
            "keep one column, or give it a heading such as 'delay (us)'"
        )
    return replace(_of_array(found[0], options.unit), origin=f"from {path.name}")


def _one_column(path: Path, options: FileOptions) -> list[Named]:
    """Text with one value on each line, which is no table. The line above may be a heading."""
    try:
        with path.open("rb") as file:
            text = to_text(all_bytes(file, str(path)), str(path))
    except (InputError, OSError):
        return []
    lines = [(n, line.strip(" \t,;")) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    start = next((row for row, (_, line) in enumerate(lines) if is_value(line)), len(lines))
    body = [(n, line) for n, line in lines[start:] if not line.startswith("#")]
    cells = [line for _, line in body]
    may_be_two = options.decimal != "comma" and any("," in cell for cell in cells)
    if len(cells) < 2 or not all(map(is_value, cells)) or may_be_two:
        return []
    heading = lines[start - 1][1].lstrip("#% ") if start else ""
    table = Table(str(path), (), [cells], lambda row: f"line {body[row][0]}", ",", options)
    return table.columns([heading])
