"""The default strategy: the drift-proof cycle that reaches the goal in the least lab time."""

import numpy as np

from ..options import MICROWAVES
from ..physics import Array, Shot
from ..settings import PAPER_SIGNALS, Settings
from ._design import Menu, Problem, best_design, descent, main_delays, useful_delays
from ._rounding import whole_repeats
from ._strategy import Cycle, Knowledge, Strategy

#: How much longer a run may take for the model check. With whole repeats, it comes to about 5 %.
_CHECK_PRICE = 1.03
#: At 7 % combined width, this shows a double-quantum rate of half the slower rate at 3.5 sigma.
_CLEAR_SIGHT = 0.06
_CARE = 0.12
_LADDER = 4.0


class Optimal(Strategy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._turns = MICROWAVES[settings.microwaves]
        self._signals = PAPER_SIGNALS if settings.signals == "paper" else settings.decay.signals
        self._limits = settings.delay_range

    def aim(self, known: Knowledge) -> Array:
        if self._searching(known):
            return np.array([1.0, known.elapsed + 1e-9, *np.ones(2 * len(known.mean) - 1)])
        scales = self.settings.decay.scales(known.mean)
        return np.array([2.0 + known.located, *scales, *self._weights(known) ** 0.15])

    def design(self, known: Knowledge) -> list[Cycle]:
        if self._searching(known):
            return [self._ladder(known)]
        settings, weights = self.settings, self._weights(known)
        problem = Problem(
            settings.decay, known.mean, self._signals, self._turns, settings.shot_overhead
        )
        check = settings.check and known.located and bool(settings.decay.rivals(known.mean))
        menu, frequency = self._solve(problem, weights, check, 16 if known.located else 10)
        if settings.repetitions:  # then the cycle's length sets the batch's, so keep it short
            ways = whole_repeats(menu, frequency, min(settings.max_shots, 24), np.inf)
        else:
            ways = whole_repeats(menu, frequency, settings.max_shots, settings.max_batch_time)
        cost, sight = menu.appraise(ways, weights)
        blindness = -np.log(sight.clip(1e-9, _CLEAR_SIGHT)) if check else 0.0
        repeats = ways[(np.log(cost) + 0.05 * blindness + 0.004 * np.log(ways.sum(1))).argmin()]
        cycles = [
            tuple(
                Shot.of(self._signals[menu.signals[i]], self._rounded(menu.delays[i]), repeats[i])
                for i in np.lexsort((menu.signals, -menu.delays))
                if repeats[i] and menu.turns[i] == turn
            )
            for turn in range(len(self._turns))
        ]
        return [cycle for cycle in cycles if cycle]

    def _solve(
        self, problem: Problem, weights: Array, check: bool, steps: int
    ) -> tuple[Menu, Array]:
        """Optimise over many delays, gather them into a few, and optimise over those."""
        menu = problem.menu(useful_delays(problem, self._limits, 1.6))
        most = len(weights) + 1 + (self._turns == ((),))
        best = best_design(menu, weights, steps)
        if not check:
            menu = problem.menu(main_delays(menu, best.frequency, most))
            return menu, best_design(menu, weights, steps + 3).frequency
        careful = best_design(menu, weights, steps, _CARE)
        menu = problem.menu(main_delays(menu, careful.frequency, most))
        # Care less and less for the check, until it is cheap enough and no sharper than it needs.
        care = _CARE * 0.88 ** np.maximum(np.arange(48) - 9, 0)
        for step, design in enumerate(descent(menu, weights, care.tolist())):
            if step > 12 and design.cost < _CHECK_PRICE * best.cost and design.sight < _CLEAR_SIGHT:
                break
        return menu, design.frequency

    def _rounded(self, delay: float) -> float:
        return delay and float(np.clip(float(f"{delay:.3g}"), *self._limits))

    def _weights(self, known: Knowledge) -> Array:
        """How much each parameter's relative variance counts."""
        weights = known.targets.copy()
        if self.settings.precision is not None and known.located:
            # The goal is the *worst* width: give a parameter time in proportion to its cost, which
            # for a single-quantum rate follows its delay, and more if it lags.
            weights *= self.settings.decay.shot_times(known.mean, self.settings.shot_overhead)
            weights *= known.goal_widths**4
        # Even a parameter that is not wanted must be pinned down for the delays to be right.
        return np.maximum(weights / weights.max(), 1e-3 if known.located else 0.05)

    def _searching(self, known: Knowledge) -> bool:
        """Without a pi pulse no shot shows the signal's size, so the decay must first be seen."""
        contrast = known.estimator.contrasts.get(0)
        seen = contrast and contrast.value > 5 * contrast.sigma and known.widths[0] < 0.5
        return self._turns == ((),) and not seen

    def _ladder(self, known: Knowledge) -> Cycle:
        """Delays a fixed factor apart, which grow with the time spent until they pass T1."""
        affordable = known.elapsed * known.power / 150
        guess = 3 * (self.settings.guess or {}).get("t1", 0.0)
        over = 4 * known.estimator.posterior.quantiles([2.0])[0, 0]  # the decay surely is, by then
        rung = np.ceil(np.log2(min(max(affordable, guess, 1e-5), over)))
        longest = float(np.clip(2.0**rung, *self._limits))
        self.has_looked_everywhere = longest >= self._limits[1]
        delays = {self._rounded(longest / _LADDER**step) for step in range(3)}
        return (*(Shot(0, 0, delay) for delay in sorted(delays)[::-1]), Shot(0, 0, 0.0, 2))
