"""The laser lag for a photodiode: where a short gate, moved in time, sees half of the light.

That holds whether the detector averages over its gate or takes one sample in its middle, and
whatever shape its amplifier gives the edge.
"""

from functools import partial

import numpy as np

from ...physics import Array
from ...quantities import format_time
from ._timing import EXCITED_LIFETIME, TimingFit, Trace

_LABELS = ("gate's middle, from the laser's line", "share of the full light")
#: The lag may be uncertain by this time, or by this share of the time that the light takes to rise.
_LAG_ERROR, _SHARE_OF_RISE = 30e-9, 0.2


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
    if sigma > max(_LAG_ERROR, _SHARE_OF_RISE * rise):
        problem = "the light does not switch on in one clear step: the lag is uncertain by "
        return verdict(problem=problem + format_time(sigma))
    sigma = float(np.hypot(sigma, gate / 2))
    reason = "the signal has then risen to half"
    return verdict(value=(early + late) / 2, sigma=sigma, reason=reason)
