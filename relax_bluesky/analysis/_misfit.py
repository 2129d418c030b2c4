"""Whether a T1 curve is the single decay that was fitted to it, and if not, what it is instead.

Each suspicion is a rival fit with one more parameter. The rival that the data favour most, if any
is favoured beyond chance, names the fault.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..quantities import format_time
from ._exponential import Array, Exponential

#: The chance that one test raises a false alarm.
ALARM = 0.002


@dataclass(frozen=True)
class Rival:
    """A fit that allows for a fault. `fatal` says that no T1 should be quoted if it is there."""

    fit: Exponential
    warning: str
    tries: int = 1
    fatal: bool = False


def chance(gain: float, added: int, fit: Exponential, errors_known: bool) -> float:
    """How likely noise is to lower chi squared by `gain` when `added` parameters lead to `fit`."""
    gain = max(gain, 0.0)
    from_scatter = special.fdtrc(added, fit.freedom, gain / added / (fit.chi2 / fit.freedom))
    if errors_known and special.chdtrc(fit.freedom, fit.chi2) > 0.01:
        return float(special.chdtrc(added, gain))
    return float(from_scatter)


def best_rival(fit: Exponential, errors_known: bool) -> Rival | None:
    """The best explanation of the residuals, if they need one."""
    if fit.freedom < 2:
        return None
    needed = [
        rival
        for rival in _rivals(fit)
        if rival.tries * chance(fit.chi2 - rival.fit.chi2, 1, rival.fit, errors_known) < ALARM
    ]
    return min(needed, key=lambda rival: rival.fit.chi2, default=None)


def correlation(fit: Exponential) -> float:
    """The correlation of neighbouring residuals, or 0 if chance explains it."""
    value = float(fit.residuals[1:] @ fit.residuals[:-1]) / fit.chi2
    expected = -(len(fit.delays) - fit.freedom) / len(fit.delays)
    return max(value, 0.0) if (value - expected) * fit.freedom**0.5 > 3.2 else 0.0


def _rivals(fit: Exponential) -> Iterator[Rival]:
    for shape, warning, tries, fatal in _suspicions(fit):
        free = shape / fit.errors
        free -= fit.tangent @ free @ fit.tangent
        # A shape that is far from helping to first order is not worth a fit.
        if (fit.residuals @ free) ** 2 > min(3 / fit.freedom, 0.2) * fit.chi2 * (free @ free):
            yield Rival(replace(fit, shapes=np.vstack([fit.shapes, shape])), warning, tries, fatal)
    if not fit.stretched:
        warning = "the curve is not a single exponential; try --stretch"
        yield Rival(replace(fit, stretched=True), warning)


def _suspicions(fit: Exponential) -> Iterator[tuple[np.ndarray, str, int, bool]]:
    """Shapes that the curve may also hold, each with a rival's warning, tries and fatal."""
    delays, count = fit.delays, len(fit.delays)
    index = np.arange(count)
    leverage = np.sum(fit.tangent**2, axis=0)
    for worst in {0, int(np.argmax(fit.residuals**2 / np.maximum(1 - leverage, 1e-9)))}:
        warning = f"the point at {format_time(delays[worst])} lies far off the curve"
        yield 1.0 * (index == worst), warning, count, False
    for step in _likely_steps(fit):
        warning = f"the curve jumps at {format_time(delays[step])}, which relaxation cannot do"
        yield 1.0 * (index >= step), warning, 2 * count, True
    if count >= 12:
        wave, period = _strongest_wave(fit)
        warning = f"the curve oscillates with a period near {format_time(period)}"
        yield wave, warning, 10 * count, True
    if len(fit.shapes):
        warning = "the curve does not level off: it drifts, or holds a second, slower decay"
        yield delays / delays[-1], warning, 1, False
    else:
        warning = (
            "the difference of the two traces does not decay to zero; if the second is only a "
            "reference, fit the first alone with --columns"
        )
        yield np.ones(count), warning, 1, False


def _strongest_wave(fit: Exponential) -> tuple[Array, float]:
    """The sinusoid, of two or more periods, that the residuals hold most of, and its period."""
    span = fit.delays[-1] - fit.delays[0]
    cycles = np.arange(2, min(len(fit.delays) / 2, 50), 0.2)
    phases = 2 * np.pi * fit.delays / span
    amplitudes = np.array([np.exp(1j * n * phases) @ fit.residuals for n in cycles])
    best = int(np.abs(amplitudes).argmax())
    return np.cos(cycles[best] * phases - np.angle(amplitudes[best])), span / cycles[best]


def _likely_steps(fit: Exponential) -> set[int]:
    """Where a step would help most, to first order, and where the residuals change most."""
    if len(fit.delays) < 6:
        return set()

    def from_here_on(rows: Array) -> Array:
        return np.cumsum((rows / fit.errors)[..., ::-1], axis=-1)[..., ::-1]

    whole = from_here_on(1 / fit.errors)
    unabsorbed = np.maximum(whole - np.sum(from_here_on(fit.tangent) ** 2, axis=0), 1e-9 * whole)
    gain = from_here_on(fit.residuals) ** 2 / unabsorbed
    change = np.abs(np.diff(fit.residuals, prepend=0.0))
    return {2 + int(np.argmax(score[2:-1])) for score in (gain, change)}
