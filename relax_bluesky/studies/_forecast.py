"""How long will it take? Lab time to a precision, for a lab's own NV centre and timing."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ..agent import Agent
from ..errors import InputError
from ..physics import Rates, Readout
from ..quantities import parse_positive
from ._executor import Executor, run_all
from ._measurement import (
    Quantity,
    Trial,
    in_groups,
    measure,
    one_case,
    strategy_list,
    trial_count,
)
from ._report import Report, Row, number
from ._scores import truth_of

if TYPE_CHECKING:
    from ..devices import Rig

_STRATEGIES = ("optimal", "nob", "obe", "nap")
_PAPER = Readout()
#: The simulated spin does not relax outside its delay, so the agent must not correct for that.
_CORRECTIONS = ("deshelving", "delay_offset")


def forecast(
    *,
    gamma_plus: Quantity | None = None,
    gamma_minus: Quantity | None = None,
    gamma_dq: Quantity = 0.0,
    t1: Quantity | None = None,
    precision: Quantity = "5%",
    f0: float = _PAPER.f0,
    contrast: Quantity = _PAPER.contrast,
    alpha: Quantity = _PAPER.alpha,
    eta: Quantity = _PAPER.eta_plus,
    background: float = 0.0,
    rig: "Rig | None" = None,
    overhead: Quantity | None = None,
    shot_overhead: Quantity | None = None,
    max_batch_time: Quantity | None = None,
    microwaves: str | None = None,
    model: str | None = None,
    target: str | None = None,
    strategies: str | Sequence[str] | None = None,
    trials: int | None = None,
    full: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
) -> Report:
    """The lab time that each strategy takes, from a cold start, to reach `precision`.

    Guess both rates (by default 3/ms and 1/ms), or `t1`. `f0`, `contrast`, `alpha`, `eta` and
    `background` are those of `Readout`. A `rig` gives its timing and microwaves, and is not
    connected to. The other settings are the agent's; `model` follows from the guess.

    By default every strategy that can make the measurement is tried. The quick size is 7 trials
    of each, and the full one 40.
    """
    rates = _guessed(gamma_plus, gamma_minus, gamma_dq, t1)
    readout = _readout(f0, contrast, alpha, eta, background)
    asked: dict[str, Any] = {
        "precision": parse_positive(precision, "fraction", "precision"),
        "overhead": overhead,
        "shot_overhead": shot_overhead,
        "max_batch_time": max_batch_time,
        "microwaves": microwaves,
        "model": model,
        "target": target,
    }
    dictated = (
        {k: v for k, v in rig.agent_settings().items() if k not in _CORRECTIONS} if rig else {}
    )
    asked = dictated | {name: value for name, value in asked.items() if value is not None}
    single = t1 is not None or asked.get("microwaves") == "none"
    suited = "three-rate" if rates.gamma_dq else "single-rate" if single else "two-rate"
    asked.setdefault("model", suited)
    checked = Agent(**asked).settings
    agent = {name: checked[name] for name in asked}
    count = trial_count(trials, 40 if full else 7)
    cases, warnings = {}, []
    # The others' shots cannot tell three rates apart.
    usual = ("optimal",) if agent["model"] == "three-rate" else _STRATEGIES
    for name in usual if strategies is None else strategy_list(strategies):
        trial = Trial(agent | {"strategy": name}, rates, readout, pace=0.1, pooled=True, seed=seed)
        try:
            cases[name] = trial.repeated(count)
        except InputError as error:
            if strategies is not None:
                raise
            warnings.append(f"{name} is left out: {error}")
    tasks = [trial for repeated in cases.values() for trial in repeated]
    groups = in_groups(run_all(measure, tasks, executor, "trials"), count)
    times, course = [], []
    for name, outcomes in zip(cases, groups, strict=True):
        times.append({"strategy": name, **_times(outcomes, agent["precision"])})
        course += [{"strategy": name, **row} for row in _course(outcomes)]
        warnings += [f"{name}: {text}" for text in _doubts(outcomes, rates)]
    settings = {
        **asdict(rates),
        **asdict(readout),
        **{name: checked[name] for name in ("overhead", "shot_overhead", "max_batch_time")},
        **agent,
        "trials": count,
        "seed": seed,
    }
    tables = {"times": times, "course": course}
    return Report("forecast", settings, tables, ("times",), tuple(warnings))


def _guessed(plus: Quantity | None, minus: Quantity | None, dq: Any, t1: Quantity | None) -> Rates:
    given = one_case(plus, minus)
    if t1 is None:
        return Rates(given.gamma_plus, given.gamma_minus, dq) if given else Rates(3e3, 1e3, dq)
    if given:
        raise InputError("give t1 or the two rates, not both")
    rate = 1 / (3 * parse_positive(t1, "time", "t1"))
    return Rates(rate, rate, dq)


def _readout(f0: float, contrast: Any, alpha: Any, eta: Any, background: float) -> Readout:
    for name, value in (("f0", f0), ("background", background)):
        if not isinstance(value, int | float) or not 0 <= value <= 1e9:
            raise InputError(f"{name} must be 0 to 1e9 photons per readout, not {value!r}")
    readout = Readout(float(f0), contrast, alpha, eta, eta, float(background))
    if not (readout.f0 and readout.contrast and readout.alpha > 1 / 3 and readout.eta_plus < 1):
        raise InputError(
            "there would be no signal: f0 and contrast must be above 0, alpha above 1/3 and eta "
            "below 1"
        )
    return readout


def _arrival(outcome: Row, precision: float) -> tuple[float, float]:
    """The lab time and the batches at which a run would have stopped.

    A last step of many batches may have gone past the goal, and is cut back as 1 / sqrt(time).
    """
    if not outcome["reached"]:
        return np.inf, np.inf
    (before, _, earlier), (time, width, batches) = [(0.0, 0.0, 0), *outcome["course"]][-2:]
    each = (time - before) / (batches - earlier)
    spare = min(int(time * (1 - (width / precision) ** 2) / each), batches - earlier - 1)
    return time - spare * each, batches - spare


def _times(outcomes: list[Row], precision: float) -> Row:
    times, batches = np.array([_arrival(outcome, precision) for outcome in outcomes]).T
    low, median, high = np.quantile(times, [0.1, 0.5, 0.9], method="nearest")
    typical = np.quantile(batches, 0.5, method="nearest")
    return {
        "lab_time": number(median),
        "lab_time_10": number(low),
        "lab_time_90": number(high),
        "batches": int(typical) if np.isfinite(typical) else None,
    }


def _course(outcomes: list[Row]) -> list[Row]:
    """The width against lab time, of the trial that took the median time."""
    middle = sorted(outcomes, key=lambda outcome: outcome["lab_time"])[len(outcomes) // 2]
    return [{"lab_time": time, "width": width} for time, width, _ in middle["course"]]


def _doubts(outcomes: list[Row], rates: Rates) -> Iterator[str]:
    count = len(outcomes)
    if missed := sum(not outcome["reached"] for outcome in outcomes):
        yield f"{missed} of {count} trials gave up, or had not reached the precision in 100 years"
    kinds: dict[str, list[str]] = {}  # the same warning, but for its numbers
    for text in (text for outcome in outcomes for text in outcome["warnings"]):
        kinds.setdefault(re.sub(r"[\d.]+", "", text), []).append(text)
    for texts in kinds.values():
        if 2 * len(texts) >= count:
            yield f"{len(texts)} of {count} trials warned: {texts[0]}"
    reached = [outcome["measured"] for outcome in outcomes if outcome["reached"]]
    for name in reached[0] if reached else ():
        truth = truth_of(rates, name)
        if truth and (name != "t1" or rates.gamma_plus == rates.gamma_minus):
            z = np.median([(measured[name][0] - truth) / measured[name][1] for measured in reached])
            if abs(z) > 1 + 4 / np.sqrt(len(reached)):
                yield f"{name} came out {abs(z):.1f} error bars too {'high' if z > 0 else 'low'}"
