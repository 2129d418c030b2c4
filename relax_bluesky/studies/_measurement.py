"""One seeded, simulated measurement from a cold start to its goal: what the studies repeat."""

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import cycle
from typing import Any

import numpy as np

from ..agent import Agent
from ..errors import InputError
from ..physics import Batch, Rates, Readout
from ..quantities import parse_choice, parse_whole
from ..settings import PAPER_RATES
from ..strategies import STRATEGIES
from ._trial import combined_width, simulate

Quantity = float | str
#: The paper's estimator, prior and batch length. Like `simulate`, it has no dead time.
PAPER = {"likelihood": "ratio", "prior": "uniform", "repetitions": 10**6, "dead_time": 0.0}
LONGEST = 100 * 365 * 86400.0
_MOST_BATCHES = 50_000


@dataclass(frozen=True)
class Trial:
    """Everything that a trial's outcome depends on.

    It ends at the combined `width`, or without one at the agent's precision. So that a long run
    is cheap, the agent is consulted only once the run has grown by the fraction `pace`, and its
    last batch is played again meanwhile. If `pooled`, those replays are drawn as one long batch,
    which without drift is the same to the counts likelihood.
    """

    agent: dict[str, Any]
    rates: Rates
    readout: Readout = field(default_factory=Readout)
    drift: bool = False
    width: float | None = None
    pace: float = 0.05
    pooled: bool = False
    seed: int = 0
    index: int = 0

    def __post_init__(self) -> None:
        parse_whole(self.seed, "seed", minimum=0)

    def repeated(self, count: int) -> list["Trial"]:
        """Independent trials like this one. More of them only add to the list."""
        Agent(**self.agent)  # refuses bad settings here, before any worker starts
        return [replace(self, index=index) for index in range(count)]


@dataclass(frozen=True)
class Look:
    """A trial's state when the agent is consulted. `played` is the lab time less the overhead."""

    agent: Agent
    batch: Batch
    batches: int
    played: float

    @property
    def lab_time(self) -> float:
        return self.played + self.batches * self.agent.overhead


class _Dictated(Agent):
    """Hands `simulate` the batch that it is told to."""

    dictated: Batch

    def suggest(self) -> Batch:
        return self.dictated


def looks(trial: Trial) -> Iterator[Look]:
    """Run a trial for as long as the caller iterates."""
    case = json.dumps([trial.agent, astuple(trial.rates), trial.drift], sort_keys=True)
    entropy = np.random.SeedSequence([int(trial.seed), trial.index, zlib.crc32(case.encode())])
    for_counts, for_agent = entropy.spawn(2)
    agent = _Dictated(**trial.agent, seed=int(for_agent.generate_state(1)[0]))
    steps = simulate(agent, trial.rates, trial.readout, drift=trial.drift, seed=for_counts)
    shot_overhead, batches, played = agent.settings["shot_overhead"], 0, 0.0
    duration = 0.0
    for first in cycle((True, False)):
        batch = Agent.suggest(agent)
        before, duration = duration, batch.duration(shot_overhead)
        # Two batches may take turns. An odd number of plays keeps the turn, and the same number
        # for both keeps their balance.
        if first:
            plays = max(int(2 * trial.pace * played / (before + duration)) - 1, 0) | 1
        agent.dictated = Batch(batch.shots, batch.repetitions * plays) if trial.pooled else batch
        for _ in range(1 if trial.pooled else plays):
            next(steps)
        batches, played = batches + plays, played + plays * duration
        yield Look(agent, batch, batches, played)


def measure(trial: Trial) -> dict[str, Any]:
    """A trial's outcome: its estimate, what that took, and each look's lab time and width."""
    course = []
    for number, look in enumerate(looks(trial), 1):
        agent = look.agent
        if trial.width is None:
            reached = agent.done
        else:  # only after both turns; and a review may widen the errors
            narrow = number % 2 == 0 and combined_width(agent.estimate) <= trial.width
            reached = narrow and combined_width(agent.review()) <= trial.width
        course.append((look.lab_time, agent.width, look.batches))
        endless = look.lab_time > LONGEST or len(agent.history) > _MOST_BATCHES
        if reached or endless or agent.no_contrast:
            break
    estimate = agent.review()
    return {
        "reached": reached,
        "batches": look.batches,
        "played": look.played,
        "lab_time": look.lab_time,
        "measured": estimate.measured,
        "interval_68": estimate.interval_68,
        "interval_95": estimate.interval_95,
        "warnings": estimate.warnings,
        "course": course,
    }


def in_groups(outcomes: list[Any], size: int) -> list[list[Any]]:
    """The outcomes of cases that were each repeated `size` times, case by case."""
    return [outcomes[start : start + size] for start in range(0, len(outcomes), size)]


def trial_count(trials: int | None, default: int, minimum: int = 1) -> int:
    return default if trials is None else parse_whole(trials, "trials", minimum)


def strategy_list(names: str | Sequence[str]) -> list[str]:
    listed = names.split(",") if isinstance(names, str) else names
    if not listed:
        raise InputError("strategies must name at least one strategy")
    return list(dict.fromkeys(parse_choice(name, STRATEGIES, "strategy") for name in listed))


def one_case(gamma_plus: Quantity | None, gamma_minus: Quantity | None) -> Rates | None:
    """The rates that were asked for, if any were."""
    if gamma_plus is None and gamma_minus is None:
        return None
    if gamma_plus is None or gamma_minus is None:
        raise InputError("give both gamma_plus and gamma_minus, or neither")
    return Rates(gamma_plus, gamma_minus)  # type: ignore[arg-type]


def paper_bounds(rates: Rates) -> tuple[float, float]:
    """The paper's prior, widened where a rate would lie near or beyond its edge."""
    slow, fast = sorted((rates.gamma_plus, rates.gamma_minus))
    if slow < 10 or fast > 3e5:
        raise InputError(
            f"this study takes rates from 10/s to 300/ms, not {slow if slow < 10 else fast:g}/s"
        )
    return min(PAPER_RATES[0], slow / 3), max(PAPER_RATES[1], 3 * fast)
