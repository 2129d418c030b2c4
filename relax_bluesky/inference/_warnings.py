"""What to tell the user about a doubtful result."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ._check import Findings
from ._counts import Contrast
from ._models import Model
from ._posterior import Posterior

#: A contrast below this cannot give a result in a useful time.
_USELESS_CONTRAST = 0.02
ALL_OPTICAL = (
    "all-optical: without a pi pulse, a background or a charge state that changes with the delay "
    "is not cancelled, and goes into T1"
)
_WHERE = {1: "on the 0 <-> +1 transition", -1: "on the 0 <-> -1 transition", 0: "between delays"}


def is_absent(contrast: Contrast) -> bool:
    """Whether enough was counted to be sure that there is no usable contrast, or no light."""
    # A few counts can dip that low by chance, so the error itself must be small too.
    highest = max(contrast.value, 0.0) + 2.5 * contrast.sigma
    return (not contrast.seen and highest < _USELESS_CONTRAST) or _is_dark(contrast)


def _is_dark(contrast: Contrast) -> bool:
    return contrast.readouts > 1e6 and contrast.brightness < 1e-5


def about_contrast(contrasts: Mapping[int, Contrast]) -> Iterator[str]:
    if any(map(_is_dark, contrasts.values())):
        yield "no contrast: almost no photons were counted; check the laser, focus and counter"
        return
    for transition, contrast in contrasts.items():
        if not contrast.seen:
            advice = "the microwave frequency, power and pi time" if transition else "the focus"
            yield (
                f"no contrast {_WHERE[transition]} "
                f"({100 * contrast.value:.1f} +/- {100 * contrast.sigma:.1f} %)"
                + (f": check {advice}" if is_absent(contrast) else " yet: the result means little")
            )


def about_posterior(
    posterior: Posterior, model: Model, check: Findings, dead_time: float, modelled: float
) -> Iterator[str]:
    names = np.array(model.parameters)
    widths = posterior.sigma / model.scales(posterior.mean)
    loose = names[np.maximum(np.sqrt(check.covariance.diagonal()), widths) > 0.5].tolist()
    if loose or not posterior.resolved:
        yield (
            f"these shots cannot determine {', '.join(loose or model.parameters)} in model "
            f"{model.name}: the prior shapes the result"
        )
    for name, side in posterior.at_edge():
        if (name, side) == ("gamma_dq", "lower"):
            yield "gamma_dq reaches the prior's lower edge: quote its interval as an upper limit"
        else:
            yield f"the posterior of {name} lies against the prior's {side} edge: widen rate_bounds"
    # Unless it is modelled, relaxation outside the delay shifts a rate by up to 0.7 x rate x time.
    # Beyond 10 % the NV's own photophysics comes in, which no model here has.
    fastest = model.rates(posterior.mean).max()
    neglected = fastest * (dead_time - modelled) > max(1.5 * widths.max(), 0.03)
    if not loose and (neglected or fastest * dead_time > 0.1):
        yield (
            "the rates are too fast for the pulse timing: the fastest, times the deshelving wait "
            f"and the pulses, is {fastest * dead_time:.0%}, which may bias the result"
        )


def about_check(check: Findings, left_out: Collection[int], rescaled: bool) -> Iterator[str]:
    if check.rival_warning:
        yield check.rival_warning
    if check.changed_at is not None:
        yield (
            f"the rates changed during the run, near batch {check.changed_at + 1}: the result is "
            "an average; analyse the batches before and after it apart"
        )
    if check.noise > 1:
        yield (
            f"excess noise: the counts scatter {check.noise**0.5:.2f} times as much as shot noise "
            "and the model allow" + ("; the errors are widened to match" if rescaled else "")
        )
    for number in sorted(left_out):
        yield f"batch {number + 1} is an outlier, and " + (
            "was left out as a bad batch" if rescaled else "the ratio likelihood keeps it"
        )
