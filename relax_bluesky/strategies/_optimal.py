"""The default strategy: the drift-proof cycle that reaches the goal in the least lab time."""

import numpy as np

from ..errors import InputError
from ..physics import Array, Shot
from ..settings import MICROWAVES, PAPER_SIGNALS, Settings
from ._design import Menu, Problem, descend, main_delays, useful_delays
from ._strategy import Cycle, Knowledge, Strategy

#: How much longer a run may take for the sake of the model check.
_CHECK_PRICE = 1.05
_LADDER = 4.0


class Optimal(Strategy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if settings.likelihood == "ratio":
            raise InputError(
                "strategy optimal needs likelihood counts; the paper's ratio goes with strategy "
                "nob, obe or nap"
            )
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
        menu = problem.menu(useful_delays(problem, self._limits, 1.6))
        frequency = descend(menu, weights, 18)
        budget, delays = None, len(weights) + (self._turns == ((),))
        if settings.check and known.located and menu.slopes[:, -1].any():
            budget = _CHECK_PRICE * menu.variances(frequency) @ weights
            frequency = descend(menu, weights, 21, frequency + 0.002 / menu.seconds, budget)
        menu = problem.menu(main_delays(menu, frequency, delays + 1))
        frequency = descend(menu, weights, 36 if budget else 21, None, budget)
        repeats = self._whole(menu, frequency, weights)
        cycles = [
            tuple(
                Shot.of(self._signals[menu.signals[i]], self._rounded(menu.delays[i]), repeats[i])
                for i in np.lexsort((menu.signals, -menu.delays))
                if repeats[i] and menu.turns[i] == turn
            )
            for turn in range(len(self._turns))
        ]
        return [cycle for cycle in cycles if any(shot.delay for shot in cycle)] or cycles

    def _rounded(self, delay: float) -> float:
        return delay and float(np.clip(float(f"{delay:.3g}"), *self._limits))

    def _weights(self, known: Knowledge) -> Array:
        """How much each parameter's relative variance counts."""
        weights = known.targets.copy()
        if self.settings.precision is not None and known.located:
            # The goal is the *worst* width: give a parameter time in proportion to its cost, which
            # for a single-quantum rate follows its delay, and more if it lags.
            if self.settings.model == "two-rate":
                weights *= 0.25 / known.mean + self.settings.shot_overhead
            weights *= known.goal_widths**4
        # Even a parameter that is not wanted must be pinned down for the delays to be right.
        return np.maximum(weights / weights.max(), 1e-3 if known.located else 0.05)

    def _whole(self, menu: Menu, frequency: Array, weights: Array) -> Array:
        """Whole repeats for the shortest cycle that is nearly as good as `frequency`."""
        settings = self.settings
        share, reference = frequency * menu.seconds, menu.delays == 0
        busiest = (menu.baselines * frequency).max(axis=1) @ menu.baselines
        kept = ~reference & (frequency > 0.08 * busiest)
        kept &= (menu.baselines @ share) @ menu.baselines > 0.003
        kept &= (menu.baselines @ kept) @ menu.baselines > 1 - (len(menu.baselines) == 1)
        if not kept.any():  # no delay within the limits says anything
            kept = ~reference & (menu.delays == menu.delays[share.argmax()]) | (menu.delays > 0)
        # Every amplitude that a delayed shot depends on needs its reference at zero delay.
        amplitudes = menu.slopes[:, menu.parameters : -1] != 0
        for turn in range(len(self._turns)):
            here = menu.turns == turn
            unused = ~amplitudes[kept & here].any(axis=0)
            kept |= reference & here & ~amplitudes[:, unused].any(axis=1)
        # At a fixed R the cycle's length sets the batch's, so keep it short.
        most = min(settings.max_shots, 24) if settings.repetitions else settings.max_shots
        longest = np.inf if settings.repetitions else settings.max_batch_time
        options = []
        for size in sorted({8, 12, 16, 24, 32, 48, 64, 96, 128, 190}):
            repeats = kept * np.maximum(np.round(frequency * size / frequency[kept].sum()), 1)
            while repeats.sum() > most and repeats.max() > 1:
                repeats[repeats.argmax()] -= 1
            while repeats.sum() > most:
                repeats[np.where(~reference & (repeats > 0), share, np.inf).argmin()] = 0
            if options and (size > 1.5 * most or repeats @ menu.seconds > longest):
                break
            mismatch = (repeats * menu.seconds / (repeats @ menu.seconds) - share) ** 2
            options.append(((mismatch / (share + 1e-3))[kept].sum(), repeats))
        best = min(loss for loss, _ in options)
        return next(repeats for loss, repeats in options if loss <= best + 0.01).astype(int)

    def _searching(self, known: Knowledge) -> bool:
        """Without a pi pulse no shot shows the signal's size, so the decay must first be seen."""
        contrast = known.estimator.contrasts.get(0)
        seen = contrast and contrast.value > 5 * contrast.sigma and known.widths[0] < 0.5
        return self._turns == ((),) and not seen

    def _ladder(self, known: Knowledge) -> Cycle:
        """Delays a fixed factor apart, whose longest grows with the time spent looking."""
        shots = known.elapsed * known.power / 150
        guess = 3 * (self.settings.guess or {}).get("t1", 0.0)
        rung = np.ceil(np.log(max(shots, guess, 1e-5)) / np.log(2))
        longest = float(np.clip(2.0**rung, *self._limits))
        self.has_looked_everywhere = longest >= self._limits[1]
        delays = {self._rounded(longest / _LADDER**step) for step in range(3)}
        return (*(Shot(0, 0, delay) for delay in sorted(delays)[::-1]), Shot(0, 0, 0.0, 2))
