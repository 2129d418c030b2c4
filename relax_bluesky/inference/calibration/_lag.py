"""The laser lag for a photon counter, from gates that close ever later."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from ...physics import Array
from ...quantities import format_time
from ._timing import DRIFT, EXCITED_LIFETIME, Gates, TimingFit, Trace, solve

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
        fit = solve(partial(model, closes=closes), photons[near], errors[near], priors)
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
