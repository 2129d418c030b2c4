"""T1 from a curve, with its warnings; or the reason why the curve cannot give one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...core.caveats import Caveat
from ...core.errors import InputError
from ...core.quantities import format_measured, format_time
from ...formats import Curve, chosen_points, empty_points, point_numbers, stray_points
from ...inference import Estimate
from ...options import DecayOptions
from ...physics import Array
from .._solver import Points
from ._accounts import Account, accounts_of, as_one_exponential, averaged
from ._decay import ANY_SHAPE, SECOND_SPIN, STRETCHED, Decay
from ._traces import Traces, before_padding, binned, choose_reference, with_likely_errors
from ._verdict import (
    about_curve,
    about_first_point,
    about_noise,
    about_one_exponential,
    likeliest,
    why_no_t1,
)

_STRETCHES = (0.2, 2.5)
_WIDTH_95 = 2 * 1.959964  # in standard deviations


class Part(NamedTuple):
    """One of two decays: its time, and its share of the whole."""

    time: float
    sigma_time: float
    share: float
    sigma_share: float


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A T1 curve and its fit. `values` are the points that were fitted, by rising delay.

    `errors` are the file's, or those inferred from the scatter. `reference` is what was done with
    a second trace. `left_out` has the delays and values of the other points, by the reason, and
    `left_out_numbers` their numbers in the file. `two_times` is None unless it was asked for, and
    empty if the curve does not show two decays. `origin` says which columns were used.
    """

    estimate: Estimate
    delays: Array
    values: Array
    errors: Array
    label: str
    _fit: Account
    reference: str | None
    left_out: dict[str, Array]
    left_out_numbers: tuple[int, ...]
    two_times: tuple[Part, ...] | None
    origin: str

    def model(self, delays: Array) -> Array:
        """The fitted curve."""
        found = self._fit.decay.curve(self._fit.solution.values, np.ravel(delays))
        return found.reshape(np.shape(delays))

    def as_dict(self) -> dict[str, Any]:
        """What was fitted, as JSON would hold it."""
        parts = [part._asdict() for part in self.two_times or ()]
        return {
            "fitted": self.label,
            "points": len(self.delays),
            "reference": self.reference,
            "left_out": list(self.left_out_numbers),
        } | ({} if self.two_times is None else {"two_times": parts})


def fit_curve(curve: Curve, options: DecayOptions, *, stretch: bool | None = None) -> CurveFit:
    """Fit one trace, or the ratio or the difference of two.

    `t1` is the posterior's median, and `sigma_t1` is its 95 % interval's half-width over 1.96.
    Where the curve cannot give a T1, a warning says why and `sigma_t1` is at least `t1`.
    """
    chosen = chosen_points(curve, "time", options.drop, options.range)
    rows = np.flatnonzero(chosen)
    measured = before_padding(curve.x[rows], curve.traces[:, rows])
    rows, padding = rows[:measured], rows[measured:]
    rows = rows[np.argsort(curve.x[rows], kind="stable")]
    is_empty = empty_points(curve)[rows] & options.robust
    rows, empty = rows[~is_empty], rows[is_empty]
    source = curve.source + (", before the zeros that it ends in," if len(padding) else "")
    traces = _traces(curve, rows, source)
    reference = _reference(traces, options, bool(stretch))
    points = traces.points(reference, bool(stretch))
    if not points.known and reference in (None, "ignore"):
        points = with_likely_errors(points, options.robust)
    short, bins = binned(points)
    plain = Decay(short, options.robust, offset=1e-6 if reference == "subtract" else None)
    accounts = accounts_of(plain, STRETCHED if stretch else ANY_SHAPE)
    best, estimate, reasons = _judge(accounts, stretch, reference == "subtract")
    warnings = [*estimate.warnings, *about_noise(best, curve.errors is not None)]
    if len(padding):
        reasons.insert(0, _cut_short(len(padding), len(curve.x), None if reasons else estimate))
    if reasons:
        estimate = _undetermined(estimate, points)
        warnings = [Caveat("no-t1", f"T1 is not determined: {reason}") for reason in reasons]
    kept = ~best.left_out[bins]
    strays = np.concatenate([empty, rows[~kept]])
    left_out = {"stray": strays, "dropped": np.flatnonzero(~chosen), "padding": padding}
    warnings += [*stray_points(curve, strays, format_time), *curve.warnings]
    everything = np.array([curve.x, _traces(curve, slice(None), source).combined(reference)[0]])
    return CurveFit(
        replace(estimate, warnings=tuple(warnings)),
        points.x[kept],
        points.y[kept],
        points.errors[kept] * (1.0 if points.known else best.solution.noise.level),
        _label(curve, reference),
        best,
        reference,
        {why: everything[:, places] for why, places in left_out.items() if len(places)},
        tuple(sorted(point_numbers(curve)[np.concatenate([*left_out.values()])].tolist())),
        (() if reasons else _two_times(accounts)) if options.two_times else None,
        curve.origin,
    )


def _traces(curve: Curve, rows: np.ndarray | slice, source: str) -> Traces:
    errors = None if curve.errors is None else curve.errors[:, rows]
    return Traces(source, curve.x[rows], curve.traces[:, rows], errors)


def _reference(traces: Traces, options: DecayOptions, stretch: bool) -> str | None:
    if len(traces.values) == 1:
        if options.reference in ("divide", "subtract"):
            raise InputError(f"{traces.source} has one trace, and so no reference")
        return None
    if options.reference == "auto":
        return choose_reference(traces, stretch, options.robust)
    if options.reference == "divide" and traces.values[1].min() <= 0:
        delay = format_time(traces.delays[traces.values[1].argmin()])
        raise InputError(
            f"{traces.source}: cannot divide, as the reference at {delay} is not above 0"
        )
    return options.reference


def _cut_short(zeros: int, rows: int, without: Estimate | None) -> str:
    text = f"the record was cut short and ends in zeros ({zeros} of {rows} rows)"
    if without is None:
        return text
    alone = format_measured(*without.measured["t1"], "time")
    return f"{text}; without those rows it would give {alone}, and --drop leaves them out"


def _label(curve: Curve, reference: str | None) -> str:
    given = [*curve.names, "", ""]
    signal, second = given[0] or "signal", given[1] or "reference"
    sign = {"subtract": "-", "divide": "/"}.get(reference or "")
    return f"{signal} {sign} {second}" if sign else signal


def _judge(
    accounts: list[Account], stretch: bool | None, is_difference: bool
) -> tuple[Account, Estimate, list[str]]:
    """The account to show, the estimate, and any reason not to quote it."""
    bent = [each for each in accounts if each.is_bent]
    used = accounts if stretch is None else bent if stretch else as_one_exponential(accounts)
    best, (rows, correlation) = likeliest(used), averaged(used)
    estimate = _estimate(rows[: 1 + bool(stretch)], correlation)
    warnings: list[Caveat] = []
    if stretch is None:
        low, _, exponent, _, high = averaged(bent)[0][1].tolist()
        sigma = (high - low) / _WIDTH_95
        estimate = replace(estimate, shape_stretch=exponent, sigma_shape_stretch=sigma)
    elif not stretch:
        warnings += about_one_exponential(accounts, rows[0])
    elif not _STRETCHES[0] < rows[1, 0] < rows[1, 4] < _STRETCHES[1]:
        text = "the stretch exponent reaches the edge of its range, {:g} to {:g}"
        warnings.append(Caveat("prior-edge", text.format(*_STRETCHES)))
    warnings += about_first_point(used, best)
    warnings += about_curve(best, rows[0], is_difference)
    reason = why_no_t1(used, best, rows[0])
    return best, replace(estimate, warnings=tuple(warnings)), [reason] if reason else []


def _two_times(accounts: list[Account]) -> tuple[Part, ...]:
    """The two decays, unless the curve is clearly something else, or one exponential will do."""
    double = next((each for each in accounts if each.decay.second is SECOND_SPIN), None)
    single = max(each.score for each in accounts if not each.is_bent)
    if double is None or double.score < max(single, accounts[0].score - 8):
        return ()
    values, covariance = double.solution.values, double.solution.covariance
    errors = np.sqrt([covariance[0, 0], covariance[np.ix_([0, 3], [0, 3])].sum()])
    shares = expit([-values[2], values[2]])
    sigma_shares = np.full(2, shares.prod() * double.solution.sigmas[2])
    parts = np.column_stack([double.times, double.times * errors, shares, sigma_shares])
    return tuple(sorted(Part(*row) for row in parts.tolist()))


def _estimate(rows: Array, correlation: float) -> Estimate:
    """From the `rows` that `averaged` gives: one for T1, and perhaps one for the stretch."""
    sigmas = (rows[:, 4] - rows[:, 0]) / _WIDTH_95
    covariance = np.outer(sigmas, sigmas) * np.where(np.eye(len(sigmas)), 1.0, correlation)
    named = dict(zip(("t1", "stretch"), rows.tolist(), strict=False))
    return Estimate(
        model="single-rate",
        parameters=tuple(named),
        t1=named["t1"][2],
        sigma_t1=float(sigmas[0]),
        stretch=named["stretch"][2] if "stretch" in named else None,
        sigma_stretch=float(sigmas[1]) if "stretch" in named else None,
        covariance=tuple(map(tuple, covariance.tolist())),
        interval_68={name: (row[1], row[3]) for name, row in named.items()},
        interval_95={name: (row[0], row[4]) for name, row in named.items()},
    )


def _undetermined(estimate: Estimate, points: Points) -> Estimate:
    """The same centre, with intervals far wider than what the delays can resolve."""
    centres = np.array([value for value, _ in estimate.measured.values()])
    first, second, *_, last = np.unique(points.x)
    least, most = np.array([((second - first) / 10, 100 * last), _STRETCHES])[: len(centres)].T
    low, high = np.minimum(least, centres), np.maximum(most, 5.5 * centres)
    return _estimate(np.column_stack([low, low, centres, high, high]), 0.0)
