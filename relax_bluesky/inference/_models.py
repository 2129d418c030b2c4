"""Models of the decay. A *point* is a model's parameters in SI units, along the first axis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from ..core.caveats import Caveat
from ..physics import (
    Array,
    Rates,
    Shape,
    Shot,
    Terms,
    incidence,
    rate_terms,
    shaped_terms,
    t1_terms,
    timed_incidence,
    with_timing,
)

_STEP = 1e-4


@dataclass(frozen=True)
class Parameter:
    """A positive unknown of a model."""

    name: str
    #: The name of its standard deviation, in results and tables.
    sigma: str
    kind: Literal["rate", "time", "number"]
    #: Its symbol in figures.
    label: str
    #: Its value for a simulated NV with these rates, to score a study's trials against.
    truth: Callable[[Rates], float]
    #: The prior's limits for a number. Those of a rate or a time follow from `rate_bounds`.
    bounds: tuple[float, float] | None = None
    #: Whether a posterior against the lower bound is an upper limit, and not a fault.
    may_be_zero: bool = False

    @property
    def unit(self) -> str:
        """Its SI unit."""
        return {"rate": "1/s", "time": "s", "number": ""}[self.kind]


GAMMA_PLUS = Parameter("gamma_plus", "sigma_plus", "rate", r"$\Gamma_+$", lambda r: r.gamma_plus)
GAMMA_MINUS = Parameter(
    "gamma_minus", "sigma_minus", "rate", r"$\Gamma_-$", lambda r: r.gamma_minus
)
GAMMA_DQ = Parameter(
    "gamma_dq", "sigma_dq", "rate", r"$\Gamma_\mathrm{dq}$", lambda r: r.gamma_dq, may_be_zero=True
)
T1 = Parameter("t1", "sigma_t1", "time", "$T_1$", lambda r: 1 / (3 * r.gamma_plus))
STRETCH = Parameter("stretch", "sigma_stretch", "number", r"$\beta$", lambda r: 1.0, (0.2, 2.5))

NOT_EXPONENTIAL = Caveat(
    "not-exponential",
    "the decay is not one exponential, so this T1 depends on the delays: leave stretch open with "
    "--any-shape, or use model two-rate",
)


@dataclass(frozen=True)
class Rival:
    """A nearby decay that a model cannot describe, and what to say if the data prefer it."""

    terms: Terms
    warning: Caveat
    #: The double-quantum rate that `terms` has, if that is what sets it apart.
    gamma_dq: float = 0.0


class Model(ABC):
    """What a model must say about itself. Add one here, and its name to the option `model`."""

    name: ClassVar[str]
    declared: tuple[Parameter, ...]
    #: The signals that a strategy may choose from.
    signals: tuple[str, ...] = ("00", "+0", "-0", "++", "--", "+-")
    #: Whether shots without any pulse can determine it.
    all_optical = False
    #: What else it fits, each in units of the width of its prior: see `_allowances.py`.
    allowances: Array = np.zeros(0)
    #: Whether the sample's decay may have any shape, so that the delays must show which.
    needs_shape = False

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the declared parameters."""
        return tuple(parameter.name for parameter in self.declared)

    @abstractmethod
    def terms(self, points: Array) -> Terms:
        """The signal's terms at each of `points`, which is indexed [parameter, point].

        Any further rows of `points` are small steps away from the `allowances`.
        """

    def allowing(self, allowances: Array) -> "Model":
        """The same model, with these `allowances`."""
        other = copy(self)
        other.allowances = allowances
        return other

    def incidence(self, shots: Sequence[Shot]) -> Array:
        """How many times each term enters each shot."""
        return incidence(shots)

    def bounds(self, slowest: float, fastest: float) -> Array:
        """Each parameter's limits, given those of a rate."""
        by_kind = {"rate": (slowest, fastest), "time": (1 / (3 * fastest), 1 / (3 * slowest))}
        return np.array([each.bounds or by_kind[each.kind] for each in self.declared])

    def rates(self, point: Array) -> Array:
        """The two single-quantum rates at a point."""
        return point[:2]

    def fastest_rate(self, point: Array) -> float:
        """The fastest rate of any kind at a point, which sets the shortest useful delay."""
        is_rate = [parameter.kind == "rate" for parameter in self.declared]
        return float(max([*self.rates(point), *point[is_rate]]))

    def shot_times(self, point: Array, shot_overhead: float) -> Array:
        """How long the shots take that measure each parameter. Only the ratios matter."""
        return np.ones(len(point))

    def scales(self, point: Array) -> Array:
        """The size against which a change in each parameter is small or large."""
        return point

    def rivals(self, point: Array) -> list[Rival]:
        """What the model check looks for. The first is worth spending shots on."""
        return []

    def slopes(self, point: Array, delays: Array, allowances: bool = False) -> tuple[Array, Array]:
        """The terms at a point, and their change per scale of each parameter, on a last axis.

        With `allowances`, the change per unit of each of those follows.
        """
        more = np.ones(len(self.allowances) * allowances)
        steps = np.diag(_STEP * np.r_[self.scales(point), more])
        points = np.r_[point, 0 * more][:, None] + np.c_[np.zeros(len(steps)), steps]
        terms = self.terms(points)(delays)
        return terms[..., 0], (terms[..., 1:] - terms[..., :1]) / _STEP


class TwoRate(Model):
    """The paper's model: 0 <-> +1 and 0 <-> -1."""

    name = "two-rate"
    declared = (GAMMA_PLUS, GAMMA_MINUS)

    def terms(self, points: Array) -> Terms:
        return rate_terms(*points)

    def shot_times(self, point: Array, shot_overhead: float) -> Array:
        return 0.25 / point + shot_overhead

    def rivals(self, point: Array) -> list[Rival]:
        dq = float(0.5 * point.min())
        warning = Caveat(
            "double-quantum",
            "the counts show relaxation between +1 and -1, which biases a two-rate fit: "
            "measure with model three-rate",
        )
        return [Rival(rate_terms(point[:1], point[1:], dq), warning, dq)]


class ThreeRate(Model):
    """Adds +1 <-> -1, the double-quantum rate."""

    name = "three-rate"
    declared = (GAMMA_PLUS, GAMMA_MINUS, GAMMA_DQ)

    def terms(self, points: Array) -> Terms:
        return rate_terms(*points)

    def scales(self, point: Array) -> Array:
        # A double-quantum rate may well be zero: it is small or large beside the slower rate.
        return np.array([point[0], point[1], max(point[2], point[:2].min())])


class SingleRate(Model):
    """One T1 = 1 / (3 Gamma), the time in which the signals fall to 1/e.

    Their shape is allowed for if `stretch` is None, is exp(-(t / T1) ** stretch) if it is True,
    and is one exponential if it is False.
    """

    name = "single-rate"
    declared: tuple[Parameter, ...] = (T1, STRETCH)
    signals = ("00", "+0", "-0")
    all_optical = True

    def __init__(self, stretch: bool | None = False) -> None:
        self.declared, self.needs_shape = (T1, STRETCH) if stretch else (T1,), not stretch
        if stretch is None:
            self.allowances = Shape().coefficients

    def terms(self, points: Array) -> Terms:
        if not self.allowances.size:
            return t1_terms(*points)
        shape, steps = Shape(self.allowances), points[1:].T
        if not steps.size:
            return shaped_terms(points[0], shape.decay)
        return shaped_terms(
            points[0], lambda ages: shape.decay(ages) + (shape.by_coefficient(ages) * steps).sum(-1)
        )

    def rates(self, point: Array) -> Array:
        return np.full(2, 1 / (3 * point[0]))

    def rivals(self, point: Array) -> list[Rival]:
        if len(point) > 1:
            return []
        rate, own = self.rates(point)[:1], self.terms(point[:, None])
        apart, alike = rate_terms(1.05 * rate, 0.95 * rate), t1_terms(point)
        unequal = Rival(
            lambda delays: own(delays) + apart(delays) - alike(delays),
            Caveat(
                "unequal-rates", "the two transitions relax at different rates: use model two-rate"
            ),
        )
        if self.allowances.size:
            return [unequal]
        return [Rival(t1_terms(point, 0.9), NOT_EXPONENTIAL), unequal]


class _Altered(Model):
    """A `plain` model, whose terms and rivals all go through `_altered`."""

    def __init__(self, plain: Model) -> None:
        self._plain, self.declared, self.allowances = plain, plain.declared, plain.allowances
        self.all_optical, self.needs_shape = plain.all_optical, plain.needs_shape

    @abstractmethod
    def _altered(self, terms: Terms) -> Terms: ...

    def terms(self, points: Array) -> Terms:
        return self._altered(self._plain.terms(points))

    def allowing(self, allowances: Array) -> Model:
        other = copy(self)
        other._plain, other.allowances = self._plain.allowing(allowances), allowances
        return other

    def rates(self, point: Array) -> Array:
        return self._plain.rates(point)

    def scales(self, point: Array) -> Array:
        return self._plain.scales(point)

    def rivals(self, point: Array) -> list[Rival]:
        rivals = self._plain.rivals(point)
        return [replace(rival, terms=self._altered(rival.terms)) for rival in rivals]


class Timed(_Altered):
    """Another model, with the relaxation that a real sequence allows outside the delay."""

    def __init__(self, ideal: Model, deshelving: float, delay_offset: float) -> None:
        super().__init__(ideal)
        self._timing = deshelving, delay_offset

    def _altered(self, terms: Terms) -> Terms:
        return with_timing(terms, *self._timing)

    def incidence(self, shots: Sequence[Shot]) -> Array:
        return timed_incidence(shots)


class Ionising(_Altered):
    """Another model, for an NV- that is lost in the dark at a known `rate`."""

    def __init__(self, stable: Model, rate: float) -> None:
        super().__init__(stable)
        self._rate = rate

    def _altered(self, terms: Terms) -> Terms:
        return lambda delays: terms(delays) * np.exp(-self._rate * delays)[:, None]


def _family(parent: Any) -> list[type[Model]]:
    return [model for child in parent.__subclasses__() for model in (child, *_family(child))]


#: Every model above that has a name, and all their parameters.
MODELS = {model.name: model for model in _family(Model) if "name" in vars(model)}
PARAMETERS = {each.name: each for model in MODELS.values() for each in model.declared}


def with_errors(names: Iterable[str]) -> list[str]:
    """The parameters among `names`, each followed by the name of its standard deviation."""
    parameters = [PARAMETERS[name] for name in names if name in PARAMETERS]
    return [key for each in parameters for key in (each.name, each.sigma)]
