"""The default strategy: the drift-proof cycle that reaches the goal in the least lab time."""

import numpy as np

from ..options import MICROWAVES
from ..physics import Array, Shot
from ..settings import PAPER_SIGNALS, Settings
from ._candidates import Candidates, Problem
from ._design import best_design, improving_designs, judge_cycles
from ._rounding import main_delays, whole_repeats
from ._strategy import Cycle, Knowledge, Strategy

#: How much longer a run may take for the model check. With whole repeats, it comes to about 5 %.
_CHECK_PRICE = 1.03
#: At 7 % combined width, this shows a double-quantum rate of half the slower rate at 3.5 sigma.
_ENOUGH_CHI_SQUARE = 0.06
#: The weight of the check in the design, from which it is lowered until the price is met.
_CHECK_WEIGHT = 0.12
#: The ratio of neighbouring delays while an all-optical run searches for its decay.
_SEARCH_STEP = 4.0


class Optimal(Strategy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._turns = MICROWAVES[settings.microwaves]
        self._signals = PAPER_SIGNALS if settings.signals == "paper" else settings.decay.signals
        self._all_optical = settings.microwaves == "none"
        self._limits = settings.delay_range

    def aim(self, known: Knowledge) -> Array:
        if self._searching(known):
            return np.array([1.0, known.elapsed + 1e-9, *np.ones(2 * len(known.mean) - 1)])
        stage = 3.0 if known.located else 2.0
        scales = self.settings.decay.scales(known.mean)
        # The weights must move by a large factor before the design changes much.
        return np.array([stage, *scales, *self._weights(known) ** 0.15])

    def design(self, known: Knowledge) -> list[Cycle]:
        if self._searching(known):
            return [self._search_cycle(known)]
        settings, weights = self.settings, self._weights(known)
        problem = Problem(
            settings.decay, known.mean, self._signals, self._turns, settings.shot_overhead
        )
        check = settings.check and known.located and bool(settings.decay.rivals(known.mean))
        shots, per_second = self._solve(problem, weights, check, 16 if known.located else 10)
        repeats = self._best_repeats(shots, per_second, weights, check)
        cycles = [self._cycle(shots, repeats, turn) for turn in range(len(self._turns))]
        return [cycle for cycle in cycles if cycle]

    def _solve(
        self, problem: Problem, weights: Array, check: bool, steps: int
    ) -> tuple[Candidates, Array]:
        """Optimise over many delays, gather them into a few, and optimise over those."""
        many = problem.candidates(problem.useful_delays(self._limits, 1.6))
        most_delays = len(weights) + (2 if self._all_optical else 1)
        fastest = best_design(many, weights, steps)
        if not check:
            few = problem.candidates(main_delays(many, fastest.per_second, most_delays))
            return few, best_design(few, weights, steps + 3).per_second
        checking = best_design(many, weights, steps, _CHECK_WEIGHT)
        few = problem.candidates(main_delays(many, checking.per_second, most_delays))
        falling = _CHECK_WEIGHT * 0.88 ** np.maximum(np.arange(48) - 9, 0)
        for step, design in enumerate(improving_designs(few, weights, falling.tolist())):
            affordable = design.cost < _CHECK_PRICE * fastest.cost
            if step > 12 and affordable and design.rival_chi_square < _ENOUGH_CHI_SQUARE:
                break
        return few, design.per_second

    def _best_repeats(
        self, shots: Candidates, per_second: Array, weights: Array, check: bool
    ) -> Array:
        """The rounding that costs least, with a slight preference for short cycles."""
        settings = self.settings
        if settings.repetitions:  # then the cycle's length sets the batch's, so keep it short
            cycles = whole_repeats(shots, per_second, min(settings.max_shots, 24), np.inf)
        else:
            cycles = whole_repeats(shots, per_second, settings.max_shots, settings.max_batch_time)
        cost, chi_square = judge_cycles(shots, cycles, weights)
        penalty = np.log(cost) + 0.004 * np.log(cycles.sum(axis=1))
        if check:
            penalty -= 0.05 * np.log(chi_square.clip(1e-9, _ENOUGH_CHI_SQUARE))
        return cycles[penalty.argmin()]

    def _cycle(self, shots: Candidates, repeats: Array, turn: int) -> Cycle:
        """The shots of one turn, longest delay first."""
        return tuple(
            Shot.of(self._signals[shots.signals[i]], self._rounded(shots.delays[i]), repeats[i])
            for i in np.lexsort((shots.signals, -shots.delays))
            if repeats[i] and shots.turns[i] == turn
        )

    def _rounded(self, delay: float) -> float:
        return float(np.clip(float(f"{delay:.3g}"), *self._limits)) if delay else 0.0

    def _weights(self, known: Knowledge) -> Array:
        """How much each parameter's relative variance counts."""
        weights = known.targets.copy()
        if self.settings.precision is not None and known.located:
            # The goal is the *worst* width: give a parameter time in proportion to what its shots
            # take, and more if it lags.
            weights *= self.settings.decay.shot_times(known.mean, self.settings.shot_overhead)
            weights *= known.goal_widths**4
        # Even a parameter that is not wanted must be pinned down for the delays to be right.
        return np.maximum(weights / weights.max(), 1e-3 if known.located else 0.05)

    def _searching(self, known: Knowledge) -> bool:
        """Without a pi pulse no shot shows the signal's size, so the decay must first be seen."""
        contrast = known.estimator.contrasts.get(0)
        seen = contrast and contrast.value > 5 * contrast.sigma and known.widths[0] < 0.5
        return self._all_optical and not seen

    def _search_cycle(self, known: Knowledge) -> Cycle:
        """Delays a fixed factor apart, which grow with the time spent until they pass T1."""
        affordable = known.elapsed * known.power / 150
        guessed = 3 * (self.settings.guess or {}).get("t1", 0.0)
        decayed = 4 * known.estimator.posterior.quantiles([2.0])[0, 0]
        wanted = min(max(affordable, guessed, 1e-5), decayed)
        longest = float(np.clip(2.0 ** np.ceil(np.log2(wanted)), *self._limits))
        self.has_looked_everywhere = longest >= self._limits[1]
        delays = {self._rounded(longest / _SEARCH_STEP**step) for step in range(3)}
        return (*(Shot(0, 0, delay) for delay in sorted(delays, reverse=True)), Shot(0, 0, 0.0, 2))
