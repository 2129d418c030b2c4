"""An axis that is given by its ends, its centre and span, or its start and step."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.quantities import parse_quantity
from ...physics import Array
from .._arrays import Contents, Named, Unclear
from .._text import is_unit, scaled
from .._words import says_swept, words_of

SI_UNITS = {"time": "s", "frequency": "Hz"}
_TYPED = re.compile(r"([-+\d.][^:]*):([-+\d.][^:]*)(?::(\d{1,6}))?(:log)?")
_PARTS = {
    "count": r"\b(n?steps|n?points|n?pts)\b|\b(n|num|number)\b.*\b(step|point|freqs?|taus?)\b",
    "start": r"\b(start|min|begin|first|from|initial)\b",
    "stop": r"\b(stop|max|end|last|to|final)\b",
    "centre": r"\b(center|centre)\b",
    "span": r"\b(range|span|limits|bounds|width)\b",
    "step": r"\b(step ?size|step|increment|spacing)\b",
}


@dataclass(frozen=True)
class Sweep:
    """`count` is None for a range that is as long as the data. `of` gives that many values."""

    count: int | None
    of: Callable[[int], Array]
    origin: str


def typed_range(text: str, kind: str, unit: str | None, option: str) -> Sweep | None:
    """The range in the `text` of an `option`, if it is one, such as 0us:5ms or 1us:5ms:20:log."""
    if not (parts := _TYPED.fullmatch(text.strip())):
        return None
    first, last = (quantity_of(end, kind, unit, option) for end in parts.group(1, 2))
    if parts[4] and min(first, last) <= 0:
        raise InputError(f"{option}: a logarithmic range cannot reach zero, as {text} does")
    spaced: Any = np.geomspace if parts[4] else np.linspace
    origin = f"in {'logarithmic' if parts[4] else 'even'} steps"
    return Sweep(int(parts[3]) if parts[3] else None, partial(spaced, first, last), origin)


def quantity_of(value: float | str, kind: str, unit: str | None, option: str) -> float:
    """The SI value of part of an `option`. Text without a unit takes the user's `unit`."""
    is_bare = isinstance(value, str) and re.fullmatch(r"[-+\d.eE ]+", value)
    if is_bare and (unit or not is_bare[0].strip("0. ")):
        value = is_bare[0] + (unit or SI_UNITS[kind])
    return parse_quantity(value, kind, option)


def axes_from_ranges(contents: Contents, kind: str, lengths: list[int]) -> list[Named]:
    """An axis for each range of this `kind`, with the stated number of points if that is one of
    the `lengths` of the file's arrays, or else with the first of those."""
    subjects: dict[tuple[str, ...], dict[str, Named]] = defaultdict(dict)
    counts = []
    for array in contents.arrays:
        words = " ".join(re.findall(r"[^\W_]+", array.words))
        part = next((name for name, pattern in _PARTS.items() if re.search(pattern, words)), None)
        if part is None or np.prod(array.shape) > 3 or np.isnan(array.values).all():
            continue
        if part == "count":
            counts += array.numbers().ravel().tolist()
        elif array.stated_unit(kind) or _is_about(array, kind):
            rest = re.sub(_PARTS[part], "", words).split()
            subjects[(*array.group, *(w for w in rest if not is_unit(w, kind)))][part] = array
    fitting = [int(count) for count in counts if count in lengths] or lengths
    axes = [_axis(parts, kind, fitting[0], contents) for parts in subjects.values() if lengths]
    found = [axis for axis in axes if axis is not None]
    if found and counts and not {fitting[0], fitting[0] - 1} & set(counts):
        raise Unclear(f"it states {counts[0]:g} points, but its arrays have {lengths[0]}")
    return found


def _is_about(array: Named, kind: str) -> bool:
    words = re.findall(r"[^\W_]+", words_of(array.name))
    return any(says_swept(word, kind) or (kind, word) == ("time", "pulse") for word in words)


def _axis(parts: dict[str, Named], kind: str, count: int, contents: Contents) -> Named | None:
    unit = next(filter(None, (array.stated_unit(kind) for array in parts.values())), "")
    values = {name: array.numbers().ravel() for name, array in parts.items()}
    for name, array in parts.items():
        if own := array.stated_unit(kind):
            values[name] = values[name] * (scaled(1, own, kind) / scaled(1, unit, kind))
    points, is_logarithmic = _points(values, count), _is_logarithmic(contents)
    if points is None or np.isnan(points).any() or (is_logarithmic and points[0] <= 0):
        return None
    if is_logarithmic:
        points = np.geomspace(points[0], points[-1], count)
    first = next(iter(parts.values()))
    return Named(first.source, first.group, first.heading, points, unit)


def _points(values: dict[str, Array], count: int) -> Array | None:
    one = {name: float(value[0]) for name, value in values.items() if len(value) == 1}
    if len(ends := values.get("span", np.zeros(0))) > 1:
        one |= {"start": ends[0], "stop": ends[1]}
        if len(ends) == 3 and ends[2] != count:
            one["step"] = ends[2]
    elif {"centre", "span"} <= one.keys():
        one |= {"start": one["centre"] - one["span"] / 2, "stop": one["centre"] + one["span"] / 2}
    if {"start", "step"} <= one.keys():
        points = one["start"] + one["step"] * np.arange(count)
        # The stop may be included or not.
        agrees = abs(one.get("stop", points[-1]) - points[-1]) <= 1.001 * abs(one["step"])
        return points if agrees else None
    if {"start", "stop"} <= one.keys():
        return np.linspace(one["start"], one["stop"], count)
    return None


def _is_logarithmic(contents: Contents) -> bool:
    flag = re.compile(r"(is |use )?(log|logarithmic|geometric) ?(spac\w*|scale|sweep|steps)?")
    if any(a.shape == () and flag.fullmatch(a.words) and a.values == 1 for a in contents.arrays):
        return True
    texts = ((words_of(path[-1]), words_of(text)) for path, text in contents.texts.items())
    return any(flag.fullmatch(name if text == "true" else text) for name, text in texts)
