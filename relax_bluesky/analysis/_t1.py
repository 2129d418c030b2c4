"""T1 from a curve that was measured elsewhere, or the reason why the curve cannot give one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..caveats import Caveat
from ..errors import InputError
from ..inference import Estimate
from ..quantities import format_measured, format_time
from ._curve import Curve
from ._exponential import STRETCH_BOUNDS, Array, Exponential
from ._misfit import ALARM, best_rival, chance, correlation

_QUANTILES = special.ndtr(np.array([-1.959964, -1.0, 0.0, 1.0, 1.959964]))


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A T1 curve and its fit. `values` are the trace, or the difference of two, by rising delay.

    `errors` are the file's, or those inferred from the scatter.
    """

    estimate: Estimate
    delays: Array
    values: Array
    errors: Array
    label: str
    _fit: Exponential

    def model(self, delays: Array) -> Array:
        """The fitted curve."""
        return self._fit.curve(np.asarray(delays, dtype=float))


def fit_curve(curve: Curve, *, stretch: bool = False) -> CurveFit:
    """Fit one trace with an offset, or the difference of two traces without one.

    `t1` is the posterior's median, and `sigma_t1` is its 95 % interval's half-width over 1.96.
    Where the curve cannot give a T1, a warning says why and `sigma_t1` is at least `t1`.
    """
    kept = _before_padding(curve)
    errors_known = curve.errors is not None
    fit = _prepare(curve, kept, stretch)
    if not errors_known and len(curve.traces) == 1:
        fit = _weigh_by_signal(fit)
    estimate, reasons = _judge(fit, errors_known)
    if kept < len(curve.x):
        alone = format_measured(*estimate.measured["t1"], "time")
        reasons.insert(
            0,
            f"the record was cut short and ends in zeros ({len(curve.x) - kept} of {len(curve.x)} "
            "rows)" + ("" if reasons else f"; without those rows it would give {alone}"),
        )
    if reasons:
        estimate = _undetermined(estimate, fit, reasons)
    scale = 1.0 if errors_known else np.sqrt(fit.chi2 / fit.freedom)
    return CurveFit(
        replace(estimate, warnings=(*estimate.warnings, *curve.warnings)),
        fit.delays,
        fit.values,
        fit.errors * scale,
        " - ".join(name or "signal" for name in curve.names) or "signal",
        fit,
    )


def _before_padding(curve: Curve) -> int:
    """How many rows come before the zeros that fill the place of points never measured."""
    count = kept = len(curve.x)
    for trace in curve.traces:
        end = len(np.trim_zeros(trace, "b"))
        if end in (0, count) or (end == count - 1 and curve.x[-1] > 0 and trace[:end].min() <= 0):
            continue
        # Small counts, and values that are rounded or normalised, can reach zero by themselves.
        steps = np.abs(np.diff(trace[:end]))
        resolution = np.diff(np.unique(np.append(trace[:end], 0.0))).min()
        natural = 3 * (steps[-5:].max(initial=0.0) if end == count - 1 else resolution)
        if abs(trace[end - 1]) > 1.001 * natural or not curve.x[end:].any():
            kept = min(kept, end)
    return kept


def _prepare(curve: Curve, kept: int, stretch: bool) -> Exponential:
    order = np.argsort(curve.x[:kept], kind="stable")
    delays, traces = curve.x[order], curve.traces[:, order]
    single = len(traces) == 1
    needed = 4 + single + stretch
    if len(delays) < needed or len(np.unique(delays)) < needed - 1:
        padded = " before it is padded with zeros" if kept < len(curve.x) else ""
        raise InputError(
            f"{curve.source} has too few points{padded}: {len(np.unique(delays))} different "
            f"delays, and this fit needs {needed}"
        )
    errors = np.ones(kept) if curve.errors is None else np.hypot.reduce(curve.errors[:, order])
    if not (errors > 1e-9 * errors.max()).all():
        raise InputError(
            f"{curve.source}: the error at {format_time(delays[errors.argmin()])} is zero; "
            "correct it, or skip the errors with --columns"
        )
    values = traces[0] if single else traces[0] - traces[1]
    sizes = np.abs(np.concatenate([values, errors, np.diff(delays), delays]))
    if sizes.max() > 1e30 or errors.min() < 1e-30 or np.diff(np.unique(delays)).min() < 1e-30:
        raise InputError(f"{curve.source} holds numbers beyond 1e30, or steps below 1e-30")
    return Exponential(delays, values, errors, np.ones((int(single), kept)), stretch)


def _weigh_by_signal(fit: Exponential) -> Exponential:
    """Let the noise grow with the signal, as photon counts' does, if the residuals favour that."""
    level = fit.curve(fit.delays)
    if fit.values.min() < 0 or level.max() <= 2 * level.min() or level.max() <= 0:
        return fit
    # A rough level is good enough for weights, but it must not be near zero by accident.
    counted = np.array_equal(fit.values, fit.values.round())
    floor = max(np.sort(fit.values)[:5].mean(), 1e-4 * level.max(), 1.0 * counted)
    level = np.maximum(level, floor)
    fits = [fit, *(replace(fit, errors=(level / level.max()) ** power) for power in (0.5, 1.0))]
    costs = [len(level) / 2 * np.log(each.chi2) + np.log(each.errors).sum() for each in fits]
    return fits[int(np.argmin(np.add(costs, [2, 0, 2] if counted else [0, 2, 2])))]


def _judge(fit: Exponential, errors_known: bool) -> tuple[Estimate, list[str]]:
    """The estimate, widened for any misfit, and the reasons not to quote it at all."""
    warnings = []
    variance = None
    if errors_known:
        ratio = np.sqrt(fit.chi2 / fit.freedom)
        excess = special.chdtrc(fit.freedom, fit.chi2)
        variance = 1.0 if excess > 0.01 else None
        if excess < ALARM:
            text = (
                f"the points scatter {ratio:.2g} times more than their errors allow; "
                "the result's errors follow the scatter"
            )
            warnings.append(Caveat("excess-noise", text, factor=float(ratio)))
        elif ratio < 0.3 and excess > 1 - 1e-5:
            text = (
                "the points scatter far less than their errors imply, so the result's errors may "
                "be too large; are they standard errors of the mean?"
            )
            warnings.append(Caveat("low-noise", text, factor=float(ratio)))
    quantiles, correlated = _summarise(fit, variance)
    reasons = _unresolved(fit, quantiles[0], errors_known)
    if rival := best_rival(fit, errors_known):
        if rival.fatal:
            reasons = [rival.warning]
        else:
            text = f"{rival.warning}; the errors are widened to allow for it"
            warnings.append(Caveat("misfit", text))
            other = _summarise(rival.fit, None)[0][: len(quantiles)]
            quantiles = _widen(quantiles, other)
    elif neighbours := correlation(fit):
        text = "the residuals are not noise: the curve has a shape that the fit misses"
        warnings.append(Caveat("misfit", text))
        growth = np.sqrt((1 + neighbours) / max(1 - neighbours, 2 / len(fit.delays)))
        quantiles = quantiles[:, 2:3] + growth * (quantiles - quantiles[:, 2:3])
    if not reasons and np.exp(quantiles[0, 2]) > fit.delays[-1]:
        text = "the record is shorter than T1, so the result leans on the model's shape"
        warnings.append(Caveat("short-record", text))
    if fit.stretched and np.abs(quantiles[1, [0, 4]] - np.log(STRETCH_BOUNDS)).min() < 0.05:
        text = "the stretch exponent reaches the edge of its range, 0.2 to 3"
        warnings.append(Caveat("prior-edge", text))
    return _estimate(quantiles, correlated, warnings), reasons


def _summarise(fit: Exponential, variance: float | None) -> tuple[Array, float]:
    """Each parameter's logarithm at `_QUANTILES`, and the two parameters' correlation."""
    axes, mass = fit.posterior(variance)
    marginals = [mass.sum(axis=1), mass.sum(axis=0)] if fit.stretched else [mass]
    pairs = list(zip(axes, marginals, strict=True))
    quantiles = np.array([np.interp(_QUANTILES, np.cumsum(p) - p / 2, axis) for axis, p in pairs])
    if not fit.stretched:
        return quantiles, 0.0
    first, second = (axis - p @ axis for axis, p in pairs)
    spread = np.sqrt((marginals[0] @ first**2) * (marginals[1] @ second**2))
    return quantiles, float(first @ mass @ second / (spread + 1e-300))


def _unresolved(fit: Exponential, log_t1: Array, errors_known: bool) -> list[str]:
    low, _, t1, _, high = np.exp(log_t1)
    first, second, *_, last = np.unique(fit.delays)
    # The search over t1 finds patterns in noise about as well as one more amplitude would.
    if chance(fit.chi2_without_decay - fit.chi2, 2 + fit.stretched, fit, errors_known) > ALARM / 2:
        return ["the curve shows no decay above its noise"]
    if high > 3 * (last - first) and t1 > (last - first) / 2:
        return [f"the record ends at {format_time(last)}, before the curve levels off"]
    if t1 < (second - first) / 2 or low < (second - first) / 4:
        return [f"the decay is over by the second point, at {format_time(second)}"]
    return ["the decay is too faint for its noise"] if high > 10 * low else []


def _widen(quantiles: Array, other: Array) -> Array:
    """Quantiles about the same median whose 68 % interval also holds the `other` one."""
    median = quantiles[:, 2:3]
    reach = np.abs(np.hstack([quantiles, other])[:, [1, 3, 6, 8]] - median).max(axis=1)
    return median + np.outer(np.minimum(reach, 2.0), special.ndtri(_QUANTILES))


def _estimate(log_quantiles: Array, correlated: float, warnings: list[Caveat]) -> Estimate:
    quantiles = np.exp(log_quantiles)
    sigmas = (quantiles[:, 4] - quantiles[:, 0]) / 2 / 1.959964
    covariance = np.outer(sigmas, sigmas) * np.where(np.eye(len(sigmas)), 1.0, correlated)
    rows = dict(zip(("t1", "stretch"), quantiles.tolist(), strict=False))
    return Estimate(
        model="single-rate",
        parameters=tuple(rows),
        t1=rows["t1"][2],
        sigma_t1=float(sigmas[0]),
        stretch=rows["stretch"][2] if "stretch" in rows else None,
        sigma_stretch=float(sigmas[1]) if "stretch" in rows else None,
        covariance=tuple(map(tuple, covariance.tolist())),
        interval_68={name: (row[1], row[3]) for name, row in rows.items()},
        interval_95={name: (row[0], row[4]) for name, row in rows.items()},
        warnings=tuple(warnings),
    )


def _undetermined(estimate: Estimate, fit: Exponential, reasons: list[str]) -> Estimate:
    """The same centre, with intervals that span all that was searched."""
    centres = np.log([value for value, _ in estimate.measured.values()])
    low, high = np.minimum(fit.bounds[0], centres), np.maximum(fit.bounds[1], centres + 1.7)
    quantiles = np.column_stack([low, low, centres, high, high])
    first = [Caveat("no-t1", f"T1 is not determined: {reason}") for reason in reasons]
    return _estimate(quantiles, 0.0, first)
