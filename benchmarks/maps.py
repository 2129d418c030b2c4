"""T1 maps: are the errors honest, and how much lab time do the chosen delays save?"""

import numpy as np

from relax_bluesky import Batch, MapAgent, Shot
from tests.maps.samples import measure, spread, uneven, z_scores

from ._trials import header, row

SHAPE, SHOT_OVERHEAD = (48, 48), 30e-6
SHORTEST, LONGEST = 2e-4, 2e-3
MAPS = 8
#: For each case, the sample's settings and the agent's.
CASES = {
    "Uneven light and microwaves, read noise, drift": ({}, {}),
    "The same T1 everywhere": ({"low": 1e-3, "high": 1.001e-3}, {}),
    "T1 over a factor of 100": ({"low": 5e-5, "high": 5e-3}, {}),
    "1 % flicker": ({"flicker": 0.01}, {}),
    "1 % flicker, and the same T1 everywhere": (
        {"flicker": 0.01, "low": 1e-3, "high": 1.001e-3},
        {},
    ),
    "Room light": ({"background": 2e4}, {}),
    "All-optical": ({}, {"microwaves": "none"}),
    "Stretch 0.7, fitted": ({"stretch": 0.7}, {"stretch": True}),
}


def honesty(maps: int = 12) -> None:
    print(
        "| Case | Mean z | Spread | Worst map's mean | Regions: mean z, spread | Maps that warn |"
    )
    print("|---|---|---|---|---|---|")
    for name, (of_sample, of_agent) in CASES.items():
        scores, regions, warned = [], [], 0
        for seed in range(maps):
            sample = uneven(SHAPE, seed, **of_sample)
            sample.t1[:16, :16] = patch = np.median(sample.t1)
            agent = MapAgent(SHAPE, precision="10%", read_noise=3, max_batch_time="1h", **of_agent)
            measure(agent, sample)
            scores.append(z_scores(agent.estimate, sample.t1))
            region = agent.region(":16,:16")
            regions.append((region.t1 - patch) / region.sigma_t1)
            warned += any(each.code != "all-optical" for each in agent.estimate.warnings)
        z, worst = np.concatenate(scores), max((each.mean() for each in scores), key=abs)
        of_regions = f"{np.mean(regions):+.2f}, {np.std(regions):.2f}"
        cells = f"{z.mean():+.2f} | {z.std():.2f} | {worst:+.2f} | {of_regions}"
        print(f"| {name} | {cells} | {warned} of {maps} |", flush=True)


def cost(delays: np.ndarray, seconds: np.ndarray, has_offset: bool) -> tuple[float, np.ndarray]:
    """The mean relative variance of T1 from so many `seconds` at the `delays`, but for a factor;
    and how much a second more at each would lower it."""
    t1 = SHORTEST * (LONGEST / SHORTEST) ** ((np.arange(40)[:, None] + 0.5) / 40)
    decays = np.exp(-delays / t1)
    slopes = np.stack([decays * delays / t1, decays, decays**0][: 2 + has_offset], axis=-1)
    shots = 1 / (delays + SHOT_OVERHEAD)
    inverse = np.linalg.inv(np.einsum("tdi,tdj,d->tij", slopes, slopes, seconds * shots))
    gains = (np.einsum("tdi,ti->td", slopes, inverse[:, 0]) ** 2).mean(axis=0) * shots
    return float(inverse[:, 0, 0].mean()), gains


def least_cost(has_offset: bool) -> float:
    """That of the best design for this spread of T1, were it known beforehand."""
    delays = np.r_[0, np.geomspace(1e-6, 4e-2, 100)]
    seconds = np.full(len(delays), 1 / len(delays))
    for _ in range(1000):
        least, gains = cost(delays, seconds, has_offset)
        seconds *= np.sqrt(gains)
        seconds /= seconds.sum()
    return least


def squared_error(agent: MapAgent, t1: np.ndarray) -> float:
    return float(np.nanmean((agent.estimate.t1 / t1 - 1) ** 2))


def sweep_time(cycle: list[Shot], seconds: float, error: float) -> float:
    """How long a sweep takes to reach this mean squared `error`, scaled from so many `seconds`."""
    batch = Batch(cycle, int(seconds / Batch(cycle, 1).duration(SHOT_OVERHEAD)))
    errors = []
    for seed in range(MAPS):
        agent, sample = MapAgent((64, 64)), spread((64, 64), seed)
        agent.ingest(batch, sample.frames(batch))
        errors.append(squared_error(agent, sample.t1))
    return batch.duration(SHOT_OVERHEAD) * np.mean(errors) / error


def lab_time() -> None:
    """A sweep is one batch with no overhead, and has the same fit."""
    header("Microwaves", "The sweep", "Sweep (s)", "`MapAgent` (s)", "Gain", "Bound")
    for microwaves, states in (("plus", (0, 1)), ("none", (0,))):
        ours, least = [], least_cost(microwaves == "none")
        for seed in range(MAPS):
            agent = MapAgent((64, 64), precision="10%", microwaves=microwaves)
            sample = spread((64, 64), seed)
            ours.append((measure(agent, sample), squared_error(agent, sample.t1)))
        seconds, error = np.mean(ours, axis=0)
        for first, equal in ((1e-6, "shots"), (SHORTEST / 10, "shots"), (1e-6, "time")):
            delays = np.geomspace(first, 3 * LONGEST, 20)
            each = delays + SHOT_OVERHEAD
            repeats = np.rint(10 * each[-1] / each if equal == "time" else each**0)
            cycle = [Shot(s, 0, t, n) for t, n in zip(delays, repeats, strict=True) for s in states]
            swept = cost(delays, repeats * each / (repeats @ each), microwaves == "none")[0]
            needed = sweep_time(cycle, seconds * swept / least, error)
            name = f"From {first * 1e6:.0f} us, equal {equal} at each delay"
            gains = f"{needed / seconds:.2f}", f"{swept / least:.2f}"
            row(microwaves, name, f"{needed:.0f}", f"{seconds:.0f}", *gains)


def main() -> None:
    lab_time()
    print()
    honesty()
