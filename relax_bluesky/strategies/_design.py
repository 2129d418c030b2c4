"""Optimal design: how often to play each shot, for the least lab time to a precision.

With I the Fisher information per second, the Cramer-Rao bound on variance times lab time is

    cost = sum over the parameters p of weight_p (I^-1)_pp

It is convex in how often each shot is played. The multiplicative algorithm descends it: play more
of each shot whose next second would lower the cost more than the average second does.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..physics import Array
from ._candidates import Candidates


@dataclass(frozen=True)
class Design:
    """How many times a second to play each candidate, and what that achieves."""

    per_second: Array
    cost: float
    #: The chi-square that the rival would add, in the time that makes the weighted variance 1.
    rival_chi_square: float


def improving_designs(
    shots: Candidates, weights: Array, check_weights: Iterable[float]
) -> Iterator[Design]:
    """Each step lowers log(cost) - w log(information on the rival), for the next w."""
    per_second, own = 1 / shots.seconds, shots.parameters
    for step, check_weight in enumerate(check_weights):
        per_second = per_second / (per_second @ shots.seconds)
        information, gradients = shots.fisher_information(per_second)
        covariance = np.linalg.inv(information[:-1, :-1])
        cost = covariance.diagonal()[:own] @ weights
        # How much one more of each shot would lower log(cost).
        gain = (gradients[:, :-1] @ covariance[:, :own]) ** 2 @ (weights / cost)
        on_rival = 0.0
        if check_weight:
            # Only what the parameters and amplitudes cannot imitate exposes the rival.
            imitation = covariance @ information[:-1, -1]
            on_rival = information[-1, -1] - imitation @ information[:-1, -1]
            unexplained = gradients[:, -1] - gradients[:, :-1] @ imitation
            gain += check_weight / on_rival * unexplained**2
        yield Design(per_second, float(cost), float(on_rival * cost))
        # A power of 1/2 never overshoots; larger ones converge sooner.
        power = 0.9 if step % 3 else 0.68
        per_second = per_second * (gain / shots.seconds + 1e-12) ** power


def best_design(shots: Candidates, weights: Array, steps: int, check_weight: float = 0.0) -> Design:
    """The design after so many `steps`."""
    *_, last = improving_designs(shots, weights, [check_weight] * steps)
    return last


def judge_cycles(shots: Candidates, repeats: Array, weights: Array) -> tuple[Array, Array]:
    """The `cost` and the `rival_chi_square`, as in `Design`, of each row of `repeats`."""
    per_second = repeats / (repeats @ shots.seconds)[:, None]
    information, _ = shots.fisher_information(per_second[:, None])
    variances = np.linalg.inv(information[:, :-1, :-1]).diagonal(axis1=1, axis2=2)
    cost = variances[:, : shots.parameters] @ weights
    rival_variance = np.linalg.inv(information)[:, -1, -1]
    return cost, cost / rival_variance
