"""How far trials' estimates lie from the truth, in their own error bars."""

from collections.abc import Sequence

import numpy as np

from ..inference import PARAMETERS, Model
from ..physics import Array, Rates
from ._rows import Row


def true_point(model: Model, rates: Rates) -> Array:
    """The model's parameters for a simulated NV centre with these rates."""
    return np.array([parameter.truth(rates) for parameter in model.declared])


def can_describe(model: Model, rates: Rates) -> bool:
    """Whether the model has room for both single-quantum rates. One T1 needs them to be equal."""
    modelled = model.rates(true_point(model, rates))
    return np.allclose(modelled, [rates.gamma_plus, rates.gamma_minus], rtol=1e-9, atol=0)


def scores(outcome: Row, rates: Rates) -> list[Row]:
    """For each parameter of a trial: z, the relative error, and whether each interval covers."""
    rows = []
    for name, (mean, sigma) in outcome["measured"].items():
        truth = PARAMETERS[name].truth(rates)
        row = {"parameter": name, "truth": truth, "z": (mean - truth) / sigma}
        row["relative_error"] = mean / truth - 1 if truth else None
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
        "in_68": float(np.mean([row["in_68"] for row in rows])),
        "in_95": float(np.mean([row["in_95"] for row in rows])),
        "warned": float(np.mean([row["warned"] for row in rows])),
    }
