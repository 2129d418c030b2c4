"""Maps to 10 % of ensembles: decays of every shape, a T1 that halves, and slow charge."""

from collections import Counter

import numpy as np

from relax_bluesky import MapAgent
from tests.agent.ensembles import HELD_OUT, SHAPES
from tests.maps.samples import measure, uneven, z_scores

from ._trials import header, row

SIZE, PATCH, PATCH_T1 = (32, 32), np.s_[:12, :12], 6e-4
MAPS, RUNS = 3, 20


def new_agent() -> MapAgent:
    return MapAgent(SIZE, precision="10%", read_noise=3, max_batch_time="1h")


def shapes() -> None:
    header("Shape", "Bias", "Spread of z", "Patch among 1/4", "1", "4", "Maps that warn")
    for name, decay in (SHAPES | HELD_OUT).items():
        off, z, patches, warned = [], [], [], 0
        for others in (0.25, 1, 4):
            found = []
            for seed in range(MAPS):
                t1 = others * PATCH_T1
                sample = uneven(SIZE, seed, low=t1 / 1.5, high=1.5 * t1, decay=decay)
                sample.t1[PATCH] = PATCH_T1
                measure(agent := new_agent(), sample)
                errors = agent.estimate.t1 / sample.t1 - 1
                off.append(np.nanmean(errors))
                found.append(np.nanmean(errors[PATCH]))
                z.append(z_scores(agent.estimate, sample.t1))
                warned += bool(agent.estimate.warnings)
            patches.append(f"{100 * np.mean(found):+.1f} %")
        cells = f"{100 * np.mean(off):+.1f} %", f"{np.concatenate(z).std():.2f}", *patches
        row(f"*{name}*" if name in HELD_OUT else name, *cells, f"{warned} of {3 * MAPS}")


def troubled(kind: str, seed: int) -> tuple[float, set[str]]:
    """The bias of one map against its final T1, and its warnings."""
    rng = np.random.default_rng([seed, *kind.encode()])
    effects = {"decay": list(SHAPES.values())[seed % len(SHAPES)]}
    if kind == "slow charge":
        effects |= {
            "recharge": 0.02 * 25 ** rng.random(),
            "recharge_rate": 200 * 50 ** rng.random(),
        }
    if kind == "room light":
        effects["background"] = 2e4 * rng.random()
    sample, agent = uneven(SIZE, seed, **effects), new_agent()
    # From when a tenth of the run's time has passed, to when four fifths have.
    when = 0.1 / np.sqrt(rng.uniform(0.1, 0.8)) if kind == "T1 halves" else 0.0
    while not agent.done:
        if agent.width < when:
            sample.t1, when = sample.t1 / 2, 0.0
        batch = agent.suggest()
        agent.ingest(batch, sample.frames(batch))
    if when:  # the last batch came first
        return troubled(kind, seed + RUNS)
    estimate = agent.estimate
    return np.nanmean(estimate.t1 / sample.t1) - 1, {each.code for each in estimate.warnings}


def troubles() -> None:
    header("Trouble", "Off by over 4 %", "Named", "Right or named", "Other warnings")
    for kind, code in (
        ("T1 halves", "rates-changed"),
        ("slow charge", "charge"),
        ("room light", ""),
    ):
        runs = [troubled(kind, seed) for seed in range(RUNS)]
        wrong, named = np.array([(abs(bias) > 0.04, code in codes) for bias, codes in runs]).T
        others = Counter(each for _, codes in runs for each in codes - {code})
        counts = (f"{each.sum()} of {RUNS}" for each in (wrong, named, ~wrong | named))
        row(kind, *counts, ", ".join(f"{name} {count}" for name, count in others.items()))


def main() -> None:
    troubles()
    print()
    shapes()
