"""The options of a map, of a stack of images, and of their results."""

import os
from typing import Any

from ..core.errors import InputError
from ._declared import RIGS_OWN, AgentOptions
from ._option import FRACTION, Kind, Options, bounds, option, quantity, text, whole


def _shared(name: str, **changes: Any) -> Any:
    return AgentOptions.declared[name]._replace(strategies=(), **changes)


def _electrons(value: Any, name: str) -> float:
    return quantity("fraction", 0).parse(value, name=name)


class MapOptions(Options):
    """The settings of a map's agent."""

    precision: float | None = _shared(
        "precision", help="The relative standard deviation of T1 to reach in a pixel, such as 10%."
    )
    share: float = option(
        FRACTION, "90%", "The share of the usable pixels that must reach the precision."
    )
    microwaves: str = _shared(
        "microwaves", help="The transitions that may be driven. With none it is all-optical."
    )
    stretch: bool | None = _shared(
        "stretch",
        help="Left out, or any, one shape of the decay is fitted for the whole field. True fits a "
        "stretch exponent in each pixel, and False insists on one exponential.",
    )
    t1_bounds: tuple[float, float] = option(
        bounds("time"), ("1us", "100ms"), "The shortest and longest T1 to choose delays for."
    )
    delay_bounds: tuple[float, float] | None = _shared(
        "delay_bounds", help="The shortest and longest delay besides zero."
    )
    delays: tuple[float, ...] | None = _shared(
        "delays", help="Sweep these delays and zero, in place of choosing them."
    )
    max_batch_time: float = _shared("max_batch_time", help="The longest batch.")
    overhead: float = _shared("overhead")
    shot_overhead: float = _shared("shot_overhead", default="30us")
    max_shots: int = _shared("max_shots", default=100_000)
    frame_shots: int = option(whole(1), 200, "The most shots in one frame.", **RIGS_OWN)
    frame_overhead: float = option(
        quantity("time", 0), "0s", "The time lost per frame, as in its readout.", **RIGS_OWN
    )
    read_noise: float = option(
        Kind(_electrons, float, "ELECTRONS", (0, None)),
        0.0,
        "The noise that one frame adds to a pixel, in electrons.",
        fit=True,
        **RIGS_OWN,
    )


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


class RegionOptions(Options):
    """The part of a map that gives one T1."""

    region: Any = option(
        text("ROWS,COLUMNS"),
        None,
        "Also fit the sum of a map's pixels: in these rows and columns, as in 10:20,30:40, or all.",
    )


class ResultOptions(RegionOptions):
    """What an analysis is to report."""

    sample: str | None = option(
        text("NAME"), None, "The sample's name for figures and exports, in place of any recorded."
    )
