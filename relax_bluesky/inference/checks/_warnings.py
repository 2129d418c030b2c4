"""What to tell the user about a doubtful result: the warnings, and the error budget."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...core.caveats import Caveat
from ...core.display import Table
from ...physics import Array, Shape
from .._allowances import Allowed
from .._models import PARAMETERS, Model
from .._posterior import Posterior
from ..likelihood._counts import Contrast
from ._check import Findings
from ._systematics import Cause, Systematics, rounded

#: A contrast below this cannot give a result in a useful time.
_USELESS_CONTRAST = 0.02
#: The same for readings, whose contrast is no fraction: the signal over the noise of one readout.
#: It is what that contrast gives at the paper's 0.02 photons a readout.
_USELESS_SIGNAL = _USELESS_CONTRAST * 0.02**0.5
ALL_OPTICAL = Caveat(
    "all-optical",
    "all-optical: without a pi pulse, a background or a charge state that changes with the delay "
    "is not cancelled, and goes into T1, as does leaked light",
)
#: A parameter with a larger relative error is not determined.
_LOOSE = 0.5
#: An untested shape that moves T1 by less than this, and is in its error, is not worth a warning.
SMALL_DOUBT = 0.02
_REORDER = "play the shots in the order that compile_batch gives, and lengthen the laser pulse"
#: For each systematic effect: what was seen, and what to do.
_CAUSES = {
    "ionisation": (
        "the brightness falls with the delay, as if the NV ionised in the dark at {rate}",
        "if it does, set falling_brightness to ionisation to correct for it; if a background "
        "fades instead, the result is right, and you may set it to background",
    ),
    "fading": (
        "the differences between the signals fade with the delay, as if NVs ionised in the dark "
        "at {rate}",
        "without photon counts that cannot be told from relaxation between +1 and -1; measure "
        "with less light, and see whether the rates change",
    ),
    "optical": (
        "the brightness does not settle as a spin's does, as if the charge changed in the dark",
        "measure with a pi pulse, or with less light",
    ),
    "leak": (
        "the spin seems to be pumped in the dark at {rate}, as by laser light that leaks",
        "improve the modulator's extinction, for example with a second pass or a second modulator",
    ),
    "spin memory": ("each shot seems to remember the spin of the one before", _REORDER),
    "charge memory": ("each shot seems to remember the delays before it", _REORDER),
}
#: No spin makes an NV this much brighter or dimmer: only its charge can.
_LARGEST_CONTRAST = 0.4
_WHERE = {1: "on the 0 <-> +1 transition", -1: "on the 0 <-> -1 transition", 0: "between delays"}


def is_absent(contrast: Contrast) -> bool:
    """Whether enough was counted to be sure that there is no usable contrast, or no light."""
    # A few counts can dip that low by chance, so the error itself must be small too.
    highest = max(contrast.value, 0.0) + 2.5 * contrast.sigma
    useless = _USELESS_CONTRAST
    if contrast.brightness is None:
        useless = _USELESS_SIGNAL * contrast.sigma * contrast.readouts**0.5
    return (not contrast.seen and highest < useless) or _is_dark(contrast)


def _is_dark(contrast: Contrast) -> bool:
    brightness = contrast.brightness
    return brightness is not None and contrast.readouts > 1e6 and brightness < 1e-5


def _not_a_spin(contrast: Contrast) -> str | None:
    """What to say if an all-optical signal rises, or falls too far, for a spin's decay."""
    if contrast.brightness is None:  # neither its sign nor its size is known
        return None
    if -4 * contrast.sigma < contrast.value < _LARGEST_CONTRAST + 4 * contrast.sigma:
        return None
    return (
        f"the brightness {'falls' if contrast.value > 0 else 'rises'} by "
        f"{abs(100 * contrast.value):.1f} % with the delay, which the spin cannot do: the charge "
        "or a background changes in the dark, and this time is not T1; measure with a pi pulse"
    )


def about_contrast(contrasts: Mapping[int, Contrast]) -> Iterator[Caveat]:
    if any(map(_is_dark, contrasts.values())):
        yield Caveat(
            "no-contrast",
            "no contrast: almost no photons were counted; check the laser, focus and counter",
        )
        return
    for transition, contrast in contrasts.items():
        if not transition and (text := _not_a_spin(contrast)):
            yield Caveat("charge", text, contrast=contrast.value)
        if not contrast.seen:
            yield _unseen(transition, contrast)


def _unseen(transition: int, contrast: Contrast) -> Caveat:
    advice = "the microwave frequency, power and pi time" if transition else "the focus"
    if contrast.brightness is None:
        numbers = {"score": rounded(contrast.value / contrast.sigma)}
        size = f"{numbers['score']:.1f} times its error"
        advice += ", the laser and the detector"
    else:
        numbers = {"contrast": contrast.value, "sigma": contrast.sigma}
        size = f"{100 * contrast.value:.1f} +/- {100 * contrast.sigma:.1f} %"
    verdict = f": check {advice}" if is_absent(contrast) else " yet: the result means little"
    text = f"no contrast {_WHERE[transition]} ({size}){verdict}"
    return Caveat("no-contrast", text, transition=transition, **numbers)


def about_posterior(
    posterior: Posterior, model: Model, check: Findings, dead_time: float, modelled: float
) -> Iterator[Caveat]:
    names = np.array(model.parameters)
    widths = posterior.sigma / model.scales(posterior.mean)
    loose = names[np.maximum(np.sqrt(check.covariance.diagonal()), widths) > _LOOSE].tolist()
    if loose or not posterior.resolved:
        yield Caveat(
            "undetermined",
            f"these shots cannot determine {', '.join(loose or model.parameters)} in model "
            f"{model.name}: the prior shapes the result; it needs more data, or fewer parameters",
        )
    for name, side in posterior.at_edge():
        if side == "lower" and PARAMETERS[name].may_be_zero:
            text = f"{name} reaches the prior's lower edge: quote its interval as an upper limit"
            yield Caveat("upper-limit", text)
        elif widths[model.parameters.index(name)] <= _LOOSE:  # or else it reaches everywhere
            advice = "try another model" if PARAMETERS[name].bounds else "widen rate_bounds"
            text = f"the posterior of {name} lies against the prior's {side} edge: {advice}"
            yield Caveat("prior-edge", text)
    # Unless it is modelled, relaxation outside the delay shifts a rate by up to 0.7 x rate x time.
    # Beyond 10 % the NV's own photophysics comes in, which no model here has.
    fastest = float(model.rates(posterior.mean).max())
    neglected = fastest * (dead_time - modelled) > max(1.5 * widths.max(), 0.03)
    if not loose and (neglected or fastest * dead_time > 0.1):
        yield Caveat(
            "too-fast",
            "the rates are too fast for the pulse timing: the fastest, times the deshelving wait "
            f"and the pulses, is {fastest * dead_time:.0%}, which may bias the result",
            relaxed=fastest * dead_time,
        )


def about_shape(shape: Allowed, posterior: Posterior, optical: bool) -> Iterator[Caveat]:
    """What a fit of a free `shape` says. The `posterior` may have assumed one exponential."""
    doubt, is_allowed = float(shape.untested[0]), posterior.allowed is not None
    matters = doubt > (SMALL_DOUBT if is_allowed else posterior.sigma[0] / posterior.mean[0])
    if matters and not shape.is_tested and shape.own[0] < _LOOSE / 2:
        yield untested_shape(doubt, is_allowed, optical)
    found = Shape(shape.model.allowances)
    if optical and is_allowed and found.stretch > 1 + 3 * found.sigma_stretch(shape.covariance):
        # A spread of rates stretches a decay, and never does the reverse.
        seen, advice = _CAUSES["optical"]
        yield Caveat("charge", f"{seen}: {advice}")


def untested_shape(doubt: float, is_allowed: bool, optical: bool) -> Caveat:
    """The warning that the shape leaves this `doubt` about log T1. It may be in the error."""
    size = f"about {100 * doubt:.0f} %" if doubt < 0.5 else f"a factor of {np.exp(doubt):.1f}"
    fate = "The error includes that" if is_allowed else "The error assumes one exponential"
    return Caveat(
        "shape-untested",
        "these delays do not show the shape of the decay. If it is not one exponential, as in "
        f"most ensembles, T1 may be off by {size}. {fate}; measure at delays around T1"
        + (", and until the decay has ended" if optical else ""),
        doubt=rounded(doubt),
    )


def about_cause(
    cause: Cause, model: Model, posterior: Posterior, optical: bool, has_errors: bool
) -> Caveat:
    """The warning for the effect that explains the counts best."""
    for rival in model.rivals(posterior.mode):
        if rival.warning.code == cause.code:
            return rival.warning
    shifts = biases(cause.shifts, model, posterior)
    amounts = " and ".join(f"{name} {_off_by(shift)}" for name, shift in shifts.items())
    rate = abs(cause.size) * float(model.rates(posterior.mode).min())
    name = cause.name
    if cause.code == "charge":
        name = "optical" if optical else "fading" if has_errors else name
    seen, advice = _CAUSES[name]
    about = float(f"{rate:.2g}")
    text = f"{seen.format(rate=f'{about:g}/s')}, which makes {amounts}: {advice}"
    return Caveat(cause.code, text, shifts=shifts, **({"rate": rate} if "{rate}" in seen else {}))


def _off_by(bias: float) -> str:
    amount = f"about {abs(100 * bias):.0f} %" if -0.6 < bias < 2 else "far"
    return f"{amount} too {'high' if bias > 0 else 'low'}"


def about_check(
    check: Findings, left_out: Collection[int], named: list[Cause], rescaled: bool, has_errors: bool
) -> Iterator[Caveat]:
    # Under a systematic effect, batches at different delays disagree for that reason.
    explained = any(cause.name in _CAUSES for cause in named)
    if check.changed_at is not None and not explained:
        yield Caveat(
            "rates-changed",
            "the rates changed during the run, near batch {batch}: the result is "
            "an average; analyse the batches before and after it apart",
            batch=check.changed_at + 1,
        )
    if check.noise > 1 and not explained:
        values, known = ("readings", "their errors") if has_errors else ("counts", "shot noise")
        yield Caveat(
            "excess-noise",
            f"excess noise: the {values} scatter {check.noise**0.5:.2f} times as much as {known} "
            "and the model allow" + ("; the errors are widened to match" if rescaled else ""),
            factor=check.noise**0.5,
        )
    for number in sorted(left_out):
        fate = "was left out as a bad batch" if rescaled else "the ratio likelihood keeps it"
        yield Caveat("outlier", "batch {batch} is an outlier, and " + fate, batch=number + 1)


_BOUNDED = ("double-quantum", "charge", "light-leak")
_HEADINGS = {"double-quantum": "+1 <-> -1 rate", "light-leak": "leaked light"}


def relative_shifts(shifts: Array, model: Model, posterior: Posterior) -> dict[str, float]:
    """By parameter, as fractions of the result, for `shifts` in units of the scales."""
    fractions = shifts * model.scales(posterior.mode) / posterior.mean
    return dict(zip(model.parameters, map(rounded, fractions.tolist()), strict=True))


def biases(shifts: Array, model: Model, posterior: Posterior) -> dict[str, float]:
    """The same as fractions of the true value, for shifts that are in the result."""
    of_result = relative_shifts(shifts, model, posterior)
    return {name: rounded(shift / max(1 - shift, 0.1)) for name, shift in of_result.items()}


def error_budget(
    model: Model, posterior: Posterior, found: Systematics, uncorrected: Array | None
) -> tuple[dict[str, Any], ...]:
    """Each line has a `cause`, a `kind`, and `shifts` by parameter.

    The kind is "sigma", "measured" (still in the result), "bound" (at 95 %), or "corrected" (taken
    out of the result, whose mean was `uncorrected`).
    """
    scales = model.scales(posterior.mode)
    lines = [("statistical", "sigma", relative_shifts(posterior.sigma / scales, model, posterior))]
    if uncorrected is not None:
        removed = relative_shifts((uncorrected - posterior.mean) / scales, model, posterior)
        lines.append(("charge", "corrected", removed))
    # One cause's evidence would pass for another's, so only the best explanation is measured.
    best = next(iter(found.named or [c for c in found.causes if c.lead > 0]), None)
    if best:
        lines.append((best.code, "measured", biases(best.shifts, model, posterior)))
    for cause in sorted(found.causes, key=lambda cause: cause.code):
        if not found.named and cause is not best and cause.code in _BOUNDED:
            lines.append((cause.code, "bound", relative_shifts(cause.bounds, model, posterior)))
    return tuple({"cause": cause, "kind": kind, "shifts": shifts} for cause, kind, shifts in lines)


def budget_cells(line: Mapping[str, Any]) -> list[str]:
    """A line of the budget in words: its cause, and then its shift of each parameter."""
    heading = _HEADINGS.get(line["cause"], line["cause"])
    if line["kind"] == "corrected":
        heading += ", taken out"
    return [heading, *(_percent(shift, line["kind"]) for shift in line["shifts"].values())]


def _percent(shift: float, kind: str) -> str:
    """A small bound or error must not be rounded to zero."""
    if kind == "bound":
        return f"< {max(100 * shift, 0.1):.1f} %" if shift < 1 else "unknown"
    if kind == "sigma":
        return f"{100 * shift:.1g} %" if shift < 1e-3 else f"{100 * shift:.1f} %"
    return f"{100 * shift:+.1f} %"


def budget_table(budget: Sequence[Mapping[str, Any]]) -> Table:
    """The budget, which must not be empty, for a terminal or a notebook."""
    rows = [[f"  {heading}", *cells] for heading, *cells in map(budget_cells, budget)]
    return Table(["error budget", *budget[0]["shifts"]], rows, has_numbers=True)
