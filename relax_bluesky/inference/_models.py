"""Models of the decay. A *point* is a model's parameters in SI units, along the first axis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..physics import (
    Array,
    Shot,
    Terms,
    incidence,
    rate_terms,
    t1_terms,
    timed_incidence,
    with_timing,
)

STRETCH_BOUNDS = (0.2, 2.5)
_STEP = 1e-4


@dataclass(frozen=True)
class Rival:
    """A nearby decay that a model cannot describe, and what to say if the data prefer it."""

    terms: Terms
    warning: str
    #: The double-quantum rate that `terms` has, if that is what sets it apart.
    gamma_dq: float = 0.0


class Model(ABC):
    """What a model must say about itself. Add one here and to `MODELS`."""

    name: ClassVar[str]
    parameters: tuple[str, ...]
    #: The signals that a strategy may choose from.
    signals: tuple[str, ...] = ("00", "+0", "-0", "++", "--", "+-")
    #: Whether shots without any pulse can determine it.
    all_optical = False

    @abstractmethod
    def terms(self, points: Array) -> Terms:
        """The signal's terms at each of `points`, which is indexed [parameter, point]."""

    def incidence(self, shots: Sequence[Shot]) -> Array:
        """How many times each term enters each shot."""
        return incidence(shots)

    def bounds(self, slowest: float, fastest: float) -> Array:
        """Each parameter's limits, given those of a rate."""
        return np.array([(slowest, fastest)] * len(self.parameters))

    def rates(self, point: Array) -> Array:
        """The two single-quantum rates at a point."""
        return point[:2]

    def scales(self, point: Array) -> Array:
        """The size against which a change in each parameter is small or large."""
        return point

    def rivals(self, point: Array) -> list[Rival]:
        """What the model check looks for. The first is worth spending shots on."""
        return []

    def slopes(self, point: Array, delays: Array) -> tuple[Array, Array]:
        """The terms at a point, and their change per scale of each parameter, on a last axis."""
        steps = np.c_[np.zeros(len(point)), np.diag(_STEP * self.scales(point))]
        terms = self.terms(point[:, None] + steps)(delays)
        return terms[..., 0], (terms[..., 1:] - terms[..., :1]) / _STEP


class TwoRate(Model):
    """The paper's model: 0 <-> +1 and 0 <-> -1."""

    name = "two-rate"
    parameters = ("gamma_plus", "gamma_minus")

    def terms(self, points: Array) -> Terms:
        return rate_terms(*points)

    def rivals(self, point: Array) -> list[Rival]:
        dq = float(0.5 * point.min())
        warning = (
            "the counts show relaxation between +1 and -1, which biases a two-rate fit: "
            "measure with model three-rate"
        )
        return [Rival(rate_terms(point[:1], point[1:], dq), warning, dq)]


class ThreeRate(Model):
    """Adds +1 <-> -1, the double-quantum rate."""

    name = "three-rate"
    parameters = ("gamma_plus", "gamma_minus", "gamma_dq")

    def terms(self, points: Array) -> Terms:
        return rate_terms(*points)

    def scales(self, point: Array) -> Array:
        # A double-quantum rate may well be zero: it is small or large beside the slower rate.
        return np.array([point[0], point[1], max(point[2], point[:2].min())])


class SingleRate(Model):
    """One T1 = 1 / (3 Gamma), for signals exp(-(t / T1) ** stretch)."""

    name = "single-rate"
    signals = ("00", "+0", "-0")
    all_optical = True

    def __init__(self, stretch: bool = False) -> None:
        self.parameters = ("t1", "stretch") if stretch else ("t1",)

    def terms(self, points: Array) -> Terms:
        return t1_terms(*points)

    def bounds(self, slowest: float, fastest: float) -> Array:
        limits = [(1 / (3 * fastest), 1 / (3 * slowest)), STRETCH_BOUNDS]
        return np.array(limits[: len(self.parameters)])

    def rates(self, point: Array) -> Array:
        return np.full(2, 1 / (3 * point[0]))

    def rivals(self, point: Array) -> list[Rival]:
        if len(point) > 1:
            return []
        rate = self.rates(point)[:1]
        return [
            Rival(
                t1_terms(point, 0.9),
                "the decay is not one exponential: fit a stretch exponent, or use model two-rate",
            ),
            Rival(
                rate_terms(1.05 * rate, 0.95 * rate),
                "the two transitions relax at different rates: use model two-rate",
            ),
        ]


class Timed(Model):
    """Another model, with the relaxation that a real sequence allows outside the delay."""

    def __init__(self, ideal: Model, deshelving: float, delay_offset: float) -> None:
        self._ideal, self._timing = ideal, (deshelving, delay_offset)
        self.parameters, self.all_optical = ideal.parameters, ideal.all_optical

    def terms(self, points: Array) -> Terms:
        return with_timing(self._ideal.terms(points), *self._timing)

    def incidence(self, shots: Sequence[Shot]) -> Array:
        return timed_incidence(shots)

    def scales(self, point: Array) -> Array:
        return self._ideal.scales(point)

    def rivals(self, point: Array) -> list[Rival]:
        rivals = self._ideal.rivals(point)
        return [replace(rival, terms=with_timing(rival.terms, *self._timing)) for rival in rivals]


MODELS: dict[str, type[Model]] = {model.name: model for model in (TwoRate, ThreeRate, SingleRate)}
