"""What to say of a T1 curve's fit: its warnings, or the reason why it gives no T1."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ...core.caveats import Caveat
from ...core.quantities import format_time
from ...physics import Array
from .._solver import Prior, chances, solve
from ._accounts import Account, averaged
from ._decay import CLOSE_CHARGE, FAST_CHARGE, Decay, first_guess, span_of

#: The evidence by which an account must lead before it is named.
_CLEAR = 2.0


def likeliest(accounts: list[Account]) -> Account:
    """The account to show. One that blames the data must be clearly better than the others."""

    def lead(account: Account) -> float:
        blames = [account.decay.unsettled > 0, account.has_charge, bool(account.decay.columns)]
        return account.score - _CLEAR * sum(blames)

    return max(accounts, key=lead)


def why_no_t1(accounts: list[Account], best: Account, t1s: Array) -> str | None:
    """`t1s` are the ends of T1's intervals, with its median in the middle."""
    points, (low, _, t1, _, high) = best.decay.points, t1s
    first, second, *_, last = np.unique(points.x)
    too_fast = f"the decay is over by the second point, at {format_time(second)}"
    for fault, columns in _faults(best):
        found = replace(best.decay, second=None, columns=columns).fit(first_guess(points)[1])
        if found.evidence - np.log(100 * len(points.x)) > best.score:
            return fault
    flat, flat_but_first = (_flat_evidence(best.decay, unsettled) for unsettled in (0, 1))
    is_vague = high - low > 1.96 * t1  # the error is over half of T1
    if max(flat, flat_but_first) > best.score - (2 * _CLEAR if is_vague else 0):
        is_first = flat_but_first > flat + _CLEAR
        return too_fast if is_first else "the curve shows no decay above its noise"
    close = [each.score for each in accounts if each.decay.second is CLOSE_CHARGE]
    may_cancel = max(close, default=-np.inf) > best.score - _CLEAR
    if best.has_charge and (is_vague or may_cancel):
        times = " and ".join(map(format_time, np.sort(best.times)))
        return f"spin and charge cannot be told apart (the curve has times near {times})"
    if high > 3 * (last - first) and t1 > (last - first) / 2:
        return f"the record ends at {format_time(last)}, before the curve levels off"
    if t1 < (second - first) / 2:
        return too_fast
    return "the curve allows too wide a range of times" if is_vague else None


def _flat_evidence(decay: Decay, unsettled: int) -> float:
    y, ones = decay.points.y, np.ones((len(decay.points.x), 1))
    level = [Prior(float(np.median(y)), span_of(decay.points))]
    return solve(decay.points, ones.dot, level, robust=decay.robust, unsettled=unsettled).evidence


def _faults(best: Account) -> Iterator[tuple[str, tuple[Array, ...]]]:
    """A jump or a wave that the fit misses, if it is a large part of the curve."""
    points, kept = best.decay.points, ~best.left_out
    delays, misses = points.x[kept], (best.solution.residuals * points.errors)[kept]
    if len(np.unique(delays)) < 10:
        return
    large = 0.12 * np.ptp(best.decay.curve(best.solution.values, delays))
    jumps = np.abs(np.diff(misses[2:-1]))
    if jumps.max() > large:
        delay = delays[3 + jumps.argmax()]
        text = f"the curve jumps at {format_time(delay)}, which relaxation cannot do"
        yield text, (1.0 * (points.x >= delay),)
    periods = np.ptp(delays) / np.arange(2, min(len(delays) / 2, 50), 0.1)
    waves = 2 * np.abs(np.exp(2j * np.pi * delays / periods[:, None]) @ misses) / len(delays)
    if waves.max() > large:
        phases = 2 * np.pi * points.x / periods[waves.argmax()]
        text = f"the curve oscillates with a period near {format_time(periods[waves.argmax()])}"
        yield text, (np.cos(phases), np.sin(phases))


def about_curve(best: Account, t1s: Array, is_difference: bool) -> Iterator[Caveat]:
    """What was found besides the spin's decay."""
    decay, last = best.decay, best.decay.points.x[-1]
    if best.has_charge or decay.columns:
        time = float(best.times[1] if best.has_charge else 10 * last)
        lasts = format_time(time) if time < last else "longer than the record"
        what = "a slow charge recovery" if best.has_charge and decay.sign > 0 else "a drift"
        text = f"the curve does not level off: {what} ({lasts}) was fitted under the spin decay"
        if decay.second is FAST_CHARGE:
            text = f"a charge recovery ({lasts}) was fitted to the rise, and T1 to the fall"
        yield Caveat("charge-recovery", text, time=time)
    if is_difference:
        yield from _about_difference(best, t1s)
    elif decay.sign < 0:
        text = (
            "the curve rises. That is T1 after a pi pulse, or in an inverted signal; but in an "
            "all-optical curve it is charge recovery, and then T1 is not determined"
        )
        yield Caveat("rising", text)
    if t1s[2] > last:
        text = "the record is shorter than T1, so the result leans on the model's shape"
        yield Caveat("short-record", text)


def about_first_point(accounts: list[Account], shown: Account) -> Iterator[Caveat]:
    """If the first point is kept, whether it may well be wrong, and T1 depends on that."""
    doubts = np.array([each.decay.unsettled > 0 for each in accounts])
    chance = float(chances([each.score for each in accounts])[doubts].sum())
    if shown.decay.unsettled or chance < 0.5:
        return
    without = averaged([each for each in accounts if each.decay.unsettled])[0][0, 2]
    (log_t1, _), covariance = shown.findings()
    if abs(np.log(without) - log_t1) > 3 * np.sqrt(covariance[0, 0]):
        text = (
            "the first point is probably too high, as on many rigs, but too few points follow it "
            f"to be sure. T1 is {format_time(np.exp(log_t1))} with it, and {format_time(without)} "
            "without; the error allows for both. Measure more short delays"
        )
        yield Caveat("first-point", text, chance=chance)


def about_one_exponential(accounts: list[Account], t1s: Array) -> Iterator[Caveat]:
    """Whether one exponential, which gave `t1s`, is further off than the error of any shape."""
    (free, (_, _, exponent, _, _)), _ = averaged(accounts)
    single = max(each.score for each in accounts if not each.is_bent)
    off = np.hypot(t1s[2] - free[2], (t1s[3] - t1s[1]) / 2)
    if single < accounts[0].score - 2 * _CLEAR and off > (free[3] - free[1]) / 2:
        text = (
            f"the decay is not one exponential (its stretch exponent is near {exponent:.2g}), so "
            "this T1 depends on the delays: leave stretch open with --any-shape"
        )
        yield Caveat("not-exponential", text)


def _about_difference(best: Account, t1s: Array) -> Iterator[Caveat]:
    """Whether what is left of two traces' difference is enough to move T1 by its error."""
    values, last = best.solution.values, best.decay.points.x[-1:]
    left = abs(best.decay.curve(values, 1e3 * last)[0])
    if left > max(3 * best.solution.sigmas[-1], np.exp(values[1]) * np.log(t1s[3] / t1s[2])):
        text = (
            "the difference of the two traces does not decay to zero, so an offset was fitted; "
            "if the second is only a reference, give --reference divide"
        )
        yield Caveat("misfit", text)


def about_noise(best: Account, has_errors: bool) -> Iterator[Caveat]:
    """How the points scatter, and whether the file's errors say so."""
    points, solution = best.decay.points, best.solution
    chi2 = float(np.sum(solution.residuals[~solution.strays] ** 2))
    freedom = max(solution.freedom - solution.strays.sum(), 1.0)
    ratio, chance = float(np.sqrt(chi2 / freedom)), chdtrc(freedom, chi2)
    if points.known and chance < 0.002:
        text = (
            f"the points scatter {ratio:.2g} times more than their errors allow; "
            "the result's errors follow the scatter"
        )
        yield Caveat("excess-noise", text, factor=ratio)
    if has_errors and ratio < 0.3 and chance > 1 - 1e-5:
        text = (
            "the points scatter far less than their errors imply, so the result's errors may "
            "be too large; are they standard errors of the mean?"
        )
        yield Caveat("low-noise", text, factor=ratio)
    wander = np.std(solution.wander * points.errors) / span_of(points)
    if solution.noise.wander > 5 and solution.noise.length > 5 and wander > 0.01:
        text = "the points wander about the fit, so the signal drifts or the fit misses a shape"
        yield Caveat("misfit", f"{text}; the errors allow for that")
