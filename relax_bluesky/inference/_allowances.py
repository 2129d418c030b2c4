"""The fit of what a model allows for besides its parameters, such as the shape of the decay.

These are too many for the posterior's grid. So they are fitted together with the parameters by
least squares, the grid is laid at their best values, and their doubt then widens it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..physics import Array
from ._models import Model
from .likelihood._cycle import Pool

#: Where the counts say nothing, the parameters' logarithms stay within about this of their start.
_TETHER = 3.0


@dataclass(frozen=True, eq=False)
class Allowed:
    """The `model` at its best allowances, and their `covariance`. The rest is for each parameter,
    as a standard deviation of its logarithm."""

    model: Model
    covariance: Array
    #: Its error, were the allowances known.
    own: Array
    #: What the doubt about them adds to that.
    added: Array
    #: The part of the whole error that comes from their prior, and not from the counts' noise.
    untested: Array

    @property
    def is_tested(self) -> bool:
        """Whether the delays have shown enough of them that noise is most of the error."""
        return bool((self.untested < 0.6 * np.hypot(self.own, self.added)).all())


def fit_allowances(evidence: Sequence[tuple[Pool, float]], model: Model, start: Array) -> Allowed:
    """From the point `start`, and the allowances that `model` has. `evidence` is weighted pools."""
    from scipy.optimize import least_squares  # which takes a while to load

    own, origin = len(start), np.r_[np.log(start), 0 * model.allowances]
    priors = np.r_[np.full(own, 1 / _TETHER), np.ones(len(model.allowances))]
    delays = np.unique(np.concatenate([pool.cycle.delays for pool, _ in evidence]))

    @lru_cache(maxsize=1)
    def linearised(packed: bytes) -> tuple[Array, Array]:
        """The residuals and their Jacobian, with baselines and amplitudes at their best."""
        values = np.frombuffer(packed)
        point = np.exp(values[:own].clip(-100, 100))
        terms, slopes = model.allowing(values[own:]).slopes(point, delays, allowances=True)
        residuals, jacobian = [priors * (values - origin)], [np.diag(priors)]
        for pool, weight in evidence:
            at = delays.searchsorted(pool.cycle.delays)
            left, changes = pool.linearised(terms[:, at], slopes[:, at])
            residuals.append(weight**0.5 * left)
            jacobian.append(-(weight**0.5) * changes)
        return np.concatenate(residuals), np.concatenate(jacobian)

    best = least_squares(
        lambda values: linearised(values.tobytes())[0],
        np.r_[np.log(start), model.allowances],
        lambda values: linearised(values.tobytes())[1],
        method="lm",
        x_scale=1.0,
        ftol=1e-5,
        max_nfev=60,
    ).x
    jacobian = linearised(best.tobytes())[1]
    root = np.linalg.pinv(jacobian)
    covariance, given = root @ root.T, np.linalg.pinv(jacobian[:, :own])
    variances = (given**2).sum(axis=1)
    return Allowed(
        model.allowing(best[own:]),
        covariance[own:, own:],
        np.sqrt(variances),
        np.sqrt(np.maximum(covariance.diagonal()[:own] - variances, 0.0)),
        np.linalg.norm(covariance[:own, own:], axis=1),
    )
