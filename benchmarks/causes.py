"""What no sequence cancels: is the result right within 3 sigma, or does it name the cause?"""

from collections import Counter

import numpy as np
from loky import get_reusable_executor

from ._bench_runs import Run, measure, random_rates, scores
from ._trials import header, row

RUNS = 100
BULK = {"excitation": "20/us", "isotope": "14N", "t2_star": "3us", "nv0_fraction": "25%"}


def _between(low: float, high: float, seed: int) -> float:
    return float(np.exp(np.random.default_rng([seed, 1]).uniform(np.log(low), np.log(high))))


def _background(seed: int) -> dict:
    """It rises with the delay, to between 0.5 and 50 % of the NV's light."""
    settling = _between(1e-5, 3e-3, seed + 1)
    return {"background": _between(1e-4, 1e-2, seed), "background_time": settling}


#: For each case: the code that names it, and the NV's keys for a seed.
CASES = {
    "ionisation, 50 to 2000/s": ("charge", lambda s: {"dark_ionisation": _between(50, 2000, s)}),
    "leak, 1e-6 to 1e-4": ("light-leak", lambda s: {"light_leak": _between(1e-6, 1e-4, s)}),
    "15 to 50 % of the spin left": (
        "memory",
        lambda s: {"excitation": _between(5.12e5, 1.42e6, s)},
    ),
    "a harmless background": (None, _background),
    "none": (None, lambda s: {}),
}


def results(tasks: list[Run]) -> list:
    found = get_reusable_executor().map(measure, tasks, chunksize=5)
    return [(np.array(scores(t, each)), each) for t, (each, _) in zip(tasks, found, strict=True)]


def naming(runs: int) -> None:
    header("Effect", "Strategy", "Over 3 sigma", "Right, or named", "Other warnings")
    for case, (name, (code, keys)) in enumerate(CASES.items()):
        for strategy in ("optimal", "nob"):
            seeds = range(1000 * case, 1000 * case + runs)
            found = results(
                [Run(random_rates(s), BULK | keys(s), {"strategy": strategy}, s) for s in seeds]
            )
            wrong = np.array([abs(z).max() > 3 for z, _ in found])
            named = np.array([code in each.warning_codes for _, each in found])
            others = Counter(c for _, e in found for c in {*e.warning_codes} - {code, "too-fast"})
            listed = ", ".join(f"{other} {count / runs:.0%}" for other, count in others.items())
            row(name, strategy, f"{wrong.mean():.0%}", f"{(named | ~wrong).mean():.0%}", listed)


def correction(runs: int) -> None:
    header("Ionisation at half the slower rate", "Mean z, slower rate", "Mean z, other", "Spread")
    for strategy in ("optimal", "nob"):
        agent = {"strategy": strategy, "falling_brightness": "ionisation"}
        rates = [tuple(sorted(random_rates(seed))) for seed in range(runs)]
        tasks = [
            Run(r, BULK | {"dark_ionisation": r[0] / 2}, agent, s) for s, r in enumerate(rates)
        ]
        z = np.array([z for z, _ in results(tasks)])
        row(
            f"{strategy}, corrected", *(f"{mean:+.2f}" for mean in z.mean(axis=0)), f"{z.std():.2f}"
        )


def main(runs: int = RUNS) -> None:
    naming(runs)
    print()
    correction(runs // 3)
