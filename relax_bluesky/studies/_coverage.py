"""Are the error bars honest? z-scores and interval coverage, with and without drift."""

from collections.abc import Iterator
from math import sqrt
from typing import Any

import numpy as np
from scipy.special import bdtr

from ..agent import Agent
from ..errors import InputError
from ..physics import Rates
from ..quantities import parse_whole
from ._executor import Executor, run_all
from ._measurement import Quantity, Trial, measure, one_case, trial_count
from ._report import Report, Row
from ._scores import scores, summarised

_SLOWEST, _FASTEST = 100.0, 5e4
#: A warning needs this many standard errors, or a chance this small.
_SIGMAS, _CHANCE = 3.5, 5e-4


def coverage(
    *,
    strategy: str = "optimal",
    model: str = "two-rate",
    likelihood: str = "counts",
    precision: Quantity = "10%",
    repetitions: int | None = None,
    max_batch_time: Quantity = 300.0,
    gamma_plus: Quantity | None = None,
    gamma_minus: Quantity | None = None,
    trials: int | None = None,
    full: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
) -> Report:
    """(estimate - truth) / sigma over many runs, and how often each interval holds the truth.

    Unless both rates are given, each trial draws its own, log-uniformly from 100/s to 5e4/s. Every
    trial is run twice: with a steady readout, and with heavy drift in all of it. The quick size is
    30 trials, and the full one 300. The other arguments are the agent's.
    """
    given, count = one_case(gamma_plus, gamma_minus), trial_count(trials, 300 if full else 30, 2)
    asked: dict[str, Any] = {
        "strategy": strategy,
        "model": model,
        "likelihood": likelihood,
        "precision": precision,
        "repetitions": repetitions,
        "max_batch_time": max_batch_time,
    }
    checked = Agent(**asked).settings
    agent = {name: checked[name] for name in asked}
    if checked["precision"] is None:
        raise InputError("coverage needs a precision at which to stop")
    if given and model == "single-rate" and given.gamma_plus != given.gamma_minus:
        raise InputError("model single-rate has a true T1 only if the two rates are equal")
    seed = parse_whole(seed, "seed", minimum=0)
    truths = [_drawn(model, given, seed, index) for index in range(count)]
    tasks = [
        Trial(agent | {"dead_time": 0.0}, rates, drift=drift, seed=seed, index=index)
        for drift in (False, True)
        for index, rates in enumerate(truths)
    ]
    outcomes = run_all(measure, tasks, executor, "trials")
    scored = [
        {"drift": trial.drift, "trial": trial.index, **row}
        for trial, outcome in zip(tasks, outcomes, strict=True)
        for row in scores(outcome, trial.rates)
    ]
    summary = [
        {"drift": drift, "parameter": name}
        | summarised([row for row in scored if (row["drift"], row["parameter"]) == (drift, name)])
        for drift in (False, True)
        for name in outcomes[0]["measured"]
    ]
    warnings = [text for row in summary for text in _doubts(row, count)]
    if missed := sum(not outcome["reached"] for outcome in outcomes):
        warnings.append(f"{missed} of {len(tasks)} runs ended before they reached the precision")
    settings = agent | {
        "gamma_plus": given and given.gamma_plus,
        "gamma_minus": given and given.gamma_minus,
        "trials": count,
        "seed": seed,
    }
    tables = {"summary": summary, "trials": scored}
    return Report("coverage", settings, tables, ("summary",), tuple(warnings))


def _drawn(model: str, given: Rates | None, seed: int, index: int) -> Rates:
    """A double-quantum rate, if the model has one, is 1 to 10 times the slower of the others."""
    rng = np.random.default_rng([seed, index])
    drawn = _SLOWEST * (_FASTEST / _SLOWEST) ** rng.random(2)
    plus, minus = (float(f"{rate:.4g}") for rate in drawn)
    if given:
        plus, minus = given.gamma_plus, given.gamma_minus
    if model == "three-rate":
        return Rates(plus, minus, float(f"{min(plus, minus) * 10 ** rng.random():.4g}"))
    return Rates(plus, plus if model == "single-rate" else minus)


def _doubts(row: Row, count: int) -> Iterator[str]:
    """What chance does not explain in this many trials."""
    where = f"{row['parameter']} {'with' if row['drift'] else 'without'} drift"
    if abs(row["mean_z"]) > _SIGMAS * max(row["spread"], 1.0) / sqrt(count):
        yield f"{where} is biased by {row['mean_z']:+.2f} of its error bar"
    if row["spread"] > 1 + _SIGMAS / sqrt(2 * (count - 1)):
        yield f"{where} scatters {row['spread']:.2f} times as widely as its error bar says"
    for level in (68, 95):
        if bdtr(round(row[f"in_{level}"] * count), count, level / 100) < _CHANCE:
            held = 100 * row[f"in_{level}"]
            yield f"the {level} % interval of {where} holds the truth in {held:.0f} % of runs"
