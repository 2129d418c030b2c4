"""The [simulator] table of a rig file: the truth, which the agent never sees."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from .._tables import Fraction, Frequency, Lag, Table, Time, Wait, Whole, quantity, validate

_Field = Annotated[float, quantity("field", "any")]


class RateCurve(Table):
    """A rate against `field`, joined smoothly, or against `time`, held until the next one."""

    rate: list[Annotated[float, quantity("rate")]] = Field(min_length=1)
    field: list[_Field] | None = None
    time: list[Wait] | None = None

    @model_validator(mode="after")
    def _one_axis(self) -> Self:
        if (self.field is None) == (self.time is None):
            raise ValueError("give either field or time")
        axis = self.field or self.time or []
        if len(axis) != len(self.rate) or np.any(np.diff(axis) <= 0):
            raise ValueError("give one rate for each field or time, and those in rising order")
        return self

    def __call__(self, field: float, time: float) -> float:
        if self.time is not None:
            return self.rate[max(int(np.searchsorted(self.time, time, "right")) - 1, 0)]
        rates, fields = np.array(self.rate), np.array(self.field)
        nearest = rates[np.abs(fields - field).argmin()]  # exact at the points
        return float(nearest * np.exp(np.interp(field, fields, np.log(rates / nearest))))


def _or_function(value: Any, number: ValidatorFunctionWrapHandler) -> Any:
    return value if callable(value) else number(value)


def _or_curve(value: Any, number: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    if isinstance(value, Mapping):
        return validate(RateCurve, value, typed=bool(info.context and info.context["typed"]))
    return _or_function(value, number)


def _recorded(value: Any) -> Any:
    if isinstance(value, RateCurve):
        return value.model_dump(exclude_none=True)
    return f"function {getattr(value, '__name__', '')}" if callable(value) else value


_Rate = Annotated[Any, quantity("rate"), WrapValidator(_or_curve), PlainSerializer(_recorded)]
_RateOrZero = Annotated[
    Any, quantity("rate", "not negative"), WrapValidator(_or_curve), PlainSerializer(_recorded)
]
_Photons = Annotated[float, Field(ge=0, le=1e6)]


class Drift(Table):
    """How far each parameter wanders (root mean square), and in about what time."""

    time: Time = 600.0
    f0: Fraction = 0.0
    contrast: Fraction = 0.0
    alpha: Fraction = 0.0
    eta_plus: Fraction = 0.0
    eta_minus: Fraction = 0.0
    background: Fraction = 0.0
    rabi_frequency: Fraction = 0.0
    gamma_plus: Fraction = 0.0
    gamma_minus: Fraction = 0.0
    gamma_dq: Fraction = 0.0
    field: Annotated[float, quantity("field", "not negative")] = 0.0
    focus: Annotated[float, quantity("length", "not negative")] = 0.0
    focus_time: Time = 7200.0


class Simulator(Table):
    """The simulated NV centre and its surroundings. The readout is the paper's Fig. 2."""

    seed: Whole = 0
    gamma_plus: _Rate = 3e3
    gamma_minus: _Rate = 1e3
    gamma_dq: _RateOrZero = 0.0
    f0: _Photons = 0.02
    contrast: Fraction = 0.24
    alpha: Fraction = 0.8
    eta_plus: Fraction = 0.05
    eta_minus: Fraction = 0.05
    background: Annotated[_Photons, WrapValidator(_or_function), PlainSerializer(_recorded)] = 0.0
    background_time: Wait = 0.0
    field: _Field = 0.028
    rabi_frequency: Frequency = 6.25e6
    laser_lag: Lag | None = None
    microwave_lag: Lag | None = None
    overhead: Wait = 1.0
    probe_overhead: Wait = 0.1
    real_time: Fraction = 0.0
    drift: Drift = Field(default_factory=Drift)

    @field_validator("drift", mode="before")
    @classmethod
    def _one_size_for_the_readout(cls, value: Any) -> Any:
        readout = ("f0", "contrast", "alpha", "eta_plus", "eta_minus", "background")
        return dict.fromkeys(readout, value) if isinstance(value, str | int | float) else value

    def rate(self, name: str, field: float, time: float) -> float:
        """The rate `name` before any drift."""
        rate: float | Callable[[float, float], float] = getattr(self, name)
        return rate(field, time) if callable(rate) else rate
