"""The paper's Fig. 5: how much sooner than the fixed sweep each strategy reaches a precision."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..physics import Array, Rates
from ..quantities import format_time, parse_positive
from ..settings import PAPER_DELAYS
from ._executor import Executor, run_all
from ._measurement import (
    PAPER,
    Quantity,
    Trial,
    in_groups,
    measure,
    one_case,
    paper_bounds,
    strategy_list,
    trial_count,
)
from ._report import Report, Row, number

LONG_SWEEP, SHORT_SWEEP = PAPER_DELAYS[1], 200e-6
GAMMA_MINUS = 1e3  # where the rates are unequal
_QUICK_RATES = (50.0, 1e3, 1e4, 1e5)
_FULL_RATES = (50.0, 100.0, 300.0, 1e3, 2e3, 3e3, 1e4, 3e4, 1e5)
_ADAPTIVE_DUTY, _SWEEP_DUTY = 0.802, 0.895
_ADAPTIVE_DELAYS = (1e-6, 1.0)
_WIDTH = 0.05


def speedup(
    *,
    gamma_plus: Quantity | None = None,
    gamma_minus: Quantity | None = None,
    strategies: str | Sequence[str] = ("nob", "optimal"),
    likelihood: str = "ratio",
    overhead: Quantity | None = None,
    shot_overhead: Quantity = 4e-6,
    trials: int | None = None,
    full: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
) -> Report:
    """The 20-delay sweep's lab time over each strategy's, for the same precision.

    Each trial runs to a combined width of 5 %, and every trial of the sweep is paired with every
    trial of the strategy. With both rates given there is that one case; otherwise equal and
    unequal rates from 0.05/ms to 100/ms. The quick size is 4 trials (10 of one case), and the
    full one 30.

    Strategy optimal has its defaults. The others, the sweep included, have the paper's settings
    with `likelihood`. The paper's duty cycles apply unless an `overhead` per batch is given.
    """
    given, names = one_case(gamma_plus, gamma_minus), strategy_list(strategies)
    if "nap" in names:
        raise InputError("nap is the sweep that the strategies are compared with: leave it out")
    count = trial_count(trials, 30 if full else 10 if given else 4)
    timing = {"shot_overhead": parse_positive(shot_overhead, "time", "shot_overhead", or_zero=True)}
    if overhead is not None:
        timing["overhead"] = parse_positive(overhead, "time", "overhead", or_zero=True)
    sweeps = {given: (LONG_SWEEP,)} if given else _cases(_FULL_RATES if full else _QUICK_RATES)
    arms: list[tuple[Rates, Any]] = [
        (rates, arm) for rates, longest in sweeps.items() for arm in (*names, *longest)
    ]
    tasks = [
        trial
        for rates, arm in arms
        for trial in _trial(rates, arm, likelihood, timing, seed).repeated(count)
    ]
    groups = in_groups(run_all(measure, tasks, executor, "trials"), count)
    costs, warnings = {}, []
    for (rates, arm), outcomes in zip(arms, groups, strict=True):
        duty = _ADAPTIVE_DUTY if isinstance(arm, str) else _SWEEP_DUTY
        costs[rates, arm] = _costs(outcomes, rates, duty if overhead is None else None)
        if missed := sum(not outcome["reached"] for outcome in outcomes):
            what = arm if isinstance(arm, str) else f"the sweep to {format_time(arm)}"
            warnings.append(
                f"at {rates.gamma_plus:g}/s and {rates.gamma_minus:g}/s, {missed} of {count} "
                f"trials of {what} never reached the precision, so there is no speed-up to quote"
            )
    rows = [
        {
            "gamma_plus": rates.gamma_plus,
            "gamma_minus": rates.gamma_minus,
            "delay_max": longest,
            "strategy": name,
            **_paired(costs[rates, longest], costs[rates, name]),
        }
        for rates, lengths in sweeps.items()
        for longest in lengths
        for name in names
    ]
    settings = {
        "gamma_plus": given and given.gamma_plus,
        "gamma_minus": given and given.gamma_minus,
        "strategies": names,
        "likelihood": likelihood,
        "overhead": None,
        **timing,
        "trials": count,
        "seed": seed,
    }
    return Report("speedup", settings, {"factors": rows}, ("factors",), tuple(warnings))


def _cases(grid: Sequence[float]) -> dict[Rates, tuple[float, ...]]:
    """Each pair of rates, with the longest delay of each sweep that it is measured by."""
    cases: dict[Rates, tuple[float, ...]] = {Rates(g, g): (LONG_SWEEP, SHORT_SWEEP) for g in grid}
    for rate in sorted({*grid, 3e3}):
        cases.setdefault(Rates(rate, GAMMA_MINUS), (LONG_SWEEP,))
    return cases


def _trial(
    rates: Rates, arm: str | float, likelihood: str, timing: dict[str, float], seed: int
) -> Trial:
    """A trial of the strategy with this name, or of the sweep with this longest delay."""
    agent: dict[str, Any] = {**PAPER, "likelihood": likelihood, "rate_bounds": paper_bounds(rates)}
    if arm == "optimal":
        agent = {"strategy": arm}
    elif isinstance(arm, str):
        agent |= {"strategy": arm, "delay_bounds": _ADAPTIVE_DELAYS}
    else:
        agent |= {"strategy": "nap", "delay_bounds": (PAPER_DELAYS[0], arm)}
    # The sweep learns nothing from being consulted, and running past the width changes no cost.
    pace = 0.5 if agent["strategy"] == "nap" else 0.1
    pooled = agent["strategy"] in ("optimal", "nap")
    return Trial(agent | timing, rates, width=_WIDTH, pace=pace, pooled=pooled, seed=seed)


def _costs(outcomes: list[Row], rates: Rates, duty: float | None) -> Array:
    """Each rate's relative variance times the lab time, indexed [trial, rate]."""
    times = [o["played"] / duty if duty else o["lab_time"] for o in outcomes]
    sigmas = np.array([[sigma for _, sigma in o["measured"].values()] for o in outcomes])
    sigmas[[not outcome["reached"] for outcome in outcomes]] = np.nan
    return (sigmas / [rates.gamma_plus, rates.gamma_minus]) ** 2 * np.array(times)[:, None]


def _paired(sweep: Array, adaptive: Array) -> Row:
    """The mean and standard deviation over all pairs: of both rates together, then of each."""
    row = {}
    for suffix, weights in (("", [1, 1]), ("_plus", [1, 0]), ("_minus", [0, 1])):
        factors = np.divide.outer(sweep @ weights, adaptive @ weights)
        row[f"speedup{suffix}"] = number(factors.mean())
        row[f"spread{suffix}"] = number(factors.std()) if factors.size > 1 else None
    return row
