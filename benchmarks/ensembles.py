"""One T1 of an ensemble to 2 %, on decays of every shape: its bias, its errors and its lab time."""

import numpy as np
from loky import get_reusable_executor

from relax_bluesky import Agent, Batch, Shot
from tests.agent.ensembles import HELD_OUT, SHAPES, Ensemble, measure

from ._trials import header, row

EVERY = SHAPES | HELD_OUT
SETTINGS = {"model": "single-rate", "precision": 0.02, "shot_overhead": 20e-6}
RUNS = 80
#: The noise of one gate, in the comparison with a sweep. A run then takes minutes.
DIM = 0.05


def _run(task: tuple[str, str, int]) -> tuple[float, float, bool]:
    """The relative error of one run, its z, and whether it warns."""
    name, kind, seed = task
    rng = np.random.default_rng([seed, *(name + kind).encode()])
    t1, noise = 1e-4 * 4 ** rng.random(), 3e-4 * 100 ** rng.random()
    agent = Agent(**SETTINGS, microwaves="none" if kind == "all-optical" else "both")
    measure(agent, Ensemble(EVERY[name], t1, noise, kind == "counter", rng))
    assert agent.done
    estimate = agent.review()
    warns = bool(set(estimate.warning_codes) - {"all-optical"})
    return estimate.t1 / t1 - 1, (estimate.t1 - t1) / estimate.sigma_t1, warns


def errors() -> None:
    kinds = {"photodiode": RUNS, "counter": RUNS, "all-optical": RUNS // 2}
    header("Shape", *(f"{kind}: bias, spread of z, warned" for kind in kinds))
    for name in EVERY:
        cells = []
        for kind, runs in kinds.items():
            tasks = [(name, kind, seed) for seed in range(runs)]
            off, z, warns = np.array([*get_reusable_executor().map(_run, tasks, chunksize=10)]).T
            cells.append(f"{100 * off.mean():+.1f} %, {z.std():.2f}, {100 * warns.mean():.0f} %")
        row(f"*{name}*" if name in HELD_OUT else name, *cells)


def sweep_time(ensemble: Ensemble, microwaves: str, seconds: float) -> float:
    """For a 2 % error bar from a stretched fit of 20 delays with equal shots, and no lost time.

    It is scaled from a sweep of so many `seconds`. Any bias of that fit is not counted.
    """
    states = (0,) if microwaves == "none" else (0, 1)
    delays = ensemble.t1 * np.geomspace(0.01, 10 if microwaves == "none" else 5, 20)
    shots = [Shot(state, 0, delay) for delay in delays for state in states]
    batch = Batch(shots, int(seconds / Batch(shots, 1).duration(SETTINGS["shot_overhead"])))
    agent = Agent(**SETTINGS, microwaves=microwaves, stretch=True)
    agent.ingest(batch, *ensemble.play(batch))
    estimate = agent.review()
    return batch.duration(SETTINGS["shot_overhead"]) * (estimate.sigma_t1 / estimate.t1 / 0.02) ** 2


def lab_time() -> None:
    header("Shape", "With microwaves (s)", "Gain", "All-optical (s)", "Gain")
    for name, shape in SHAPES.items():
        cells = []
        for microwaves in ("plus", "none"):
            ensemble = Ensemble(shape, noise=DIM)
            agents = [Agent(**SETTINGS, microwaves=microwaves) for _ in range(6)]
            ours = np.mean([measure(agent, ensemble) for agent in agents])
            swept = np.median([sweep_time(ensemble, microwaves, ours) for _ in range(5)])
            cells += [f"{ours:.0f}", f"{swept / ours:.2f}"]
        row(name, *cells)


def main() -> None:
    lab_time()
    print()
    errors()
