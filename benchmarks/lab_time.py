"""Lab time from a cold start to 7 % combined width: `optimal` against the paper's NOB."""

import numpy as np
from scipy.stats import gmean

from relax_bluesky.physics import Rates
from relax_bluesky.strategies import cramer_rao_bound

from ._trials import PAPER_NOB, Trial, header, outcomes, row

PAIRS = [
    (100, 100),
    (1e3, 1e3),
    (1e4, 1e4),
    (5e4, 5e4),
    (3e3, 1e3),
    (1e4, 2e4),
    (1e4, 1e3),
    (5e3, 5e4),
    (1e4, 100),
    (500, 5e4),
]
RUNS = 40


def mean_time(settings: dict, pair: tuple[float, float]) -> float:
    trials = Trial(settings, Rates(*pair), width=0.07, pace=0.01).repeated(RUNS)
    return float(np.mean([outcome["lab_time"] for outcome in outcomes(trials)]))


def mean_cost(strategy: str, likelihood: str) -> float:
    """Lab time x squared width, since one batch of nap at this R is a tenth of a whole run."""
    settings = {"strategy": strategy, "likelihood": likelihood, "repetitions": 10**6}
    found = outcomes(Trial(settings, Rates(3e3, 1e3), width=0.05).repeated(RUNS))
    squares = [sum((sigma / mean) ** 2 for mean, sigma in o["measured"].values()) for o in found]
    return float(np.mean(np.multiply(squares, [outcome["lab_time"] for outcome in found])))


def main() -> None:
    header("Rates (1/s)", "Paper's NOB (s)", "optimal (s)", "Gain", "Over the bound")
    gains, excesses = [], []
    for pair in PAIRS:
        paper, optimal = mean_time(PAPER_NOB, pair), mean_time({}, pair)
        gains.append(paper / optimal)
        excesses.append(optimal / cramer_rao_bound(Rates(*pair)).time_to(0.07))
        cells = f"{paper:.0f}", f"{optimal:.0f}", f"{gains[-1]:.2f}", f"{excesses[-1] - 1:+.0%}"
        row("{:g}, {:g}".format(*pair), *cells)
    row("Geometric mean", "", "", f"{gmean(gains):.2f}", f"{gmean(excesses) - 1:+.0%}")
    print("\nLab time of nap over nob, at R = 1e6 and rates of 3/ms and 1/ms:")
    for likelihood in ("counts", "ratio"):
        print(f"{likelihood}: {mean_cost('nap', likelihood) / mean_cost('nob', likelihood):.1f}")
