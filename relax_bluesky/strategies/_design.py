"""Optimal design: how often to play each shot, for the least lab time to a precision.

Baselines and amplitudes are unknowns beside the rates, exactly as in the counts likelihood, so
every design is drift-proof. The cost is convex in the shots' frequencies, and the multiplicative
algorithm descends it: play more of each shot that lowers the cost faster than the average.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..inference import Model
from ..physics import OPTICAL, Array, Shot, incidence
from ._strategy import drivable

#: Typical amplitudes over K, for a pulse error of 5 %. The best design barely depends on them.
TYPICAL_AMPLITUDES = (0.95, 0.95, 0.9025, 0.9025, 0.9025, 1.0)


@dataclass(frozen=True)
class Menu:
    """The shots to choose from. Each array has one entry, or row, per shot."""

    signals: Array  # index into the signals that the menu was made from
    delays: Array
    turns: Array  # which of the cycles that are played in turn it belongs to
    seconds: Array
    #: The change in counts per unit of each parameter and amplitude, and last of the first rival.
    slopes: Array
    baselines: Array  # [baseline, shot]
    parameters: int

    def information(self, frequency: Array) -> tuple[Array, Array]:
        """The Fisher information per second, and the slopes net of each baseline."""
        weighted = self.baselines * frequency
        means = (weighted @ self.slopes) / (weighted.sum(axis=-1, keepdims=True) + 1e-300)
        net = self.slopes - self.baselines.T @ means
        information = (net.mT * frequency) @ net
        # Amplitudes that no shot shows must not make it singular.
        diagonal = np.einsum("...pp->...p", information)
        diagonal += 1e-10 * diagonal.max() + 1e-200
        return information, net

    def appraise(self, repeats: Array, weights: Array) -> tuple[Array, Array]:
        """The cost and the sight, as in `Design`, of each row of `repeats`."""
        frequency = repeats / (repeats @ self.seconds)[:, None]
        information = self.information(frequency[:, None])[0]
        cost = (
            np.linalg.inv(information[:, :-1, :-1]).diagonal(0, 1, 2)[:, : len(weights)] @ weights
        )
        return cost, cost / np.linalg.inv(information)[:, -1, -1]


@dataclass(frozen=True)
class Problem:
    """What is fixed while delays and frequencies vary."""

    model: Model
    point: Array
    signals: Sequence[str]
    turns: Sequence[Sequence[int]]
    shot_overhead: float
    amplitudes: tuple[float, ...] = TYPICAL_AMPLITUDES

    def menu(self, delays: Array) -> Menu:
        """Every signal that can be played, at zero delay and at each of `delays`."""
        delays = np.concatenate([[0.0], delays])
        playable = [
            (turn, index)
            for turn, transitions in enumerate(self.turns)
            for index, signal in enumerate(self.signals)
            if drivable(signal, transitions)
        ]
        turn, signal = np.repeat(playable, len(delays), axis=0).T
        at = np.tile(np.arange(len(delays)), len(playable))
        table = incidence([Shot.of(name, 0.0) for name in self.signals])[:, signal]
        optical = table[OPTICAL] = not table.any()
        terms, slopes = self.model.slopes(self.point, delays)
        rivals = self.model.rivals(self.point)
        shift = rivals[0].terms(delays) - terms[..., None] if rivals else 0 * slopes[..., :1]
        change = np.concatenate([slopes, shift], axis=-1)[:, at]
        change = np.einsum("k,ks,ksp->sp", self.amplitudes, table, change)
        columns = (table * terms[:, at])[table.any(axis=1)].T
        baseline = 0 * at if optical else turn * len(delays) + at
        return Menu(
            signals=signal,
            delays=delays[at],
            turns=turn,
            # However quick the rig, a reference shot is not worth repeating without limit.
            seconds=delays[at] + max(self.shot_overhead, 1e-3 * delays[1]),
            slopes=np.concatenate([change[:, :-1], columns, change[:, -1:]], axis=1),
            baselines=np.equal.outer(np.arange(baseline.max() + 1), baseline).astype(float),
            parameters=len(self.point),
        )


@dataclass(frozen=True)
class Design:
    """Shots per second for each shot of a menu, and what they achieve."""

    frequency: Array
    #: The weighted sum of the variances, times the lab time.
    cost: float
    #: The chi-square that the first rival would add in that time, at unit summed variance.
    sight: float


def descent(menu: Menu, weights: Array, care: Iterable[float]) -> Iterator[Design]:
    """Ever better designs: each step lowers log(cost) - care x log(sight), for the next `care`."""
    frequency, own = 1 / menu.seconds, menu.parameters
    for step, price in enumerate(care):
        frequency = frequency / (frequency @ menu.seconds)
        information, net = menu.information(frequency)
        covariance = np.linalg.inv(information[:-1, :-1])
        cost, sight = covariance.diagonal()[:own] @ weights, 0.0
        gain = (net[:, :-1] @ covariance[:, :own]) ** 2 @ (weights / cost)
        if price:
            absorbed = covariance @ information[:-1, -1]
            sight = information[-1, -1] - absorbed @ information[:-1, -1]
            gain += price / sight * (net[:, -1] - net[:, :-1] @ absorbed) ** 2
        yield Design(frequency, float(cost), float(sight * cost))
        # The square root is the step that never overshoots; most steps can be bolder.
        frequency = frequency * (gain / menu.seconds + 1e-12) ** (0.9 if step % 3 else 0.68)


def best_design(menu: Menu, weights: Array, steps: int, care: float = 0.0) -> Design:
    return deque(descent(menu, weights, [care] * steps), maxlen=1)[0]


def main_delays(menu: Menu, frequency: Array, most: int) -> Array:
    """At most `most` delays, around which the time of a design spread over many is gathered."""
    delayed = menu.delays > 0
    logs, at = np.unique(np.log(menu.delays[delayed]), return_inverse=True)
    shares = np.full((len(logs), menu.signals.max() + 1), 1e-12)
    np.add.at(shares, (at, menu.signals[delayed]), (frequency * menu.seconds)[delayed])
    centres, masses, mixes = logs.tolist(), shares.sum(axis=1).tolist(), list(shares)
    while len(centres) > 1:  # Ward's clustering: join the neighbours whose joining changes least
        losses = [
            (b - a) ** 2 * m * n / (m + n)
            for a, b, m, n in zip(centres, centres[1:], masses, masses[1:], strict=False)
        ]
        i = min(range(len(losses)), key=losses.__getitem__)
        if len(centres) <= most and losses[i] > 2e-3:
            # Neighbours that play the same signals are one broad optimum, not two.
            alike = np.minimum(mixes[i] / masses[i], mixes[i + 1] / masses[i + 1]).sum() > 0.7
            if centres[i + 1] - centres[i] > (1.0 if alike else 0.68):
                break
        mass = masses[i] + masses[i + 1]
        centres[i : i + 2] = [(centres[i] * masses[i] + centres[i + 1] * masses[i + 1]) / mass]
        masses[i : i + 2], mixes[i : i + 2] = [mass], [mixes[i] + mixes[i + 1]]
    return np.exp(centres)


def useful_delays(problem: Problem, limits: tuple[float, float], spacing: float) -> Array:
    """Delays a factor `spacing` apart, over all that could be best at the problem's point."""
    rates = problem.model.rates(problem.point)
    fastest = problem.model.fastest_rate(problem.point)
    shortest, longest = np.clip([0.04 / fastest, 2.0 / rates.min()], *limits)
    return np.geomspace(shortest, longest, 1 + int(np.log(longest / shortest) / np.log(spacing)))
