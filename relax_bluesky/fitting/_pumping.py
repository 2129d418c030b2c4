"""The gate, the laser pulse and the deshelving wait, from how the contrast follows each."""

import numpy as np

from ..core.quantities import format_time
from ..physics import Array
from ._gates import DRIFT, NO_CONTRAST, Gates, TimingFit, Trace, fit_gates

#: The laser pulse leaves at most this much of the spin, however dear its time is.
MOST_MEMORY = 0.01
_PUMPING_ERROR = 0.25


class Pumping:
    """How the light reads the spin and resets it, fitted to `gates` timed from its arrival.

    The count rate without a pi pulse is b (1 + h exp(-t / settling)). A pi pulse lowers it by
    b c exp(-t / time) (1 - exp(-t / onset)). So `time` is that in which the light resets the spin.
    """

    def __init__(self, gates: Gates) -> None:
        self.gates, span = gates, gates.closes.max()
        reference, error = gates.bright()
        photons = reference / gates.readouts
        errors = photons * np.hypot(error, DRIFT)
        rate = np.median(photons / (gates.closes - gates.opens))
        self._bright = fit_gates(
            lambda values: _bright(values, gates.opens, gates.closes),
            photons,
            errors,
            [(np.log(rate), 1.0), (0.0, 1.0), (np.log(span / 8), 0.7)],
        )[0].values
        contrast, errors = gates.contrast()
        largest = max(float(contrast.max()), 1e-3)
        self._fit, self._fits = fit_gates(
            lambda values: self._contrast(values, gates.opens, gates.closes),
            contrast,
            np.hypot(errors, 0.01 * largest),  # the model is not exact
            [(np.log(largest), 2.0), (np.log(span / 5), 2.0), (np.log(20e-9), 0.7)],
        )
        self.time = float(np.exp(self._fit.values[1]))
        self.relative_error = float(self._fit.sigmas[1])

    def _contrast(self, values: Array, opens: Array, closes: Array) -> Array:
        size, time, onset = np.exp(values)
        both = time * onset / (time + onset)
        dimming = size * (_integral(time, opens, closes) - _integral(both, opens, closes))
        return np.exp(self._bright[0]) * dimming / _bright(self._bright, opens, closes)

    @property
    def problem(self) -> str | None:
        """Why neither the gate nor the laser pulse follows from this."""
        if not self.gates.shows_contrast():
            return NO_CONTRAST
        if self.time > self.gates.closes.max() / 2:
            return f"the contrast outlasts {format_time(self.gates.closes.max())} of light"
        if self.relative_error > _PUMPING_ERROR:
            cause = "too few photons" if self.gates.variances is None else "too much noise"
            return f"{cause}: the pumping time is uncertain by {self.relative_error:.0%}"
        return None if self._fits else "the contrast does not decay in one step"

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


#: The share of the contrast that may still be in the singlet when the first pi pulse comes.
MOST_SHELVED = 0.005
_USUAL_SINGLET_LIFETIME, _USUAL_WAIT = 200e-9, 1e-6


def fit_deshelving(gates: Gates, present: float) -> TimingFit:
    """The wait after which the singlet is empty. A pi pulse that comes sooner gives less contrast.

    Weak light shelves too little to be timed. The `present` wait then stays, if it is long enough
    for the singlet's usual lifetime.
    """
    contrast, errors = gates.contrast()
    if not gates.shows_contrast():
        return TimingFit(problem=NO_CONTRAST, trace=Trace(gates.deshelving, contrast, errors))

    def model(values: Array, waits: Array = gates.deshelving) -> Array:
        return values[0] * (1 - values[1] * np.exp(-waits / np.exp(values[2])))

    level = float(np.median(contrast))
    priors = [(level, 1.0), (0.0, 1.0), (np.log(_USUAL_SINGLET_LIFETIME), 0.4)]
    fit, fits = fit_gates(model, contrast, np.hypot(errors, 0.005 * level), priors)
    waits = np.linspace(0, gates.deshelving.max(), 200)
    trace = Trace(gates.deshelving, contrast, errors, np.array([waits, model(fit.values, waits)]))
    if not fits:
        return TimingFit(problem="the contrast does not settle with the wait", trace=trace)
    shelved, lifetime = fit.values[1], float(np.exp(fit.values[2]))
    if shelved < max(3 * fit.sigmas[1], 10 * MOST_SHELVED):
        reason = "too little shelving to time; this is enough for a singlet at room temperature"
        return TimingFit(value=max(present, _USUAL_WAIT), sigma=0.0, reason=reason, trace=trace)
    wait = lifetime * float(np.log(shelved / MOST_SHELVED))
    sigma = wait * float(fit.sigmas[2])
    reason = f"the singlet empties in {format_time(lifetime)}"
    return TimingFit(value=wait + sigma, sigma=sigma, reason=reason, trace=trace)
