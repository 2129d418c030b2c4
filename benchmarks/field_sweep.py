"""A 15 to 50 mT sweep with a wandering focus: its errors, and its lab time beside that of `nap`."""

from functools import cache
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from loky import get_reusable_executor

from relax_bluesky import Agent
from relax_bluesky.devices import load_rig
from relax_bluesky.physics import Rates
from relax_bluesky.plans import sweep
from relax_bluesky.studies import simulate

from ._trials import header, row

RIG = Path(__file__).parents[1] / "devices" / "simulated.toml"
NAMES = {"gamma_plus": "sigma_plus", "gamma_minus": "sigma_minus"}
SWEEPS = {"optimal": 4, "nap": 1}
JUMPS = 100


@cache
def _engine() -> RunEngine:
    return RunEngine(context_managers=[], call_returns_result=True)


def _sweep(strategy: str, seed: int) -> tuple[float, float, list[float]]:
    """The sweep's lab time, the part of it between the points, and its z-scores."""
    rig = load_rig(RIG, seed=seed, drift={"focus": "300nm", "field": "5uT"})
    plan = sweep(rig, "magnet", "15mT:50mT:8", precision="10%", strategy=strategy)
    table = _engine()(plan).plan_result
    assert all(each["stop_reason"] == "precision" for each in table.rows), table
    truth = rig.simulator.settings.rate
    found = [
        (each[name] - truth(name, each["magnet"], 0.0)) / each[sigma]
        for each in table.rows
        for name, sigma in NAMES.items()
    ]
    return table.lab_time, table.lab_time - sum(each["lab_time"] for each in table.rows), found


def _after_jump(factor: float | None, seed: int) -> tuple[float, list[float]]:
    """One point whose neighbour's rates were `factor` times its own; None for a cold start."""
    truth = {"gamma_plus": 3e3, "gamma_minus": 1e3}
    guess = factor and {name: factor * rate for name, rate in truth.items()}
    agent = Agent(precision="10%", guess=guess)
    step = next(each for each in simulate(agent, Rates(**truth), seed=seed) if agent.done)
    measured = agent.review().measured.items()
    return step.lab_time, [(mean - truth[name]) / sigma for name, (mean, sigma) in measured]


def _summary(found: list) -> list[str]:
    return [f"{np.mean(found):+.2f}", f"{np.std(found):.2f}", f"{np.abs(found).max():.1f}"]


def main() -> None:
    in_parallel = get_reusable_executor().map
    header("Strategy", "Sweeps", "Lab time (h)", "Between points (h)", "Mean z", "Spread", "Worst")
    for strategy, count in SWEEPS.items():
        results = in_parallel(_sweep, [strategy] * count, range(count))
        total, tuning, found = zip(*results, strict=True)
        hours = (f"{np.mean(times) / 3600:.1f}" for times in (total, tuning))
        row(strategy, count, *hours, *_summary(found))

    print()
    header("Neighbour's rates", "Lab time (min)", "Mean z", "Spread", "Worst")
    for label, factor in {"none": None, "the same": 1, "10 times": 10, "a tenth": 0.1}.items():
        times, found = zip(*in_parallel(_after_jump, [factor] * JUMPS, range(JUMPS)), strict=True)
        row(label, f"{np.mean(times) / 60:.0f}", *_summary(found))
