"""The options of a map. Those that it shares with `Agent` differ only in what is written here."""

from typing import Any

from ._declared import RIGS_OWN, AgentOptions
from ._option import FRACTION, Kind, Options, bounds, option, quantity, whole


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
    stretch: bool = _shared("stretch", help="Fit a stretch exponent in each pixel too.")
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
