"""The times of a shot, from photons counted in one gate: lag, gate, laser pulse and deshelving."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from ...caveats import Caveat
from ...physics import Array
from ...quantities import format_measured, format_time

#: The laser pulse leaves at most this much of the spin, however dear its time is.
MOST_MEMORY = 0.01
#: The share of the contrast that may still be in the singlet when the first pi pulse comes.
MOST_SHELVED = 0.005
_USUAL_SINGLET_LIFETIME, _USUAL_WAIT = 200e-9, 1e-6
_EDGE = 200e-9  # the light is steady for about this long after it arrives
_LAG_ERROR = 15e-9
EXCITED_LIFETIME = 10e-9  # the photons follow the light by up to this
_PUMPING_ERROR = 0.25
_SURE = 5.0  # standard deviations
_DRIFT = 0.02  # of the brightness, from one point to the next
_NO_CONTRAST = "a pi pulse does not dim the readout; run calibrate odmr and rabi, then this again"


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


class _Solution(NamedTuple):
    values: Array
    covariance: Array
    describes_data: bool

    def sigma(self, index: int) -> float:
        return float(np.sqrt(self.covariance[index, index]))


def _solve(
    model: Callable[[Array], Array], y: Array, errors: Array, priors: Sequence[tuple[float, float]]
) -> _Solution:
    """Least squares. `priors` has a centre, which is the first guess, and a width for each value.

    The priors are wide. They only keep a value that the points do not show from running away.
    """
    from scipy.optimize import least_squares  # slow to import

    centre, width = np.array(priors).T

    def residuals(steps: Array) -> Array:
        return np.concatenate([(y - model(centre + width * steps)) / errors, steps])

    found = least_squares(residuals, np.zeros(len(centre)), bounds=(-6, 6), max_nfev=60)
    misfit = float((found.fun[: len(y)] ** 2).sum())
    freedom = max(len(y) - len(centre) + 1, 1)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * np.outer(width, width)
    covariance *= max(misfit / freedom, 1.0)
    return _Solution(centre + width * found.x, covariance, misfit < 2 * chdtri(freedom, 1e-3))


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
    errors = np.hypot(errors, _DRIFT * photons)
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
        fit = _solve(partial(model, closes=closes), photons[near], errors[near], priors)
        lag = float(fit.values[0])
        near = gates.closes < max(lag + _EDGE, gates.closes[:5].max())
    times = np.linspace(0, closes[-1], 400)
    trace = Trace(gates.closes, *gates.photons(), np.array([times, model(fit.values, times)]))
    if not fit.describes_data or lag < -50e-9:
        return TimingFit(problem="the light does not switch on in one step", trace=trace)
    if fit.sigma(0) > _LAG_ERROR:
        problem = f"too few photons: the lag is uncertain by {format_time(fit.sigma(0))}"
        return TimingFit(problem=problem, trace=trace)
    reason = "the light has then risen to half"
    sigma = float(np.hypot(fit.sigma(0), EXCITED_LIFETIME))
    return TimingFit(value=max(lag, 0.0), sigma=sigma, reason=reason, trace=trace)


class Pumping:
    """How the light reads the spin and resets it, fitted to `gates` timed from its arrival.

    The count rate without a pi pulse is b (1 + h exp(-t / settling)). A pi pulse lowers it by
    b c exp(-t / time) (1 - exp(-t / onset)). So `time` is that in which the light resets the spin.
    """

    def __init__(self, gates: Gates) -> None:
        self.gates, span = gates, gates.closes.max()
        reference, error = gates.bright()
        photons = reference / gates.readouts
        errors = photons * np.hypot(error, _DRIFT)
        rate = np.median(photons / (gates.closes - gates.opens))
        self._bright = _solve(
            lambda values: _bright(values, gates.opens, gates.closes),
            photons,
            errors,
            [(np.log(rate), 1.0), (0.0, 1.0), (np.log(span / 8), 0.7)],
        ).values
        contrast, errors = gates.contrast()
        largest = max(float(contrast.max()), 1e-3)
        self._fit = _solve(
            lambda values: self._contrast(values, gates.opens, gates.closes),
            contrast,
            np.hypot(errors, 0.01 * largest),  # the model is not exact
            [(np.log(largest), 2.0), (np.log(span / 5), 2.0), (np.log(20e-9), 0.7)],
        )
        self.time = float(np.exp(self._fit.values[1]))
        self.relative_error = self._fit.sigma(1)

    def _contrast(self, values: Array, opens: Array, closes: Array) -> Array:
        size, time, onset = np.exp(values)
        both = time * onset / (time + onset)
        dimming = size * (_integral(time, opens, closes) - _integral(both, opens, closes))
        return np.exp(self._bright[0]) * dimming / _bright(self._bright, opens, closes)

    @property
    def problem(self) -> str | None:
        """Why neither the gate nor the laser pulse follows from this."""
        if not self.gates.shows_contrast():
            return _NO_CONTRAST
        if self.time > self.gates.closes.max() / 2:
            return f"the contrast outlasts {format_time(self.gates.closes.max())} of light"
        if self.relative_error > _PUMPING_ERROR:
            cause = "too few photons" if self.gates.variances is None else "too much noise"
            return f"{cause}: the pumping time is uncertain by {self.relative_error:.0%}"
        return None if self._fit.describes_data else "the contrast does not decay in one step"

    def gate(self) -> TimingFit:
        """The gate with the most signal-to-noise squared in one shot."""
        if self.problem:
            return TimingFit(problem=self.problem)
        lengths = self.time * np.linspace(0.02, 6, 300)
        if self.gates.variances is not None:  # the noise of shorter gates is not known
            lengths = np.maximum(lengths, (self.gates.closes - self.gates.opens).min())
        opens = np.zeros_like(lengths)
        contrast = self._contrast(self._fit.values, opens, lengths)
        merit = contrast**2 * self._per_contrast(
            lengths, _bright(self._bright, opens, lengths), contrast
        )
        best = int(merit.argmax())
        # The gates that opened with the light measured the same thing directly.
        direct = self.gates.where(self.gates.opens == 0)
        seen, error = direct.contrast()
        weight = self._per_contrast(direct.closes, direct.reference / direct.readouts, seen)
        weight /= merit[best]
        curve = np.array([lengths, merit / merit[best]])
        return TimingFit(
            value=float(lengths[best]),
            sigma=float(lengths[best]) * self.relative_error,
            reason=f"the most signal-to-noise, at a contrast of {100 * contrast[best]:.3g} %",
            trace=Trace(direct.closes, weight * seen**2, 2 * weight * np.abs(seen) * error, curve),
        )

    def _per_contrast(self, lengths: Array, light: Array, contrast: Array) -> Array:
        """The signal-to-noise squared of gates with these `lengths`, over their `contrast` squared.

        A photodiode's noise is taken as a power of the gate's length, fitted to what was measured.
        """
        gates = self.gates
        if gates.variances is None:
            return light / (2 - contrast)
        measured = np.log([gates.closes - gates.opens, gates.variances / gates.readouts])
        variances = np.exp(np.polyval(np.polyfit(measured[0], measured[1], 1), np.log(lengths)))
        return light**2 / (2 * variances)

    def laser(self, rest_of_shot: float) -> TimingFit:
        """The laser pulse with the most signal-to-noise in a given lab time, or a longer one.

        A pulse L leaves the memory m = exp(-L / time). The merit (1 - m)^2 / (L + `rest_of_shot`)
        is greatest where m = time / (2 (L + `rest_of_shot`)). A pulse that is too short costs
        more than one that is too long, so the time is taken one standard deviation long.
        Charge and uneven light are slower than this fit shows. So the pulse is then doubled, as
        far as that costs under 1 % of the lab time.
        """
        trace = self._decay()
        if self.problem:
            return TimingFit(problem=self.problem, trace=trace)
        time = self.time * np.exp(self.relative_error)
        memory = min(time / (2 * (5 * time + rest_of_shot)), MOST_MEMORY)
        length = float(-time * np.log(memory))
        length += min(length, 0.01 * rest_of_shot)
        left = max(100 * np.exp(-length / self.time), 0.1)
        reason = f"the spin resets in {format_time(self.time)}"
        reason += f"; under {np.ceil(10 * left) / 10:g} % of it is left"
        sigma = length * self.relative_error
        return TimingFit(value=length, sigma=sigma, reason=reason, trace=trace)

    def _decay(self) -> Trace:
        """The contrast against time. A gate stands at the time where the decay has its mean."""
        opens, closes = self.gates.opens, self.gates.closes
        if not self.gates.shows_contrast():
            return Trace((opens + closes) / 2, *self.gates.contrast())
        widths = (closes - opens) / self.time
        times = opens - self.time * np.log(-np.expm1(-widths) / widths)
        x = np.linspace(0, times.max(), 300)
        curve = np.array([x, self._contrast(self._fit.values, x, x + 1e-9)])
        return Trace(times, *self.gates.contrast(), curve)


def _integral(time: float, opens: Array, closes: Array) -> Array:
    """Of exp(-t / time), over each gate."""
    return time * (np.exp(-opens / time) - np.exp(-closes / time))


def _bright(values: Array, opens: Array, closes: Array) -> Array:
    rate, excess, settling = np.exp(values[0]), np.expm1(values[1]), np.exp(values[2])
    return rate * (closes - opens + excess * _integral(settling, opens, closes))


def fit_deshelving(gates: Gates, present: float) -> TimingFit:
    """The wait after which the singlet is empty. A pi pulse that comes sooner gives less contrast.

    Weak light shelves too little to be timed. The `present` wait then stays, if it is long enough
    for the singlet's usual lifetime.
    """
    contrast, errors = gates.contrast()
    if not gates.shows_contrast():
        return TimingFit(problem=_NO_CONTRAST, trace=Trace(gates.deshelving, contrast, errors))

    def model(values: Array, waits: Array = gates.deshelving) -> Array:
        return values[0] * (1 - values[1] * np.exp(-waits / np.exp(values[2])))

    level = float(np.median(contrast))
    priors = [(level, 1.0), (0.0, 1.0), (np.log(_USUAL_SINGLET_LIFETIME), 0.4)]
    fit = _solve(model, contrast, np.hypot(errors, 0.005 * level), priors)
    waits = np.linspace(0, gates.deshelving.max(), 200)
    trace = Trace(gates.deshelving, contrast, errors, np.array([waits, model(fit.values, waits)]))
    if not fit.describes_data:
        return TimingFit(problem="the contrast does not settle with the wait", trace=trace)
    shelved, lifetime = fit.values[1], float(np.exp(fit.values[2]))
    if shelved < max(3 * fit.sigma(1), 10 * MOST_SHELVED):
        reason = "too little shelving to time; this is enough for a singlet at room temperature"
        return TimingFit(value=max(present, _USUAL_WAIT), sigma=0.0, reason=reason, trace=trace)
    wait = lifetime * float(np.log(shelved / MOST_SHELVED))
    sigma = wait * fit.sigma(2)
    reason = f"the singlet empties in {format_time(lifetime)}"
    return TimingFit(value=wait + sigma, sigma=sigma, reason=reason, trace=trace)
