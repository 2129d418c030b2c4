"""Which systematic effect the counts show, if any, and how far each could have moved the result.

A cause is judged by the chi-square that it explains. The differences between signals always
count. The brightness against delay counts only up to `_BACKGROUND_PRICE`, since any such curve
could also be a harmless background. Readings with errors have no known brightness, so only their
differences count.
"""

from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from scipy.special import ndtri

from ...options import AgentOptions
from ...physics import Array
from .._models import Model
from .._posterior import Posterior
from ._counts_table import Rows
from ._effects import CAUSES, Evidence, Ionisation, fit_ionisation

_BACKGROUND_PRICE = 11.0
#: A first-order fit to a large effect is rough. It may leave this much of the brightness's
#: chi-square unexplained, and is credited with this much more of the differences'.
_ROUGH_BRIGHTNESS, _ROUGH_DIFFERENCES = 0.08, 0.15
#: Each cause's warning code, and its share of the run's false alarms.
_CODES = {
    "ionisation": ("charge", 0.03),
    "leak": ("light-leak", 0.33),
    "spin memory": ("memory", 0.02),
    "charge memory": ("memory", 0.02),
}
_RIVALS_SHARE = 0.36
#: Without the brightness, causes that differ by this share of their chi-square are tied too.
_ROUGH_TIE = 0.03
#: The leads in chi-square that clear a suspicion, leave two causes tied, and prove one.
_CLEARED, _TIED, _PROVEN = 3.0, 5.0, 9.0


class Cause(NamedTuple):
    """One explanation of the counts. `size` is in the units of its direction."""

    name: str
    code: str
    #: The chi-square that it explains, less what chance could: above zero, it beats no cause.
    lead: float
    size: float
    sigma: float
    #: How far one unit of it moves each parameter, in units of their scales.
    leverage: Array

    @property
    def shifts(self) -> Array:
        return self.size * self.leverage

    @property
    def bounds(self) -> Array:
        """The largest shifts that the counts allow, at 95 %."""
        return (max(self.size, 0.0) + 1.64 * self.sigma) * abs(self.leverage)


@dataclass(frozen=True)
class Systematics:
    """The `causes` that were looked for, best first, and those to warn of: one, or a tie."""

    causes: list[Cause] = field(default_factory=list)
    named: list[Cause] = field(default_factory=list)
    gamma_dq_limit: float | None = None

    @property
    def doubt(self) -> tuple[str, ...]:
        """The codes of two explanations that more shots should tell apart; "" is no cause."""
        if not self.causes:
            return ()
        ranked = sorted([(0.0, ""), *((each.lead, each.code) for each in self.causes)])
        (next_lead, second), (lead, first) = ranked[-2:]
        if self.named and lead - next_lead < _PROVEN:
            return first, second
        suspected = not first and second == "light-leak" and -next_lead < _CLEARED
        return (second, first) if suspected else ()


def find_systematics(
    rows: Rows,
    model: Model,
    posterior: Posterior,
    ionisation: Ionisation,
    noise: float,
    options: AgentOptions,
) -> Systematics:
    """Weigh each cause against none, and against a harmless background."""
    point = posterior.mode
    evidence, rivals = Evidence(rows, model, point, ionisation, noise), model.rivals(point)
    codes = [rival.warning.code for rival in rivals]
    sought = {code: (code, _RIVALS_SHARE / len(rivals)) for code in codes} | _CODES
    if rows.all_optical:  # a leak only adds to the one rate, and unequal rates do not show
        sought = {
            name: sought[name] for name in ("not-exponential", "ionisation") if name in sought
        }
    elif options.falling_brightness != "unknown":
        del sought["ionisation"]
    causes = []
    for name, (code, share) in sought.items():
        # All-optically, a charge that recovers does as much harm as one that is lost.
        signed = name not in ("double-quantum", "leak", "spin memory", "ionisation")
        signed |= name == "ionisation" and rows.all_optical
        by_chance = ndtri(options.false_alarms * share / (1 + signed)) ** 2
        explained, size, sigma, leverage = _best_case(name, evidence, signed)
        if rows.all_optical and name == "not-exponential" and size < 0:
            name, code = "ionisation", "charge"  # a spin's decay may be stretched, not compressed
        causes.append(Cause(name, code, explained - by_chance, size, sigma, leverage))
    causes.sort(key=lambda cause: -cause.lead)

    # An effect that is seen, but too small to matter, only goes into the budget.
    widths = posterior.sigma / model.scales(point)
    # All-optically, a change in charge can take any shape, so no other shape rules it out.
    least = 0.0 if rows.all_optical else max(causes[0].lead - _TIED, 0.0)
    seen = [cause for cause in causes if cause.lead > least]
    most = 2
    if seen and not (rows.has_brightness or rows.all_optical):
        seen, most = _alike_in_differences(causes), 3
    named = [c for c in seen if c.name not in CAUSES or (abs(c.shifts) > widths).any()]
    named = list({cause.code: cause for cause in reversed(named[:most])}.values())[::-1]
    limit = None
    if "double-quantum" in codes and not named:
        size, sigma = evidence.by_differences("double-quantum")
        limit = rivals[codes.index("double-quantum")].gamma_dq * (max(size, 0.0) + 1.64 * sigma)
    return Systematics(causes, named, limit and rounded(limit))


def _alike_in_differences(causes: list[Cause]) -> list[Cause]:
    """Those that explain about as much as the first. Without the brightness, ionisation looks
    almost exactly like relaxation between +1 and -1, so neither may be named alone."""
    best = (causes[0].size / causes[0].sigma) ** 2
    least = (1 - _ROUGH_TIE) * best - _TIED
    rivals = [c for c in causes[1:] if c.size > c.sigma * max(least, _CLEARED) ** 0.5]
    return [causes[0], *rivals]


def rounded(value: float) -> float:
    """To four digits, so that the order in which shots were listed leaves no trace."""
    return float(f"{value:.4g}")


def _best_case(name: str, evidence: Evidence, signed: bool) -> tuple[float, float, float, Array]:
    """The chi-square that a cause explains, its size, the error of that, and its leverage.

    The case is made twice: that a background hides what the cause does to the brightness, and
    that the cause alone explains the brightness too.
    """
    leverage = evidence.leverage(name)
    size, sigma = evidence.by_differences(name)

    def explained(trial: float) -> float:
        """By the differences alone."""
        return (size**2 - (trial - size) ** 2) / sigma**2 if signed or trial > 0 else 0.0

    if not evidence.rows.has_brightness:
        return explained(size), size, sigma, leverage
    hidden = explained(size) + min(evidence.background - _BACKGROUND_PRICE, 0.0)
    tied_size, tied_sigma = evidence.with_brightness(name)
    gain = (tied_size / tied_sigma) ** 2 if signed or tied_size > 0 else 0.0
    to_beat = max(evidence.background - _BACKGROUND_PRICE, 0.0)
    by_brightness = gain - explained(tied_size) - (1 - _ROUGH_BRIGHTNESS) * to_beat
    tied_leverage = leverage
    if name == "ionisation" and gain > 100 and not signed:  # too large for first order
        tied_size, tied_leverage, unexplained = _ionisation_in_full(evidence)
        by_brightness = _BACKGROUND_PRICE + _ROUGH_BRIGHTNESS * to_beat - unexplained
    alone = explained(tied_size) + by_brightness
    if by_brightness > _BACKGROUND_PRICE:
        closest = explained(median([size, 0.7 * tied_size, 1.4 * tied_size]))
        alone = closest + _ROUGH_DIFFERENCES * max(closest, 0.0) + _BACKGROUND_PRICE
    # No leak can be more than all of the relaxation that was seen.
    possible = name != "leak" or (abs(tied_size * leverage) < 1.3).all()
    if alone >= hidden and possible:
        return alone, tied_size, tied_sigma, tied_leverage
    return hidden, size, sigma, leverage


def _ionisation_in_full(evidence: Evidence) -> tuple[float, Array, float]:
    """The size and leverage that the correction would find, and the chi-square that it leaves."""
    rows, model, point = evidence.rows, evidence.model, evidence.point
    found, corrected, _ = fit_ionisation(rows, model, point)
    size = max(found.rate / float(model.rates(point).min()), 1e-9)
    left = Evidence(rows, model, corrected, found, evidence.noise).background
    return size, (point - corrected) / model.scales(point) / size, left
