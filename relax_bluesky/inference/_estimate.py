"""The result of a measurement."""

from dataclasses import dataclass, field, fields
from typing import Any

from ..quantities import format_measured

#: For each parameter of a model: the field that holds its error, and its kind of quantity.
PARAMETERS = {
    "gamma_plus": ("sigma_plus", "rate"),
    "gamma_minus": ("sigma_minus", "rate"),
    "gamma_dq": ("sigma_dq", "rate"),
    "t1": ("sigma_t1", "time"),
    "stretch": ("sigma_stretch", "number"),
}


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Posterior means and standard deviations in SI units. A model leaves the others' None.

    `covariance` follows the order of `parameters`. `interval_68` and `interval_95` map each
    parameter to its central credible interval. `gamma_dq_limit` is how large a double-quantum
    rate could still hide in a two-rate result (95 %). Read `warnings` before quoting a number.
    """

    model: str
    parameters: tuple[str, ...]
    gamma_plus: float | None = None
    sigma_plus: float | None = None
    gamma_minus: float | None = None
    sigma_minus: float | None = None
    gamma_dq: float | None = None
    sigma_dq: float | None = None
    t1: float | None = None
    sigma_t1: float | None = None
    stretch: float | None = None
    sigma_stretch: float | None = None
    covariance: tuple[tuple[float, ...], ...] = ()
    interval_68: dict[str, tuple[float, float]] = field(default_factory=dict)
    interval_95: dict[str, tuple[float, float]] = field(default_factory=dict)
    gamma_dq_limit: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def measured(self) -> dict[str, tuple[float, float]]:
        """Each parameter's mean and standard deviation."""
        return {n: (getattr(self, n), getattr(self, PARAMETERS[n][0])) for n in self.parameters}

    def as_dict(self) -> dict[str, Any]:
        """The fields that this model fills, as JSON would hold them."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: _as_json(value) for name, value in values.items() if value is not None}

    def __str__(self) -> str:
        lines = [
            f"{name:<11} = {format_measured(mean, sigma, PARAMETERS[name][1])}"
            for name, (mean, sigma) in self.measured.items()
        ]
        if self.gamma_dq_limit is not None and not self.warnings:
            lines.append(self._assumption(self.gamma_dq_limit))
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])

    def _assumption(self, limit: float) -> str:
        if limit < min(mean for mean, _ in self.measured.values()):
            return f"model check: any +1 <-> -1 rate is below {limit / 1e3:.2g} /ms"
        return "model check: these shots cannot see a +1 <-> -1 rate; the result assumes none"


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return [_as_json(item) for item in value] if isinstance(value, tuple) else value
