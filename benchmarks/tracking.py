"""`track` on the simulated rig: its response to a threefold step, and its false alarms."""

from functools import cache

import numpy as np
from bluesky import RunEngine
from loky import get_reusable_executor

from relax_bluesky import Estimate
from relax_bluesky.devices import simulated_rig
from relax_bluesky.inference.changes import ChangeDetector
from relax_bluesky.plans import relaxometry, track

from ._trials import header, row

NAMES = {"gamma_plus": "sigma_plus", "gamma_minus": "sigma_minus"}
STEPS = [((3e3, 1e3), (9e3, 3e3)), ((9e3, 3e3), (3e3, 1e3)), ((9e3, 3e3), (9e3, 9e3))]
STEADY, STEADY_TIME = (9e3, 3e3), "2h"
RUNS, STEADY_RUNS = 16, 60


@cache
def _engine() -> RunEngine:
    return RunEngine(context_managers=[], call_returns_result=True)


def _fresh(rates: tuple, seed: int) -> float:
    rig = simulated_rig(**dict(zip(NAMES, rates, strict=True)), seed=1000 + seed)
    return _engine()(relaxometry(rig, precision="15%")).plan_result.lab_time


def _scores(rows: list[dict], rates: tuple) -> list[float]:
    truth = dict(zip(NAMES, rates, strict=True))
    return [(each[name] - truth[name]) / each[NAMES[name]] for each in rows for name in NAMES]


def _step(step: tuple, fresh: dict, seed: int) -> tuple[float, float, bool]:
    """The first segment wholly after a step: when it ends, and its worst z; and the report."""
    old, new = step
    moment = fresh[old] * np.random.default_rng(seed).uniform(2, 3)
    curves = {
        name: {"time": [0.0, moment], "rate": list(rates)}
        for name, rates in zip(NAMES, zip(old, new, strict=True), strict=True)
    }
    plan = track(simulated_rig(**curves, seed=seed), max_time=moment + 4 * fresh[new])
    table = _engine()(plan).plan_result
    first = next(each for each in table.rows if each["begin"] >= moment)
    found = [change["begin"] <= moment <= change["end"] for change in table.changes] == [True]
    return (first["end"] - moment) / fresh[new], max(map(abs, _scores([first], new))), found


def _steady(seed: int) -> tuple[bool, bool, list[dict]]:
    rig = simulated_rig(**dict(zip(NAMES, STEADY, strict=True)), seed=seed, drift="10%")
    table = _engine()(track(rig, max_time=STEADY_TIME)).plan_result
    warned = bool(table.result.estimate.warnings) or any(row["warnings"] for row in table.rows)
    return bool(table.changes), warned, table.rows[:-1]  # the last is cut short


def _raises_alarm(rows: list[dict]) -> bool:
    detector = ChangeDetector()
    for each in rows:
        factors = {name: np.exp(each[sigma] / each[name]) for name, sigma in NAMES.items()}
        interval = {name: (each[name] / f, each[name] * f) for name, f in factors.items()}
        estimate = Estimate(model="two-rate", parameters=tuple(NAMES), interval_68=interval)
        if detector.add(estimate) is not None:
            return True
    return False


def main() -> None:
    in_parallel = get_reusable_executor().map
    pairs = sorted({rates for step in STEPS for rates in step})
    fresh = {p: float(np.mean([*in_parallel(_fresh, [p] * RUNS, range(RUNS))])) for p in pairs}
    header("Step (1/ms)", "Fresh 15 % (min)", "Right again, mean", "Worst", "Worst z", "Reported")
    for step in STEPS:
        results = in_parallel(_step, [step] * RUNS, [fresh] * RUNS, range(RUNS))
        times, scores, found = np.transpose([*results])
        label = " to ".join("({:g}, {:g})".format(*np.divide(rates, 1e3)) for rates in step)
        figures = (f"{value:.1f}" for value in (times.mean(), times.max(), scores.max()))
        row(label, f"{fresh[step[1]] / 60:.0f}", *figures, f"{found.sum():.0f} of {RUNS}")

    alarms, warned, series = zip(*in_parallel(_steady, range(STEADY_RUNS)), strict=True)
    rows = [each for one in series for each in one]
    scores = _scores(rows, STEADY)
    print(f"\nSteady for {STEADY_TIME}: {sum(alarms)} of {STEADY_RUNS} runs report a change.")
    print(f"{sum(warned)} carry a warning, in a segment or in the result.")
    print(
        f"Their {len(rows)} segments: mean z {np.mean(scores):+.2f}, spread {np.std(scores):.2f}."
    )
    rng = np.random.default_rng(0)
    for length in (10, 50, 300):
        share = np.mean([_raises_alarm(rng.choice(rows, length)) for _ in range(500)])
        print(f"500 series of {length} drawn from those segments: {share:.1%} report a change.")
