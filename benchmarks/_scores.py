"""The table that scores fits of simulated files against their truth."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Score(NamedTuple):
    """One fit. `covered` and `z` have an entry for each value, and none if it gave no result."""

    covered: list[bool]
    z: list[float]
    warned: bool


def table(groups: Mapping[str, Mapping[str, Callable]], trials: int, seed: int = 0) -> None:
    """Each kind is called `trials` times with one seeded generator, and gives a `Score`."""
    print("| Kind | No result | 95 % covers | Spread of z | Off, unwarned | Warned | Slowest (s) |")
    print("|---|---|---|---|---|---|---|")
    for group, kinds in groups.items():
        every = []
        for name, trial in kinds.items():
            rng, timed = np.random.default_rng([seed, *name.encode()]), []
            for _ in range(trials):
                start = time.process_time()
                timed.append((trial(rng), time.process_time() - start))
            _row(name, timed)
            every += timed
        _row(f"**{group}**", every)


def _row(name: str, timed: list[tuple[Score, float]]) -> None:
    scores = [score for score, _ in timed]
    z = np.array([z for score in scores for z in score.z])
    covered = [each for score in scores for each in score.covered]
    silent = [np.abs(score.z).max(initial=0) > 3 and not score.warned for score in scores]
    cells = [
        f"{100 * np.mean([not score.z for score in scores]):.1f} %",
        f"{100 * np.mean(covered):.1f} %" if covered else "",
        f"{1.4826 * np.median(np.abs(z)):.2f}" if covered else "",
        f"{100 * np.mean(silent):.1f} %",
        f"{100 * np.mean([score.warned for score in scores]):.1f} %",
        f"{max(seconds for _, seconds in timed):.2f}",
    ]
    print("| " + " | ".join([name, *cells]) + " |", flush=True)
