"""CPU time and memory of one suggest + ingest + estimate, against plain versions of the step."""

import importlib.util
import time
import tracemalloc
from itertools import islice

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from relax_bluesky import Agent
from relax_bluesky.physics import Rates, Readout, photons_per_shot
from relax_bluesky.studies import combined_width

from ._trials import PAPER_NOB, header, row

RATES = Rates(3e3, 1e3)
DELAYS = np.geomspace(3e-6, 5.5e-3, 1000)


def model(sign, delay, plus, minus):
    g = np.sqrt(plus**2 + minus**2 - plus * minus)
    own = plus if sign > 0 else minus
    fast, slow = np.exp(-(plus + minus + g) * delay), np.exp(-(plus + minus - g) * delay)
    return ((g + own) * fast + (g - own) * slow) / (2 * g)


def paper_step_seconds(steps: int = 30) -> float:
    """The paper's NOB step in plain NumPy: a 1000 x 1000 cost, then a 200 x 200 update."""
    rng = np.random.default_rng(0)
    axes = [np.linspace(55, 1e4, 200)] * 2
    weights, mean = np.ones((200, 200)), np.array([5e3, 5e3])
    sigma = mean / 2
    start = time.process_time()
    for _ in range(steps):
        (a, b), (c, d) = (
            [
                (model(sign, DELAYS, *mean * (1 + h)) - model(sign, DELAYS, *mean)) / 1e-5
                for h in 1e-5 * np.eye(2)
            ]
            for sign in (1, -1)
        )
        a, b = a[:, None], b[:, None]
        total = 2e6 * (DELAYS[:, None] + DELAYS) + 1
        cost = np.sqrt(total * (a**2 + b**2 + c**2 + d**2) / ((a * d - b * c) ** 2 + 1e-300))
        chosen = DELAYS[list(np.unravel_index(cost.argmin(), cost.shape))]
        old = RegularGridInterpolator(axes, weights, bounds_error=False, fill_value=0.0)
        limits = np.clip([mean - 10 * sigma, mean + 10 * sigma], 55, 1e5).T
        axes = [np.linspace(*limit, 200) for limit in limits]
        grid = np.meshgrid(*axes, indexing="ij")
        weights = old(tuple(grid))
        for sign, delay in zip((1, -1), chosen, strict=True):
            value = rng.normal(model(sign, delay, 3e3, 1e3), 0.06)
            weights *= np.exp(-((model(sign, delay, *grid) - value) ** 2) / (2 * 0.06**2))
        weights /= weights.sum()
        mean = np.array([(weights * g).sum() for g in grid])
        sigma = np.sqrt([(weights * (g - m) ** 2).sum() for g, m in zip(grid, mean, strict=True)])
    return (time.process_time() - start) / steps


def steps(settings: dict, seed: int = 0):
    """Yields the agent and the CPU seconds of each step, without those of the simulation."""
    agent, rng = Agent(**settings, seed=seed), np.random.default_rng(seed)
    while True:
        start = time.process_time()
        batch = agent.suggest()
        spent = time.process_time() - start
        counts = rng.poisson(photons_per_shot(batch.shots, RATES, Readout()) * batch.readouts)
        start = time.process_time()
        agent.ingest(batch, counts)
        assert agent.estimate
        yield agent, spent + time.process_time() - start


def run_seconds(settings: dict, runs: int) -> float:
    """The mean step of whole runs, from a cold start to 7 % combined width."""
    times = []
    for seed in range(runs):
        for agent, seconds in steps(settings, seed):
            times.append(seconds)
            if combined_width(agent.estimate) <= 0.07:
                break
    return float(np.mean(times))


def peak_megabytes(settings: dict, count: int) -> float:
    tracemalloc.start()
    list(islice(steps(settings), count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def long_run(strategy: str) -> None:
    settings = {"strategy": strategy, "max_batch_time": 10.0}
    times = np.array([seconds for _, seconds in islice(steps(settings), 10_000)])
    tracemalloc.start()
    held = []
    for number, (agent, _) in enumerate(islice(steps(settings), 10_000), 1):
        if number in (1000, 10_000):
            counts = sum(8 * len(c) for _, c in agent.history)
            held.append(np.array([tracemalloc.get_traced_memory()[0], counts]))
    tracemalloc.stop()
    grown, counts = (held[1] - held[0]) / 1e6
    row(
        strategy,
        f"{times[-2000:].mean() / times[:2000].mean():.2f}",
        f"{grown:.2f}",
        f"{counts:.2f}",
    )


def main() -> None:
    header("Strategy", "ms per step", "Baseline", "Times faster")
    for name, settings in (("optimal", {}), ("nob", {"strategy": "nob"}), ("paper's", PAPER_NOB)):
        pairs = [(run_seconds(settings, 4), paper_step_seconds()) for _ in range(3)]
        ours, plain = np.mean(pairs, axis=0)
        row(name, f"{ours * 1e3:.1f}", f"plain NumPy, {plain * 1e3:.0f} ms", f"{plain / ours:.1f}")
    obe, nist = ({**PAPER_NOB, "strategy": name} for name in ("obe", "optbayesexpt"))
    ours, memory = run_seconds(obe, 3), f"obe {peak_megabytes(obe, 10):.0f} MB"
    if importlib.util.find_spec("optbayesexpt"):
        theirs = np.mean([seconds for _, seconds in islice(steps(nist), 8)])
        row("obe", f"{ours * 1e3:.1f}", f"NIST's library, {theirs:.2f} s", f"{theirs / ours:.0f}")
        memory += f", NIST's library {peak_megabytes(nist, 2):.0f} MB"
    else:
        row("obe", f"{ours * 1e3:.1f}", "NIST's library is not installed", "")
    print(f"\nPeak memory allocated: {memory}\n")
    header("10,000 batches", "Last over first fifth", "Growth after 1,000 (MB)", "Counts (MB)")
    for strategy in ("optimal", "nob"):
        long_run(strategy)
