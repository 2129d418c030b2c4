"""T1 maps: are the errors honest, and how much lab time do the chosen delays save?"""

import numpy as np

from relax_bluesky import Batch, MapAgent, Shot
from tests.maps.samples import measure, spread, uneven, z_scores

SHAPE, SHOT_OVERHEAD = (48, 48), 30e-6
SHORTEST, LONGEST = 2e-4, 2e-3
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


def cost(delays: np.ndarray, seconds: np.ndarray, t1: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean relative variance of `t1` from so many `seconds` at the `delays`, but for a
    factor; and how much a second more at each would lower it."""
    decays = np.exp(-delays / t1[:, None])
    slopes = np.stack([decays * delays / t1[:, None], decays], axis=-1)
    shots = 1 / (delays + SHOT_OVERHEAD)
    inverse = np.linalg.inv(np.einsum("tdi,tdj,d->tij", slopes, slopes, seconds * shots))
    gains = (np.einsum("tdi,ti->td", slopes, inverse[:, 0]) ** 2).mean(axis=0) * shots
    return float(inverse[:, 0, 0].mean()), gains


def bound_over(sweep: np.ndarray) -> float:
    """The gain over a `sweep` of the best design for this spread of T1, known beforehand."""
    t1 = SHORTEST * (LONGEST / SHORTEST) ** ((np.arange(40) + 0.5) / 40)
    delays = np.r_[0, np.geomspace(1e-6, 2e-2, 200)]
    seconds = np.full(len(delays), 1 / len(delays))
    for _ in range(2000):
        least, gains = cost(delays, seconds, t1)
        seconds *= np.sqrt(gains)
        seconds /= seconds.sum()
    swept = sweep + SHOT_OVERHEAD
    return cost(sweep, swept / swept.sum(), t1)[0] / least


def squared_error(agent: MapAgent, t1: np.ndarray) -> float:
    return float(np.nanmean((agent.estimate.t1 / t1 - 1) ** 2))


def lab_time(maps: int = 8) -> None:
    """Each sweep is one batch, and runs until its error is about ours. The rest is scaled."""
    print("| The sweep's first delay | Sweep (s) | `MapAgent` (s) | Gain | Bound |")
    print("|---|---|---|---|---|")
    ours = []
    for seed in range(maps):
        agent, sample = MapAgent((64, 64), precision="10%"), spread((64, 64), seed)
        ours.append((measure(agent, sample), squared_error(agent, sample.t1)))
    seconds, error = np.mean(ours, axis=0)
    for first in (1e-6, 1e-5, SHORTEST / 10, SHORTEST / 3):
        delays = np.geomspace(first, 3 * LONGEST, 20)
        shots = [Shot(state, 0, delay) for delay in delays for state in (0, 1)]
        batch = Batch(shots, int(3 * seconds / Batch(shots, 1).duration(SHOT_OVERHEAD)))
        errors = []
        for seed in range(maps):
            agent, sample = MapAgent((64, 64)), spread((64, 64), seed)
            agent.ingest(batch, sample.frames(batch))
            errors.append(squared_error(agent, sample.t1))
        needed = batch.duration(SHOT_OVERHEAD) * np.mean(errors) / error
        gains = f"{needed / seconds:.2f} | {bound_over(delays):.2f}"
        print(f"| {first * 1e6:.0f} us | {needed:.0f} | {seconds:.0f} | {gains} |", flush=True)


def main() -> None:
    lab_time()
    print()
    honesty()
