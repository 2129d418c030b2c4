"""How far trials' estimates lie from the truth, in their own error bars."""

from collections.abc import Sequence

import numpy as np

from ..inference import PARAMETERS
from ..physics import Rates
from ._report import Row


def truth_of(rates: Rates, parameter: str) -> float:
    return PARAMETERS[parameter].truth(rates)


def scores(outcome: Row, rates: Rates) -> list[Row]:
    """For each parameter of a trial: z, the relative error, and whether each interval covers."""
    rows = []
    for name, (mean, sigma) in outcome["measured"].items():
        truth = truth_of(rates, name)
        row = {"parameter": name, "truth": truth, "z": (mean - truth) / sigma}
        row["relative_error"] = mean / truth - 1
        for level in (68, 95):
            low, high = outcome[f"interval_{level}"][name]
            row[f"in_{level}"] = low <= truth <= high
        rows.append(row | {"warned": bool(outcome["warnings"])})
    return rows


def summarised(rows: Sequence[Row]) -> Row:
    """The statistics of one parameter's scores over independent trials."""
    z = np.array([row["z"] for row in rows])
    return {
        "mean_z": float(z.mean()),
        "mean_z_error": float(z.std(ddof=1) / np.sqrt(len(z))),
        "spread": float(z.std(ddof=1)),
        **{
            name: float(np.mean([row[name] for row in rows]))
            for name in ("in_68", "in_95", "warned")
        },
    }
