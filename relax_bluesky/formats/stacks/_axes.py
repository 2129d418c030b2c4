"""What each axis of a stack is: as the user says, or as the shape and the names make plain."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.quantities import parse_choice
from ...physics import Array
from .._arrays import Block
from .._words import words_of
from ..roles._ranges import Sweep

PAIRS = ("signal/reference", "reference/signal")
_FEWEST = 3  # delays, below which nothing can be fitted
_NAMES = ("delay", "repeat", *PAIRS, "y", "x")
_IN_FILES = {
    "y": r"(y|rows?|height)\b.*",
    "x": r"(x|cols?|columns?|width)\b.*",
    "delay": r".*(delay|tau|dark).*",
    "repeat": r"(rep|sweep|run|avg|average|scan).*",
}
#: What the frames along the delays' axis may be.
_WAYS = {
    "if signal and reference alternate": "delay,signal/reference",
    "if all the signals come first": "signal/reference,delay",
    "if sweeps with a reference follow each other": "repeat,delay,signal/reference",
    "if one sweep follows another": "repeat,delay",
    "if each delay is repeated at once": "delay,repeat",
    "if the frames are just one sweep": "delay",
}


class Layout(NamedTuple):
    """`y` and `x` are among the axes that are longer than 1. `table` is that of a `Stack`."""

    y: int
    x: int
    table: np.ndarray
    delays: Array
    axes: tuple[tuple[str, int], ...]


def axis_names(given: str | Sequence[str] | None) -> list[str]:
    """The setting `axes`, checked as far as it can be without a file."""
    if given is None:
        return []
    listed = given if isinstance(given, list | tuple) else str(given).split(",")
    names = [parse_choice(str(each).strip().lower(), _NAMES, "name in --axes") for each in listed]
    repeated = any(names.count(each) > 1 for each in _NAMES if each != "repeat")
    if repeated or not {"delay", "y", "x"} <= set(names) or set(PAIRS) <= set(names):
        raise InputError("--axes needs each of delay, y and x once, as in --axes repeat,delay,y,x")
    return names


def names_in_file(block: Block) -> list[str]:
    """What the file calls each axis, in our words; empty where it says nothing."""
    stored = block.stored
    labels = stored.axes or ("",) * len(stored.shape)
    kept = [words_of(label) for label, n in zip(labels, stored.shape, strict=True) if n != 1]
    return [
        next((name for name, pattern in _IN_FILES.items() if re.fullmatch(pattern, label)), "")
        for label in kept
    ]


def find_layout(block: Block, delays: Sweep, given: list[str], pair: bool | None) -> Layout:
    """`pair` says whether an axis of length 2 holds signal and reference, if that is known."""
    if delays.count is not None and delays.count < _FEWEST:
        raise InputError(f"{block.source}: {delays.count} delays are too few ({delays.origin})")
    if given:
        return _layout(block, delays, given)
    names = _plain_names(block, delays, pair)
    layout = _layout(block, delays, names)
    if pair is not False and len(layout.table) == 1 and _is_doubled(layout.delays):
        ways = ways_to_read(block, delays, names)
        raise InputError(f"{_described(block)} has two frames at each delay: {ways}")
    return layout


def ways_to_read(block: Block, delays: Sweep, names: list[str]) -> str:
    """Each value of ``--axes`` that works, and that has the other axes where `names` has them."""
    ways = []
    for case, words in _WAYS.items():
        option = ",".join(names).replace("delay", words)
        with suppress(InputError):
            sizes = _layout(block, delays, option.split(",")).axes
            if all(size > 1 for _, size in sizes):
                ways.append(f"{case}, give --axes {option}")
    return "; ".join(ways)


def _layout(block: Block, delays: Sweep, names: list[str]) -> Layout:
    y, x = _image_axes(block, names)
    lengths = [length for axis, length in enumerate(block.shape) if axis not in (y, x)]
    others = [name for name in names if name not in ("y", "x")]
    sizes = lengths if len(others) == len(lengths) else _split(block, others, lengths, delays)
    numbers = np.arange(math.prod(lengths)).reshape(sizes)
    if any(name in PAIRS and size != 2 for name, size in zip(others, sizes, strict=True)):
        raise _unfitting(block, names, "the axis of signal and reference must have length 2")
    order = sorted(range(len(others)), key=lambda n: (others[n] not in PAIRS, others[n] == "delay"))
    count = sizes[others.index("delay")]
    table = numbers.transpose(order).reshape(1 + bool(set(others) & set(PAIRS)), -1, count)
    table = table[::-1] if PAIRS[1] in others else table
    size_of = iter(sizes)
    image = {"y": block.shape[y], "x": block.shape[x]}
    axes = tuple((name, image.get(name) or next(size_of)) for name in names)
    return Layout(y, x, table, _along(block, names, table, delays), axes)


def _described(block: Block) -> str:
    return f"{block.source}: {block.described}"


def _unfitting(block: Block, names: list[str], problem: str) -> InputError:
    return InputError(f"{_described(block)} cannot have the axes {','.join(names)}: {problem}")


def _image_axes(block: Block, names: list[str]) -> tuple[int, int]:
    y, x = names.index("y"), names.index("x")
    more = len(names) - len(block.shape)
    if more < 0:
        raise _unfitting(block, names, "name each axis that is longer than 1")
    if more == 0 or max(y, x) == 1:
        return y, x
    if min(y, x) < len(names) - 2:
        raise _unfitting(block, names, "y and x must be the first two or the last two")
    return y - more, x - more


def _split(block: Block, names: list[str], lengths: list[int], delays: Sweep) -> list[int]:
    """The length that each name has, where several share an axis, as interleaved frames do."""
    frames = math.prod(lengths)
    each = frames // 2 if set(names) & set(PAIRS) else frames
    count = each
    if "repeat" in names:
        if delays.count is None or names.count("repeat") > 1:
            problem = "the number of delays is open; give it, as in --delays 0us:5ms:20"
            raise _unfitting(block, names, problem)
        is_listed_in_full = delays.count in (frames, each)
        count = len(np.unique(delays.of(delays.count))) if is_listed_in_full else delays.count
    known = {"delay": count, "repeat": each // max(count, 1)}
    sizes = [known.get(name, 2) for name in names]
    if math.prod(sizes) != frames or not set(np.cumprod(lengths)) <= set(np.cumprod(sizes)):
        raise _unfitting(block, names, f"its {frames} frames do not divide in that way")
    return sizes


def _along(block: Block, names: list[str], table: np.ndarray, delays: Sweep) -> Array:
    """The delay of each column of the `table`. A file may list one for every frame."""
    count = table.shape[-1]
    if delays.count in (None, count):
        return delays.of(count)
    numbers = table
    if delays.count != table.size:  # one for each pair of signal and reference, then
        numbers = np.searchsorted(np.sort(table[0], axis=None), table[:1])
    if delays.count != numbers.size:
        problem = f"that makes {count} delays, but there are {delays.count} {delays.origin}"
        raise _unfitting(block, names, problem)
    values = delays.of(numbers.size)[numbers]
    if (values != values[0, 0]).any():
        raise _unfitting(block, names, "frames that belong together would differ in their delay")
    return values[0, 0]


def _plain_names(block: Block, delays: Sweep, pair: bool | None) -> list[str]:
    """The one reading that the shape allows. An image's two axes are next to each other."""
    shape, stated = block.shape, names_in_file(block)
    readings = []
    for y in range(len(shape) - 1):
        for delay in set(range(len(shape))) - {y, y + 1}:
            names = ["repeat"] * len(shape)
            names[y : y + 2] = ("x", "y") if stated[y : y + 2] == ["x", "y"] else ("y", "x")
            names[delay] = "delay"
            if all(said in ("", name) for said, name in zip(stated, names, strict=True)):
                readings.append(names)
    readings.sort(key=lambda names: names.index("delay"))
    lengths = range(_FEWEST, max(shape) + 1) if delays.count is None else [delays.count]
    fitting = [each for each in readings if shape[each.index("delay")] in lengths]
    likely = [each for each in fitting if _is_likely(shape, each, delays.count is not None)]
    found = fitting if len(fitting) == 1 else likely
    if not fitting:
        readings.sort(key=lambda names: not _is_likely(shape, names, False))
        ways = next(filter(None, (ways_to_read(block, delays, each) for each in readings)), None)
        problem = f"{_described(block)} has no axis for its {delays.count or 'range of'} delays"
        raise InputError(f"{problem}: {ways or 'check --delays, or give --axes'}")
    if len(found) != 1:
        options = [",".join(each) for each in (found or fitting)[:3]]
        raise InputError(
            f"{_described(block)} may have the axes {' or '.join(options)}; "
            f"say which, as in --axes {options[0]}"
        )
    (names,) = found
    twos = [n for n, name in enumerate(names) if (name, shape[n], stated[n]) == ("repeat", 2, "")]
    if twos and pair is not False:
        paired = [PAIRS[0] if n == twos[-1] else name for n, name in enumerate(names)]
        if pair and len(twos) == 1:
            return paired
        raise InputError(
            f"{_described(block)} has an axis of length 2. For a signal and its reference, give "
            f"--axes {','.join(paired)} (or {PAIRS[1]}); for repeats, --axes {','.join(names)}"
        )
    return names


def _is_likely(shape: tuple[int, ...], names: list[str], is_counted: bool) -> bool:
    """Whether the image is much larger than the axes that nothing else explains, or square."""
    sides = [n for n, name in zip(shape, names, strict=True) if name in ("y", "x")]
    explained = ("y", "x", "delay") if is_counted else ("y", "x")
    rest = [n for n, name in zip(shape, names, strict=True) if name not in explained]
    is_square = sides[0] == sides[1] and sides[0] not in rest
    return is_square or 2 * max(rest, default=0) <= min(sides)


def _is_doubled(delays: Array) -> bool:
    half = len(delays) // 2
    in_turn = np.array_equal(delays[::2], delays[1::2]) and (delays[:-2] != delays[2:]).all()
    return in_turn or (np.array_equal(delays[:half], delays[half:]) and len(set(delays)) == half)
