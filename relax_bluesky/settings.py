"""An agent's settings, checked. `Agent` documents them and holds their defaults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

from .errors import InputError
from .inference import LIKELIHOODS, MODELS, PARAMETERS, PRIORS, Model, SingleRate
from .quantities import parse_choice, parse_positive, parse_whole

#: The transitions that each batch may drive, for each kind of microwave set-up.
MICROWAVES: dict[str, tuple[tuple[int, ...], ...]] = {
    "both": ((1, -1),),
    "alternating": ((1,), (-1,)),
    "plus": ((1,),),
    "minus": ((-1,),),
    "none": ((),),
}
#: The settings that describe a shot's timing, and all those that bear on the estimate.
TIMING_SETTINGS = ("dead_time", "deshelving", "delay_offset")
FIT_SETTINGS = ("model", "likelihood", "prior", "stretch", "rate_bounds", *TIMING_SETTINGS)
PAPER_PROTOCOL = "+0,00;-0,00"
PAPER_SIGNALS = ("00", "+0", "-0")
PAPER_RATES = (55.0, 1e5)
PAPER_DELAYS = (3e-6, 5.5e-3)
_WIDE_RATES = (3.0, 1e6)


@dataclass(frozen=True)
class Settings:
    """Holds each setting in SI units. Bounds that were not given stay None."""

    strategy: str
    model: str
    likelihood: str
    prior: str
    rate_bounds: tuple[float, float] | None
    delay_bounds: tuple[float, float] | None
    overhead: float
    shot_overhead: float
    dead_time: float
    deshelving: float
    delay_offset: float
    max_batch_time: float
    repetitions: int | None
    max_shots: int
    microwaves: str
    precision: float | None
    target: str | None
    guess: Mapping[str, float] | None
    stretch: bool
    signals: str
    check: bool
    protocol: str
    delays: tuple[float, ...] | None
    particles: int
    seed: int

    def __post_init__(self) -> None:
        for name, parse in _PARSERS.items():
            if (value := getattr(self, name)) is not None or name not in _OPTIONAL:
                object.__setattr__(self, name, parse(value, name=name))
        if self.precision is not None and self.precision >= 1:
            raise InputError(f"precision is a fraction, such as 0.05 or '5%', not {self.precision}")
        if self.stretch and self.model != SingleRate.name:
            raise InputError(f"stretch needs model single-rate, not {self.model}")
        if self.microwaves == "none" and self.model != SingleRate.name:
            raise InputError(
                "without microwaves only one T1 can be measured: use model single-rate"
            )
        if self.microwaves == "none" and self.likelihood == "ratio":
            raise InputError("the ratio likelihood needs pi pulses: use likelihood counts")
        for name in [*([self.target] if self.target is not None else []), *(self.guess or ())]:
            parse_choice(name, self.decay.parameters, f"{self.model} parameter")

    @cached_property
    def decay(self) -> Model:
        """The model that `model` and `stretch` name."""
        return SingleRate(stretch=True) if self.stretch else MODELS[self.model]()

    @property
    def rate_range(self) -> tuple[float, float]:
        return self.rate_bounds or (PAPER_RATES if self.prior == "uniform" else _WIDE_RATES)

    @cached_property
    def delay_range(self) -> tuple[float, float]:
        """The delays that a strategy may choose from: by default, all that suit the prior."""
        slowest, fastest = self.rate_range
        suited = PAPER_DELAYS if self.rate_range == PAPER_RATES else (0.1 / fastest, 1 / slowest)
        shortest, longest = self.delay_bounds or suited
        if self.repetitions is None:  # leave room in a batch for at least one cycle
            longest = min(longest, self.max_batch_time / 16 - self.shot_overhead)
        if longest <= shortest:
            raise InputError(
                f"max_batch_time of {self.max_batch_time:g} s leaves no room for a cycle of shots "
                f"with delays from {shortest:g} s"
            )
        return shortest, longest

    def as_dict(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        plain = {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
        return plain | {"guess": self.guess and dict(self.guess)}


def _several(values: Any, kind: str, name: str) -> tuple[float, ...]:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{name} must be a list of {kind}s, not {values!r}")
    return tuple(parse_positive(value, kind, name) for value in values)


def _bounds(values: Sequence[Any], kind: str, name: str) -> tuple[float, ...]:
    bounds = _several(values, kind, name)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise InputError(f"{name} must be a lower and then a higher {kind}, not {values!r}")
    return bounds


def _guess(values: Any, name: str) -> dict[str, float]:
    if not isinstance(values, Mapping):
        raise InputError(f"{name} must map parameters to values, not {values!r}")
    kinds = {key: PARAMETERS[parse_choice(key, PARAMETERS, "parameter")][1] for key in values}
    return {
        key: parse_positive(values[key], "fraction" if kind == "number" else kind, f"{name} {key}")
        for key, kind in kinds.items()
    }


def _flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


_time_or_zero = partial(parse_positive, kind="time", or_zero=True)
_OPTIONAL = {"rate_bounds", "delay_bounds", "repetitions", "precision", "guess", "delays"}
_PARSERS: dict[str, Any] = {
    "model": partial(parse_choice, choices=MODELS),
    "likelihood": partial(parse_choice, choices=LIKELIHOODS),
    "prior": partial(parse_choice, choices=PRIORS),
    "rate_bounds": partial(_bounds, kind="rate"),
    "delay_bounds": partial(_bounds, kind="time"),
    "overhead": _time_or_zero,
    "shot_overhead": _time_or_zero,
    "dead_time": _time_or_zero,
    "deshelving": _time_or_zero,
    "delay_offset": _time_or_zero,
    "max_batch_time": partial(parse_positive, kind="time"),
    "repetitions": parse_whole,
    "max_shots": partial(parse_whole, minimum=8),
    "microwaves": partial(parse_choice, choices=MICROWAVES),
    "precision": partial(parse_positive, kind="fraction"),
    "guess": _guess,
    "stretch": _flag,
    "signals": partial(parse_choice, choices=("all", "paper")),
    "check": _flag,
    "delays": partial(_several, kind="time"),
    "particles": partial(parse_whole, minimum=10),
    "seed": partial(parse_whole, minimum=0),
}
