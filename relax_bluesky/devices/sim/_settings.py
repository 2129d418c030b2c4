"""The [simulator] table of a rig file: the truth, which the agent never sees."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_serializer,
    model_validator,
)

from ...core.quantities import parse_choice
from ..rigfile._tables import Fraction, Frequency, Lag, Table, Time, Wait, Whole, quantity, validate
from .samples import SAMPLES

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


def _light_that_a_lab_has(rate: float) -> float:
    if not 1e4 <= rate <= 1e9:
        raise ValueError(f'must be from 0.01/us to 1000/us, such as "20/us", not {rate:g}/s')
    return rate


def _none_or_at_least_1_ns(seconds: float) -> float:
    if 0 < seconds < 1e-9:
        raise ValueError(f"must be 0 or at least 1 ns, not {seconds:g} s")
    return seconds


_Excitation = Annotated[float, quantity("rate"), AfterValidator(_light_that_a_lab_has)]
_DarkRate = Annotated[float, quantity("rate", "not negative"), Field(le=1e9)]


_NotNegative = Annotated[float, Field(ge=0)]
_Pixels = Annotated[Whole, Field(ge=1, le=4096)]


class PhotodiodeTruth(Table):
    """The simulated photodiode, in volts. `gain` is for one photon a nanosecond.

    `noise` is that of the electronics in one gate. `laser_noise` is the rms in each decade of
    frequency. The signal clips at plus and minus `range`.
    """

    gain: float = -0.2
    offset: float = 0.05
    noise: _NotNegative = 0.02
    laser_noise: Fraction = 0.005
    range: Annotated[float, Field(gt=0)] = 10.0


class Particles(Table):
    """So many particles on a dark field, in place of the layer. `seed` chooses them.

    `width` is the standard deviation of the point spread, in pixels of the sensor. `background`
    is light without a spin, as a share of the brightest particle's peak.
    """

    count: Annotated[Whole, Field(ge=1, le=10_000)] = 30
    width: Annotated[float, Field(ge=0.1)] = 1.2
    background: Fraction = 0.01
    seed: Whole = 0


class CameraTruth(Table):
    """The simulated camera, and the specimen in front of it. See docs/simulator.md."""

    shape: tuple[_Pixels, _Pixels] = (96, 128)
    t1: tuple[Time, Time] = (0.3e-3, 3e-3)
    pumping_time: Time = 10e-6
    brightness: _DarkRate = 1e6
    flicker: Fraction = 0.001
    gain: Annotated[float, Field(gt=0)] = 0.46
    offset: _NotNegative = 100.0
    read_noise: _NotNegative = 2.0
    dark_rate: _DarkRate = 10.0
    room_light: _DarkRate = 20.0
    hot_pixels: Fraction = 0.001
    saturated_pixels: Fraction = 0.0005
    shutter: Literal["global", "rolling", "global-reset"] = "global"
    rolling_time: Time = 1e-3
    image_drift: tuple[float, float] = (0.0, 0.0)
    lose_frame_in: tuple[Whole, ...] = ()
    frame_by_frame: bool = False
    particles: Particles | None = None


class Spread(Table):
    """How the rates differ between the NVs of an ensemble. See docs/simulator.md."""

    log_normal: Annotated[float, Field(ge=0, le=2)] = 0.0
    stretch: Annotated[float, Field(ge=0.4, le=1)] | None = None
    rates: tuple[Annotated[float, Field(ge=1e-4, le=1e4)], ...] = ()
    shares: tuple[Fraction, ...] = ()

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(map(bool, (self.log_normal, self.stretch, self.rates))) > 1:
            raise ValueError("give only one of log_normal, stretch and rates")
        if len(self.shares) != len(self.rates) or (self.rates and abs(sum(self.shares) - 1) > 0.02):
            raise ValueError("give one share for each of the rates, and let them add up to 100 %")
        return self


class Effects(Table):
    """What a real NV and a real bench add to the ideal ones. Each is off by default."""

    sample: str = "ideal"
    excitation: _Excitation | None = None
    isotope: Literal["14N", "15N", "none"] = "none"
    t2_star: Annotated[Wait, AfterValidator(_none_or_at_least_1_ns)] = 0.0
    detuning: Annotated[float, quantity("frequency", "any")] = 0.0
    nv0_fraction: Annotated[Fraction, Field(lt=1)] | None = None
    nv0_brightness: Fraction = 0.1
    charge_time: Annotated[Time, Field(ge=1e-9, le=100)] | None = None
    dark_ionisation: _DarkRate = 0.0
    dark_recharge: _DarkRate = 0.0
    light_leak: Fraction = 0.0
    microwave_leak: Fraction = 0.0
    detector_dead_time: Lag = 0.0
    spread: Spread = Spread()
    orientations: Annotated[Whole, Field(ge=1, le=4)] = 1

    @property
    def nv0_in_light(self) -> float:
        """The share of NV0 in steady light. Any key of the charge switches it on."""
        if self.nv0_fraction is not None:
            return self.nv0_fraction
        return 0.25 if self.dark_ionisation or self.dark_recharge or self.charge_time else 0.0

    @property
    def ideal(self) -> bool:
        """Whether none of these keys is in use."""
        fields = Effects.model_fields
        return all(getattr(self, key) == field.default for key, field in fields.items())

    @model_validator(mode="before")
    @classmethod
    def _start_from_the_sample(cls, keys: Any) -> Any:
        name = keys.get("sample") if isinstance(keys, Mapping) else None
        return {**SAMPLES[name].keys, **keys} if isinstance(name, str) and name in SAMPLES else keys

    @field_validator("sample")
    @classmethod
    def _known_sample(cls, name: str) -> str:
        return parse_choice(name, SAMPLES, "sample")

    @model_serializer(mode="wrap")
    def _recorded_only_if_used(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """So the ideal NV has one record, whichever release made it, and its runs resume."""
        unused = set(Effects.model_fields if self.ideal else ())
        unused |= {"spread", "orientations"} - self.model_fields_set
        unused |= {key for key in ("photodiode", "camera") if getattr(self, key, None) is None}
        return {key: value for key, value in dump(self).items() if key not in unused}


class Simulator(Effects):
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
    photodiode: PhotodiodeTruth | None = None
    camera: CameraTruth | None = None

    @field_validator("drift", mode="before")
    @classmethod
    def _one_size_for_the_readout(cls, value: Any) -> Any:
        readout = ("f0", "contrast", "alpha", "eta_plus", "eta_minus", "background")
        return dict.fromkeys(readout, value) if isinstance(value, str | int | float) else value

    def rate(self, name: str, field: float, time: float) -> float:
        """The rate `name` before any drift."""
        rate: float | Callable[[float, float], float] = getattr(self, name)
        return rate(field, time) if callable(rate) else rate

    def background_after(self, dark: NDArray[np.float64]) -> NDArray[np.float64]:
        """Background photons in a readout, after `dark` seconds without light, before any drift."""
        level, rise = self.background, self.background_time
        if callable(level):
            distinct, which = np.unique(dark, return_inverse=True)
            return np.array([level(seconds) for seconds in distinct], dtype=float)[which]
        return -level * np.expm1(-dark / rise) if rise else np.full(len(dark), level)
