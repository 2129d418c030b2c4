"""The Cramer-Rao bound: the least lab time that any drift-proof measurement could take."""

from dataclasses import dataclass, replace

import numpy as np

from ..inference import MODELS, TwoRate
from ..physics import Rates, Readout, Shot, photons_per_shot
from ..quantities import parse_choice, parse_positive
from ..settings import PAPER_SIGNALS
from ._design import Problem, best_design, main_delays, useful_delays


@dataclass(frozen=True)
class Bound:
    """`cost` is the sum of the rates' relative variances times the lab time, in seconds.

    `shots` maps each shot of the best cycle to its share of the time.
    """

    cost: float
    shots: dict[Shot, float]

    def time_to(self, width: float | str) -> float:
        """The least lab time to a combined relative width, without the batches' overhead."""
        return self.cost / parse_positive(width, "fraction", "width") ** 2


def cramer_rao_bound(
    rates: Rates,
    readout: Readout | None = None,
    *,
    shot_overhead: float | str = 4e-6,
    signals: str = "all",
) -> Bound:
    """The best that any drift-proof cycle can do at known rates; three of them if `gamma_dq` > 0.

    >>> round(cramer_rao_bound(Rates("3/ms", "1/ms")).time_to("7%"), -2)
    14200.0
    """
    readout = readout or Readout()
    model = MODELS["three-rate"]() if rates.gamma_dq else TwoRate()
    paper = parse_choice(signals, ("all", "paper"), "signals") == "paper"
    names = PAPER_SIGNALS if paper else model.signals
    plus, minus = 1 - readout.eta_plus, 1 - readout.eta_minus
    size = readout.f0 * readout.contrast * (3 * readout.alpha - 1) / 2
    problem = Problem(
        model,
        np.array([getattr(rates, name) for name in model.parameters]),
        names,
        [(1, -1)],
        parse_positive(shot_overhead, "time", "shot_overhead", or_zero=True),
        tuple(size * q for q in (plus, minus, plus**2, minus**2, plus * minus, 1.0)),
    )
    weights = np.ones(len(model.parameters))
    delays = useful_delays(problem, (0.0, np.inf), 1.1)
    for last in (False, True):
        menu = problem.menu(delays)
        shots = [Shot.of(names[s], t) for s, t in zip(menu.signals, menu.delays, strict=True)]
        # A shot's information falls with its variance: count it as that much slower.
        menu = replace(menu, seconds=menu.seconds * photons_per_shot(shots, rates, readout))
        best = best_design(menu, weights, 600)
        if not last:
            delays = main_delays(menu, best.frequency, len(weights) + 2)
    shares = zip(shots, (best.frequency * menu.seconds).tolist(), strict=True)
    return Bound(best.cost, {s: f for s, f in shares if f > 1e-3})
