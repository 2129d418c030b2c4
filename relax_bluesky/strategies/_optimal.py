"""The default strategy: the drift-proof cycle that reaches the goal in the least lab time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..options import MICROWAVES
from ..physics import ROOMY_GAP, Array, Shot, room_for_gaps
from ..settings import PAPER_SIGNALS, Settings
from ._design import (
    Candidates,
    Problem,
    best_design,
    improving_designs,
    judge_cycles,
    main_delays,
    whole_repeats,
    with_every_delay,
)
from ._strategy import Cycle, Knowledge, Strategy


class _Effort(NamedTuple):
    """How much a design gives to the check."""

    #: How much longer the run may take. Whole repeats add about 2 %.
    price: float
    #: The check's weight in the design, from which it is lowered until the price is met.
    weight: float
    #: The rival's chi-square that is enough.
    enough: float


#: At 7 % combined width, this shows a double-quantum rate of half the slower rate at 3.5 sigma.
_USUAL = _Effort(1.03, 0.12, 0.06)
_IN_DOUBT = _Effort(1.3, 0.6, np.inf)
#: With rates this far apart, the +1 <-> -1 rate can hardly be seen, and a leak only with effort.
_UNEQUAL, _FOR_A_LEAK = 15.0, _Effort(1.08, 0.25, np.inf)
#: A laser that leaves some of the last spin starts +1 and -1 unequally filled, unless the cycle
#: ends as often in one as in the other. That would bias the shots with a read pulse.
_TILT_PRICE = 25.0
#: The share of the time that each delay gets at least, where they are to show a decay's shape.
_LEAST_SHARE = 0.05
#: The ratio of neighbouring delays while an all-optical run searches for its decay.
_SEARCH_STEP = 4.0
#: The most signal to give up so that the gaps between two pulses can be spread. Where the rates are
#: faster than that allows, `compile_batch` warns, and leaves the choice to the user.
_MOST_LOST = 0.1


class Optimal(Strategy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._turns = MICROWAVES[settings.microwaves]
        self._signals = PAPER_SIGNALS if settings.signals == "paper" else settings.decay.signals
        self._all_optical = settings.microwaves == "none"
        self._limits = settings.delay_range

    def aim(self, known: Knowledge) -> Array:
        if self._searching(known):
            return np.array([1.0, known.elapsed + 1e-9, *np.ones(2 * len(known.mean))])
        doubt = self._doubt(known)
        stage = 2.0 ** (1 + known.located + 2 * len(set(doubt) - {""}) + 4 * ("charge" in doubt))
        scales = self.settings.decay.scales(known.mean)
        # The weights must move by a large factor before the design changes much; so must the noise.
        return np.array([stage, *scales, *self._weights(known) ** 0.15, known.delayed_noise**0.3])

    def design(self, known: Knowledge) -> list[Cycle]:
        if self._searching(known):
            return [self._search_cycle(known)]
        settings = self.settings
        point, weights = known.coarse(known.mean), known.coarse(self._weights(known))
        doubt, signals = self._doubt(known), self._signals
        in_doubt, doubt = bool(doubt), doubt or self._usual_doubt(known)
        # A lone read pulse shows leaked light; and the tilt, which one transition cannot even out.
        needs_reads = "light-leak" in doubt or (len(self._turns) > 1 and "++" in signals)
        if needs_reads and settings.signals == "all":
            signals += ("0+", "0-")
        shape = known.estimator.shape
        problem = Problem(
            settings.decay.allowing(shape.model.allowances) if shape else settings.decay,
            point,
            signals,
            self._turns,
            settings.shot_overhead,
            doubt=doubt,
            noise=known.noise,
            reach=float(known.coarse(np.array(known.power * (3 * known.elapsed + 1)))),
        )
        has_rival = bool(doubt or settings.decay.rivals(known.mean))
        check = settings.check and known.located and has_rival
        effort = _IN_DOUBT if in_doubt else _FOR_A_LEAK if "light-leak" in doubt else _USUAL
        if shape:
            shots = problem.candidates(known.shape_delays)
            best = best_design(shots, weights, 16, effort.weight if check and in_doubt else 0.0)
            per_second = with_every_delay(shots, best.per_second, _LEAST_SHARE)
        else:
            steps = 16 if known.located else 10
            shots, per_second = self._solve(problem, weights, effort if check else None, steps)
        repeats = self._best_repeats(shots, per_second, weights, check)
        cycles = [self._cycle(signals, shots, repeats, turn) for turn in range(len(self._turns))]
        return [cycle for cycle in cycles if cycle]

    def _playable(self, cycle: Cycle, known: Knowledge) -> Cycle:
        """All delays grow alike, if the gaps between two pulses need that in order to be spread."""
        room, longest = room_for_gaps(cycle), self._limits[1]
        lost = room * self.settings.decay.fastest_rate(known.mean) if known.located else 0.0
        if not room or self.settings.delay_offset >= ROOMY_GAP or lost > _MOST_LOST:
            return cycle
        return tuple(replace(s, delay=min(round(s.delay + room, 12), longest)) for s in cycle)

    def _solve(
        self, problem: Problem, weights: Array, effort: _Effort | None, steps: int
    ) -> tuple[Candidates, Array]:
        """Optimise over many delays, gather them into a few, and optimise over those."""
        many = problem.candidates(problem.useful_delays(self._limits, 1.6))
        most_delays = len(weights) + (2 if self._all_optical else 1)
        fastest = best_design(many, weights, steps)
        if effort is None:
            few = problem.candidates(main_delays(many, fastest.per_second, most_delays))
            return few, best_design(few, weights, steps + 3).per_second
        price, weight, enough = effort
        checking = best_design(many, weights, steps, weight)
        few = problem.candidates(main_delays(many, checking.per_second, most_delays))
        falling = weight * 0.88 ** np.maximum(np.arange(48) - 9, 0)
        for step, design in enumerate(improving_designs(few, weights, falling.tolist())):
            affordable = design.cost < price * fastest.cost
            if step > 12 and affordable and design.rival_chi_square < enough:
                break
        return few, design.per_second

    def _doubt(self, known: Knowledge) -> tuple[str, ...]:
        """The codes of two explanations that the counts leave open, and that shots could settle."""
        doubt = known.estimator.systematics.doubt
        can_settle = {"charge", "light-leak"} & set(doubt) and not self._all_optical
        return doubt if self.settings.check and known.located and can_settle else ()

    def _usual_doubt(self, known: Knowledge) -> tuple[str, ...]:
        """What to check for without a reason, if not for the model's first rival."""
        if not (self.settings.check and known.located):
            return ()
        if self._all_optical:  # nothing cancels a change in charge
            return ("charge", "")
        rates = self.settings.decay.rates(known.mean)
        return ("light-leak", "") if rates.max() > _UNEQUAL * rates.min() else ()

    def _best_repeats(
        self, shots: Candidates, per_second: Array, weights: Array, check: bool
    ) -> Array:
        """The rounding that costs least, with a preference for those that balance best."""
        settings = self.settings
        if settings.repetitions:  # then the cycle's length sets the batch's, so keep it short
            cycles = whole_repeats(shots, per_second, min(settings.max_shots, 24), np.inf)
        else:
            cycles = whole_repeats(shots, per_second, settings.max_shots, settings.max_batch_time)
        cost, chi_square = judge_cycles(shots, cycles, weights)
        references = cycles[:, shots.delays == 0]
        slots = np.maximum(np.gcd.reduce(references, axis=1), 1)
        penalty = np.log(cost) - 0.02 * np.log(slots)
        if self._turns == ((1, -1),) and settings.signals == "all":
            penalty += _TILT_PRICE * (cycles @ shots.tilts / cycles.sum(axis=1)) ** 2
        if check:
            penalty -= 0.05 * np.log(chi_square.clip(1e-9, _USUAL.enough))
        return cycles[penalty.argmin()]

    def _cycle(
        self, signals: tuple[str, ...], shots: Candidates, repeats: Array, turn: int
    ) -> Cycle:
        """The shots of one turn, longest delay first."""
        return tuple(
            Shot.of(signals[shots.signals[i]], self._rounded(shots.delays[i]), repeats[i])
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
