"""The options of an analysis that concern a stack of images, or its result."""

import os
from typing import Any

from ..errors import InputError
from ._option import Kind, Options, option, text


def _level(value: Any, name: str) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__") or not float(value) > 0:
        raise InputError(f"{name} must be a number above zero, not {value!r}")
    return float(value)


def _path(value: Any, name: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {value!r:.60}")
    return os.fspath(value)


class StackOptions(Options):
    """What a file of images leaves open."""

    delays: Any = option(
        text("DELAYS"),
        None,
        "A stack's delays: a list such as 1us,10us,1ms; a range such as 0us:5ms, 1us:5ms:log or, "
        "with their number, 0us:5ms:20; a file; or an array's name.",
    )
    axes: Any = option(
        text("NAMES"),
        None,
        "A stack's axes, slowest first, from delay, repeat, signal/reference, reference/signal, y "
        "and x. Several may share an axis: delay,signal/reference,y,x reads interleaved frames.",
    )
    reference_file: Any = option(
        Kind(_path, str, "FILE"),
        None,
        "A second stack of the same shape, with the reference frames.",
    )
    saturation: float | None = option(
        Kind(_level, float, "LEVEL"),
        None,
        "The value from which a pixel is saturated; inf for none. By default the stack's largest "
        "value, if that is the top of its type or of 8 to 16 bits.",
    )


class ResultOptions(Options):
    """What an analysis is to report."""

    region: Any = option(
        text("ROWS,COLUMNS"),
        None,
        "Also fit the sum of a map's pixels: in these rows and columns, as in 10:20,30:40, or all.",
    )
    sample: str | None = option(
        text("NAME"), None, "The sample's name for figures and exports, in place of any recorded."
    )
