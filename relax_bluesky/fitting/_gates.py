"""Scans of the detector's gate, what the fits of a shot's times share, and the laser lag.

A counter gives the lag from gates that close ever later, and a photodiode from an edge.
At the edge, a short gate that is moved in time sees half of the light. That holds whether the
detector averages over its gate or takes one sample in its middle, and whatever shape its amplifier
gives the edge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from ..core.caveats import Caveat
from ..core.quantities import format_measured, format_time
from ..physics import Array
from ._solver import Points, Prior, Solution, solve

EXCITED_LIFETIME = 10e-9  # the photons follow the light by up to this
_SURE = 5.0  # standard deviations
DRIFT = 0.02  # of the brightness, from one point to the next
NO_CONTRAST = "a pi pulse does not dim the readout; run calibrate odmr and rabi, then this again"


class Gates(NamedTuple):
    """Points of a timing scan. Each has a gate that `opens` and `closes` at these seconds.

    `counts` follow a pi pulse and `reference` counts do not. Each sums so many `readouts`.
    A photodiode's are the light times the gate's length, and each has the measured `variances`.
    """

    opens: Array
    closes: Array
    deshelving: Array
    counts: Array
    reference: Array
    readouts: Array
    variances: Array | None = None

    @classmethod
    def pooled(cls, rows: Sequence[Sequence[float]]) -> "Gates":
        """From `rows` of the fields. Rows with the same times are added."""
        table = np.array(rows, dtype=float)
        times, which = np.unique(table[:, :3], axis=0, return_inverse=True)
        sums = [np.bincount(which.ravel(), column) for column in table[:, 3:].T]
        return cls(*times.T, *sums)

    def where(self, chosen: Array) -> "Gates":
        """The `chosen` points."""
        return Gates(*(column[chosen] for column in self if column is not None))

    def bright(self) -> tuple[Array, Array]:
        """The reference, which is kept above zero, and its relative error."""
        if self.variances is None:
            reference = np.maximum(self.reference, 1)
            return reference, reference**-0.5
        reference = np.maximum(self.reference, np.sqrt(self.variances))
        return reference, np.sqrt(self.variances) / reference

    def photons(self) -> tuple[Array, Array]:
        """Photons a readout and their errors, for points that have no pi pulse."""
        total = self.counts + self.reference
        return total / (2 * self.readouts), np.sqrt(total + 1) / (2 * self.readouts)

    def contrast(self) -> tuple[Array, Array]:
        """The fraction by which the pi pulse dims each gate, and its error."""
        reference, error = self.bright()
        if self.variances is not None:
            return (self.reference - self.counts) / reference, np.sqrt(2) * error
        ratio = np.maximum(self.counts, 1) / reference
        return 1 - ratio, np.sqrt(ratio * (1 + ratio) / reference)

    def shows_contrast(self) -> bool:
        """Whether the pi pulse surely dims the earliest gates, however many of them are taken."""
        order = np.argsort(self.opens + self.closes)
        dimming = np.cumsum((self.reference - self.counts)[order])
        variances = self.reference + self.counts if self.variances is None else 2 * self.variances
        return bool((dimming > _SURE * np.cumsum(variances[order]) ** 0.5).any())


class Trace(NamedTuple):
    """Points to draw, and the fitted `curve` as rows of x and y."""

    x: Array
    y: Array
    errors: Array
    curve: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class TimingFit:
    """One time of the shot: its `value` and `sigma` with the `reason`, or else the `problem`.

    `labels` name the x and y of the `trace`, if they are not the usual ones for this time.
    """

    value: float | None = None
    sigma: float | None = None
    reason: str = ""
    problem: str | None = None
    trace: Trace | None = field(default=None, repr=False)
    warnings: tuple[Caveat, ...] = ()
    labels: tuple[str, str] | None = field(default=None, repr=False)

    def _lines(self) -> list[str]:
        return [str(self)]

    def __str__(self) -> str:
        if self.value is None or self.sigma is None:
            return f"no result: {self.problem}"
        if not self.sigma:
            return f"{format_time(self.value)}: {self.reason}"
        if not self.value:
            return f"0 +/- {format_time(self.sigma)}: {self.reason}"
        return f"{format_measured(self.value, self.sigma, 'time')}: {self.reason}"


def fit_gates(
    model: Callable[[Array], Array], y: Array, errors: Array, priors: Sequence[tuple[float, float]]
) -> tuple[Solution, bool]:
    """The fit, and whether it describes the data. `priors` have a centre and a width.

    Gates differ in more than one time, so they have no neighbours, and their noise is white.
    """
    points = Points(np.arange(len(y), dtype=float), y, errors, known=True)
    limited = [Prior(x, width, x - 6 * width, x + 6 * width) for x, width in priors]
    fit = solve(points, model, limited, quick=True)
    return fit, fit.residuals @ fit.residuals < 2 * chdtri(fit.freedom, 1e-3)


_EDGE = 200e-9  # the light is steady for about this long after it arrives
_LAG_ERROR = 15e-9


def first_light(gates: Gates, dark_rate: float) -> float | None:
    """The earliest closing time from which every gate surely saw more than `dark_rate` explains."""
    dark = 1.2 * dark_rate * (gates.closes - gates.opens) * 2 * gates.readouts
    lit = gates.counts + gates.reference > dark + 4 * np.sqrt(dark) + 4
    stays_lit = np.logical_and.accumulate(lit[::-1])[::-1]
    return float(gates.closes[stays_lit][0]) if stays_lit.sum() >= 2 else None


def no_light(gates: Gates, dark_rate: float) -> TimingFit:
    """The verdict on a search in which `first_light` found nothing."""
    photons, errors = gates.photons()
    if dark_rate > 1000 + 1.5 * photons[-1] / gates.closes[-1]:
        problem = (
            "it is brighter while the laser should be off; check pulser.active_low, and that "
            f"the lag is under {format_time(gates.closes[-1])}"
        )
    else:
        problem = (
            f"no light came within {format_time(gates.closes[-1])} of the laser's line; check "
            "the laser and its polarity, the focus and the detector's cable"
        )
    return TimingFit(problem=problem, trace=Trace(gates.closes, photons, errors))


def fit_lag(gates: Gates, dark_rate: float) -> TimingFit:
    """When the light has risen to half, from gates that open with the laser's line.

    Their photons grow at `dark_rate` until then, and in proportion to the time after it.
    """
    photons, errors = gates.photons()
    errors = np.hypot(errors, DRIFT * photons)
    last, near = photons[-1], np.ones(len(photons), dtype=bool)

    def model(values: Array, closes: Array) -> Array:
        lag, slope, rise, dark = values[0], np.exp(values[1]), np.exp(values[2]), values[3]
        u = (closes - lag) / rise
        ramp = rise * (u * ndtr(u) + np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi))
        return dark * closes + slope * ramp

    lag = float(np.median(gates.closes[gates.closes > gates.closes[-1] - 3 * _EDGE]))
    for _ in range(2):  # then without the gates that reach far into the pulse
        priors = [
            (lag, 300e-9),
            (np.log(max(last, 1e-9) / 300e-9), 2.0),
            (np.log(10e-9), 1.0),
            (dark_rate, dark_rate + 10.0),
        ]
        closes = gates.closes[near]
        fit, fits = fit_gates(partial(model, closes=closes), photons[near], errors[near], priors)
        lag = float(fit.values[0])
        near = gates.closes < max(lag + _EDGE, gates.closes[:5].max())
    times = np.linspace(0, closes[-1], 400)
    trace = Trace(gates.closes, *gates.photons(), np.array([times, model(fit.values, times)]))
    if not fits or lag < -50e-9:
        return TimingFit(problem="the light does not switch on in one step", trace=trace)
    if fit.sigmas[0] > _LAG_ERROR:
        problem = f"too few photons: the lag is uncertain by {format_time(fit.sigmas[0])}"
        return TimingFit(problem=problem, trace=trace)
    reason = "the light has then risen to half"
    sigma = float(np.hypot(fit.sigmas[0], EXCITED_LIFETIME))
    return TimingFit(value=max(lag, 0.0), sigma=sigma, reason=reason, trace=trace)


_LABELS = ("gate's middle, from the laser's line", "share of the full light")
#: The lag may be uncertain by this time, or by this share of the time that the light takes to rise.
_EDGE_ERROR, _SHARE_OF_RISE = 30e-9, 0.2


def fit_edge(middles: Array, shares: Array, errors: Array, gate: float = 0.0) -> TimingFit:
    """The lag, from gates with these `middles` that saw these `shares` of the full light.

    A card may take its sample anywhere in a short gate, so the `gate`'s length adds to the error.

    >>> middles = np.linspace(0, 1e-6, 41)
    >>> fit = fit_edge(middles, np.clip((middles - 3e-7) / 2e-7, 0, 1), np.full(41, 0.01))
    >>> round(fit.value * 1e9)
    400
    """
    order = middles.argsort()
    middles, shares, errors = middles[order], shares[order], errors[order]
    verdict = partial(TimingFit, trace=Trace(middles, shares, errors), labels=_LABELS)
    if shares[-1] < 0.5:
        problem = f"no light came within {format_time(middles[-1])} of the laser's line"
        return verdict(problem=problem)
    # Two rising curves, one above all the points and one below them.
    upper, lower = np.maximum.accumulate(shares), np.minimum.accumulate(shares[::-1])[::-1]

    def reaches(share: float, curve: Array) -> float:
        return float(np.interp(share, curve, middles, left=0.0))

    error = float(np.median(errors))
    early, late = reaches(0.5 - error, upper), reaches(0.5 + error, lower)
    sigma = float(np.hypot((late - early) / 2, EXCITED_LIFETIME))
    rise = reaches(0.75, upper) - reaches(0.25, lower)
    if sigma > max(_EDGE_ERROR, _SHARE_OF_RISE * rise):
        problem = "the light does not switch on in one clear step: the lag is uncertain by "
        return verdict(problem=problem + format_time(sigma))
    sigma = float(np.hypot(sigma, gate / 2))
    reason = "the signal has then risen to half"
    return verdict(value=(early + late) / 2, sigma=sigma, reason=reason)
