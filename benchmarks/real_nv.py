"""Coherence and memory, which the sequence cancels: are the errors still honest?"""

import numpy as np
from loky import get_reusable_executor

from ._bench_runs import TIMING, Run, measure, random_rates, scores
from ._trials import header, row

RUNS = 100
BRIGHT = {"excitation": "20/us"}
AREA_OFF = {"rabi_frequency": "5.94MHz"}  # 5 % below a pi pulse
COHERENT = {"isotope": "14N", "t2_star": "50us", **AREA_OFF}
SPIN_MEMORY = {"excitation": "1.42/us"}  # the 3 us laser pulse leaves 15 %
CHARGE_MEMORY = {"dark_recharge": "2000/s", "charge_time": "10us", "nv0_fraction": "40%"}
SHORT_GAP = TIMING.replace('pulse_gap="2us"', 'pulse_gap="20ns"')
CASES = {
    "14N, T2* 3 us": (BRIGHT | {"isotope": "14N", "t2_star": "3us"}, TIMING),
    "15N, T2* 50 us, area 5 % off, 20 ns gap": (BRIGHT | COHERENT | {"isotope": "15N"}, SHORT_GAP),
    "15 % of the spin left": (SPIN_MEMORY, TIMING),
    "dark recharge, slow charge": (BRIGHT | CHARGE_MEMORY, TIMING),
    "all, with 14N, 50 us and drift": (
        COHERENT | SPIN_MEMORY | CHARGE_MEMORY | {"drift": "10%"},
        TIMING,
    ),
}


def main(runs: int = RUNS) -> None:
    header("NV", "Strategy", "Mean z", "Spread", "Runs that warn")
    for case, (name, (nv, timing)) in enumerate(CASES.items()):
        for strategy in ("optimal", "nob"):
            count = 3 * runs if nv is SPIN_MEMORY else runs  # its mean lies nearest to the limit
            seeds = range(1000 * case, 1000 * case + count)
            tasks = [
                Run(random_rates(s), nv, {"strategy": strategy}, s, timing=timing) for s in seeds
            ]
            found = [each for each, _ in get_reusable_executor().map(measure, tasks, chunksize=5)]
            z = np.array([scores(*pair) for pair in zip(tasks, found, strict=True)])
            warned = np.mean([bool({*each.warning_codes} - {"too-fast"}) for each in found])
            row(name, strategy, f"{z.mean():+.2f}", f"{z.std():.2f}", f"{warned:.0%}")
