"""The deshelving wait, from how the contrast grows with it."""

import numpy as np

from ...physics import Array
from ...quantities import format_time
from ._timing import NO_CONTRAST, Gates, TimingFit, Trace, solve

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
    fit = solve(model, contrast, np.hypot(errors, 0.005 * level), priors)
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
