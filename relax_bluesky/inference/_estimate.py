"""The result of a measurement."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, make_dataclass, replace
from typing import TYPE_CHECKING, Any

from ..core.caveats import Caveat, decode_warnings, encode_warnings
from ..core.display import Card, Fields, Shown
from ..core.quantities import format_measured
from ._models import PARAMETERS, with_errors
from .checks._warnings import budget_table

if TYPE_CHECKING:
    _Values = Any
else:  # one field for each parameter of any model, and one for its error
    _Values = make_dataclass(
        "_Values",
        [
            ("model", str),
            ("parameters", tuple[str, ...]),
            *((name, float | None, None) for name in with_errors(PARAMETERS)),
        ],
        frozen=True,
        kw_only=True,
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(Shown, _Values):
    """Posterior means and standard deviations in SI units. Read `warnings` before quoting one.

    `model` has the `parameters` named, such as `gamma_plus` with its error `sigma_plus`; the
    fields of other models are None. `covariance` follows the order of `parameters`. `interval_68`
    and `interval_95` map each parameter to its central credible interval. `gamma_dq_limit` is how
    large a double-quantum rate could still hide in a two-rate result (95 %). Where the shape of
    the decay was allowed for, `shape_stretch` is its stretch exponent between T1 / 3 and T1, with
    the error `sigma_shape_stretch`; one exponential has 1. `budget` lists the statistical error and
    each systematic shift, as fractions. Each warning has a `code` and `numbers`, which
    `warning_codes` and `warning_numbers` list.
    """

    covariance: tuple[tuple[float, ...], ...] = ()
    interval_68: dict[str, tuple[float, float]] = field(default_factory=dict)
    interval_95: dict[str, tuple[float, float]] = field(default_factory=dict)
    gamma_dq_limit: float | None = None
    shape_stretch: float | None = None
    sigma_shape_stretch: float | None = None
    budget: tuple[dict[str, Any], ...] = ()
    warnings: tuple[Caveat, ...] = ()
    warning_codes: tuple[str, ...] = ()
    warning_numbers: tuple[dict[str, Any], ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        for name, values in encode_warnings(decode_warnings(vars(self))).items():
            object.__setattr__(self, name, tuple(values))

    @property
    def measured(self) -> dict[str, tuple[float, float]]:
        """Each parameter's mean and standard deviation."""
        return {n: (getattr(self, n), getattr(self, PARAMETERS[n].sigma)) for n in self.parameters}

    def as_dict(self) -> dict[str, Any]:
        """The fields that this model fills, as JSON would hold them."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: _as_json(value) for name, value in values.items() if value is not None}

    def _card(self) -> Card:
        if "no-t1" in self.warning_codes:
            return Card(self.warnings, [Fields([("t1", "not determined")])])
        values = [
            (name, format_measured(mean, sigma, PARAMETERS[name].kind))
            for name, (mean, sigma) in self.measured.items()
        ]
        card = Card(self.warnings, [Fields([*values, *shape_fields(self.as_dict())])])
        if check := model_check_text(self):
            card = card.plus(check)
        return card.plus(budget_table(self.budget)) if self.budget else card


def shape_fields(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The line that says how far a decay is from one exponential, if the `values` tell."""
    if (stretch := values.get("shape_stretch")) is None:
        return []
    sigma = values["sigma_shape_stretch"]
    verdict = "could be one exponential" if abs(stretch - 1) < 2 * sigma else "not one exponential"
    exponent = format_measured(stretch, sigma, "number")
    return [("shape", f"stretch {exponent}: {verdict}; t1 is the time to fall to 1/e")]


def model_check_text(estimate: Estimate) -> str:
    """What the check says of a +1 <-> -1 rate, if it was sought and nothing is doubtful."""
    limit = estimate.gamma_dq_limit
    if limit is None or estimate.warnings:
        return ""
    if limit < min(mean for mean, _ in estimate.measured.values()):
        return f"model check: any +1 <-> -1 rate is below {limit / 1e3:.2g} /ms"
    return "model check: these shots cannot see a +1 <-> -1 rate; the result assumes none"


def renumbered(estimate: Estimate, new_number: Callable[[int], int]) -> Estimate:
    """With each batch that a warning names called `new_number` of its place, from 1."""
    warnings = tuple(each.renumbered(new_number) for each in estimate.warnings)
    return replace(estimate, warnings=warnings)


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return [_as_json(item) for item in value] if isinstance(value, tuple) else value
