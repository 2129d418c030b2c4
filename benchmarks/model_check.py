"""How often a two-rate run with a hidden double-quantum rate is right, or says three-rate."""

import numpy as np

from relax_bluesky.physics import Rates

from ._trials import Trial, header, outcomes, row, scores

RUNS = 100
PAIRS = [(1e3, 1e3), (1.5e3, 1e3), (3e3, 1e3), (1e4, 1e3), (3e4, 1e3), (5e4, 500)]
MULTIPLES = (2, 18)


def _safe(trial: Trial, outcome: dict) -> bool:
    named = "double-quantum" in outcome["warning_codes"]
    return named or np.abs(scores(trial, outcome)).max() < 3


def main() -> None:
    header("Rates (1/s)", "Clean runs that warn", *(f"gamma_dq = {m} x slower" for m in MULTIPLES))
    for pair in PAIRS:
        cells = []
        for multiple in (0, *MULTIPLES):
            trial = Trial({}, Rates(*pair, multiple * min(pair)), width=0.07, pace=0.2)
            found = outcomes(trial.repeated(RUNS))
            cells.append([_safe(trial, o) if multiple else bool(o["warnings"]) for o in found])
        row("{:g}, {:g}".format(*pair), *(f"{np.mean(cell):.0%}" for cell in cells))
