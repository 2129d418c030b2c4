"""What every strategy shares: what it knows, when it rethinks, and how long a batch lasts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, sqrt

import numpy as np

from ..inference import Estimator
from ..physics import EARLY, MOST_SHOTS, VARIANTS, Array, Batch, Shape, Shot, lengthening, repeated
from ..settings import Settings

Cycle = tuple[Shot, ...]

#: Until it is measured: the paper's signal squared over its variance, for one readout.
_TYPICAL_POWER = 5e-4
#: A cycle is kept until its amplitudes have this signal-to-noise ratio squared.
_ENOUGH_POWER = 20.0
#: Delays are chosen afresh once a rate has moved by this much, which costs about 1 % in time.
_RETHINK = 0.15
#: Repetitions that no lengthening leaves much of over.
_DIVISIBLE = 10**9 + 7
#: Errors that come from the scatter within a batch need a shot to be read about this often.
_READOUTS_FOR_ERRORS = 32
#: A cycle with fewer shots may have no room for the delays that show a shape.
SHOTS_FOR_SHAPE = 36
#: About this many shots at T1 give a relative error of 1, at a signal-to-noise ratio of 1 in each.
_SHOTS_TO_T1 = 60.0


@dataclass(frozen=True)
class Knowledge:
    """All that a strategy may look at. The true rates are not in it."""

    settings: Settings
    estimator: Estimator
    overhead: float

    @cached_property
    def elapsed(self) -> float:
        history = self.estimator.history
        return history.duration(self.settings.shot_overhead) + len(history) * self.overhead

    @cached_property
    def widths(self) -> Array:
        """Each parameter's standard deviation over its scale."""
        posterior = self.estimator.posterior
        return posterior.sigma / self.estimator.model.scales(posterior.mean)

    @cached_property
    def goal_widths(self) -> Array:
        """The widths that `precision` applies to: relative ones, but for a parameter that may be
        zero, which is judged against its scale."""
        posterior = self.estimator.posterior
        relative = posterior.sigma / posterior.mean
        return np.where(relative > 0.35, self.widths, relative)

    @property
    def width(self) -> float:
        return float((self.goal_widths * self.targets).max())

    @property
    def is_precise(self) -> bool:
        """Whether the precision is reached. Where the shape matters, the delays must have shown it.

        If they never can, only the error that more of the same would lessen must reach it.
        """
        goal, shape = self.settings.precision or 0.0, self.estimator.shape
        if shape is None or shape.is_tested:
            return self.width <= goal
        return not self._can_test_shape and shape.own[0] <= goal

    @property
    def _can_test_shape(self) -> bool:
        settings, (shortest, longest) = self.settings, self.settings.delay_range
        wanted = self._shape_delays
        has_room = shortest <= wanted[1] and wanted[-1] <= longest
        return has_room and settings.strategy != "nap" and settings.max_shots >= SHOTS_FOR_SHAPE

    @property
    def shape_delays(self) -> Array:
        """Delays that give the 1/e time of any decay, and show its shape, within the limits."""
        return np.unique(self._shape_delays.clip(*self.settings.delay_range))

    @property
    def _shape_delays(self) -> Array:
        """Two close in on T1 as it becomes known, so that only the decay near it matters. An early
        one shows the shape. Without microwaves, two late ones show where the decay ends."""
        spread = np.exp(min(0.6 * self.widths[0] ** 0.5, 0.7))
        ages = [EARLY * min(1.0, 1.5 / spread), 1 / spread, spread]
        if self.settings.microwaves == "none" and (shape := self.estimator.shape):
            late = np.geomspace(2.5, 100, 50)
            ages += [*np.interp([4.0, 11.0], Shape(shape.model.allowances).exponents(late), late)]
        return self.coarse(self.mean[0] * np.array(ages))

    @cached_property
    def targets(self) -> Array:
        """1 for each parameter that the user is after, and 0 for the rest."""
        names, target = self.estimator.model.parameters, self.settings.target
        return np.array([target in (None, name) for name in names], dtype=float)

    @cached_property
    def located(self) -> bool:
        """Whether the targets are known well enough for the best delays to be nearly settled."""
        return bool((self.widths * self.targets).max() < 0.3 and self.estimator.history)

    @cached_property
    def probability(self) -> Array:
        """The posterior over its points, leaning towards the user's guess while data allow it."""
        posterior = self.estimator.posterior
        probability = posterior.probability.ravel()
        if not self.settings.guess:
            return probability
        distance = sum(
            np.log(posterior.points[posterior.parameters.index(name)] / value) ** 2
            for name, value in self.settings.guess.items()
        )
        leaning = probability * (np.exp(-distance / (2 * 0.4**2)) + 1e-6)
        return leaning / leaning.sum()

    @cached_property
    def mean(self) -> Array:
        """The mean parameters. A wide posterior's mean is a fast rate, so its delays are cheap."""
        points = self.estimator.posterior.points
        is_time = np.array([each.kind == "time" for each in self.estimator.model.declared])
        return np.where(is_time, 1 / (1 / points @ self.probability), points @ self.probability)

    @cached_property
    def power(self) -> float:
        """The signal squared over its variance for one readout: what sets every measuring time."""
        seen = [c.power for c in self.estimator.contrasts.values() if c.seen]
        return min(seen, default=_TYPICAL_POWER)

    @cached_property
    def delayed_noise(self) -> float:
        """The measured variance of a readout at the useful delays, over that at zero delay."""
        if not self.estimator.history.has_errors:
            return 1.0
        noise = self.noise(0.25 / self.estimator.model.rates(self.mean))
        return 1.0 if noise is None else float(noise.mean())

    def noise(self, delays: Array) -> Array | None:
        """A readout's measured variance at `delays`, over that at zero; None for photon counts."""
        noise = self.estimator.relative_noise(delays)
        return None if noise is None else self.coarse(noise)

    def coarse(self, numbers: Array) -> Array:
        """For readings, `numbers` to three digits. Their last digits follow the amplifier's gain
        and offset, and must not decide between two equally good designs."""
        if not self.estimator.history.has_errors:
            return numbers
        mantissa, exponent = np.frexp(numbers)
        return np.ldexp(mantissa.round(3), exponent)

    @cached_property
    def time_left(self) -> float | None:
        """Lab seconds to the precision, if widths go on falling as 1 / sqrt(time)."""
        if self.settings.precision is None or not self.located:
            return None
        return self.elapsed * max((self.width / self.settings.precision) ** 2 - 1, 0.0)


class Strategy(ABC):
    """Chooses the next batch for an agent with these `settings`. A subclass writes `design`."""

    #: False while a lack of contrast may only mean that the delays have been too short.
    has_looked_everywhere = True

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._cycles: list[Cycle] = []
        self._durations: list[float] = []
        self._designed_for = np.ones(1)
        self._designed_at = 0.0
        self._turn = 0

    @abstractmethod
    def design(self, known: Knowledge) -> Sequence[Cycle]:
        """The cycles to play in turn, for what is `known`: several if the microwaves are retuned.

        Where there are several, equal repetitions of each must give the wanted mix.
        """

    def aim(self, known: Knowledge) -> Array:
        """Positive numbers in what is `known` that `design` depends on.

        It is called again when they have moved.
        """
        return known.mean

    def suggest(self, known: Knowledge) -> Batch:
        """The next batch, for what is `known`."""
        batches = len(known.estimator.history)
        if not self._cycles or (
            (batches - self._turn) % len(self._cycles) == 0 and self._outdated(known)
        ):
            cycles = self._lengthened(self.design(known))
            self._cycles = [self._playable(cycle, known) for cycle in cycles]
            self._durations = [self._duration(cycle) for cycle in self._cycles]
            self._designed_for, self._turn = self._aim(known), batches
            self._designed_at = self._played(known)
        cycle = self._cycles[(batches - self._turn) % len(self._cycles)]
        batch = Batch(cycle, self.settings.repetitions or self._repetitions(known))
        can_check = self.settings.likelihood == "counts" and known.located
        if can_check and (shots := self._check_shots(known, cycle)):
            seconds = batch.duration(self.settings.shot_overhead)
            repetitions = seconds / self._duration(shots)
            return Batch(shots, max(int(repetitions), 1))
        return batch

    def _aim(self, known: Knowledge) -> Array:
        """The delays for a shape follow the width too. While they do not show the shape, more of
        the same would never end the run, so they are chosen afresh as it grows."""
        shape = known.estimator.shape
        width = known.widths[0] if self.settings.decay.needs_shape else 1.0
        waited = known.elapsed if shape and known.located and not shape.is_tested else 1.0
        return np.r_[self.aim(known), width**0.25, waited]

    def _lengthened(self, cycles: Sequence[Cycle]) -> list[Cycle]:
        """Long enough to be balanced, so that even a rig plays what was suggested."""
        if self.settings.repetitions:
            return list(cycles)
        longest = max(map(self._duration, cycles))
        room = max(int(self.settings.max_batch_time / longest / 4), 1)
        shots = max(sum(shot.repeats for shot in cycle) for cycle in cycles)
        most = min(self.settings.max_shots, MOST_SHOTS, room * shots)
        factor = min(lengthening(Batch(cycle, _DIVISIBLE), most) for cycle in cycles)
        return [repeated(cycle, factor) for cycle in cycles]

    def _playable(self, cycle: Cycle, known: Knowledge) -> Cycle:
        """The `cycle` with any change that its pulses need. The paper's are played as defined."""
        return cycle

    def _check_shots(self, known: Knowledge, usual: Cycle) -> Cycle:
        """Shots to play in place of the `usual` ones, now and then, for a systematic effect.

        Correcting for ionisation needs to know how much light is left once the NV has ionised.
        """
        rate = known.estimator.unsure_ionisation
        if not rate or len(known.estimator.history) % 5:
            return ()
        delay = min(float(f"{2 / rate:.1g}"), self.settings.delay_range[1])
        references = sorted({shot.signal for shot in _shortest(usual)})
        return (Shot(0, 0, delay), *(Shot.of(signal, 0.0) for signal in references))

    def _outdated(self, known: Knowledge) -> bool:
        """The counts likelihood pools batches that share a cycle, so it pays to keep one."""
        if self.settings.likelihood == "ratio":
            return True
        repetitions = (self._played(known) - self._designed_at) / sum(self._durations)
        references = min(map(_references, self._cycles))
        if repetitions * references * known.power / 2 < 0.9 * _ENOUGH_POWER:
            return False
        return bool(np.abs(np.log(self._aim(known) / self._designed_for)).max() > _RETHINK)

    def _duration(self, cycle: Cycle) -> float:
        return Batch(cycle, 1).duration(self.settings.shot_overhead)

    def _played(self, known: Knowledge) -> float:
        return known.estimator.history.duration(self.settings.shot_overhead)

    def _repetitions(self, known: Knowledge) -> int:
        """Long batches waste less on overhead; short ones adapt sooner and overshoot less."""
        durations = self._durations
        overhead, elapsed = known.overhead * len(durations), known.elapsed
        # Overshoot by half a batch and overhead per batch together are least at this length.
        seconds = max(sqrt(2 * overhead * elapsed), 0.05 * elapsed, overhead)
        if not known.located:
            # Enough to learn roughly how far the signal has decayed at these delays.
            least = min(shot.repeats for cycle in self._cycles for shot in cycle)
            seconds = max(seconds, sum(durations) * _ENOUGH_POWER / known.power / least)
            seconds = min(seconds, max(2 * elapsed, 4 * overhead, 1.0))
        elif known.time_left is not None:
            seconds = max(min(0.5 * known.time_left, 0.6 * elapsed), 0.5 * seconds)
        if self.settings.decay.needs_shape:
            seconds = min(seconds, self._enough_for_shape(known))
        if self.settings.likelihood == "ratio":  # keep its bias to that of the paper's R = 1e6
            seconds = max(seconds, sum(durations) * 500 / known.power)
        most = int(self.settings.max_batch_time / max(durations))
        # The order of the shots follows the repetitions, and should differ from batch to batch.
        turns = len(known.estimator.history) // len(durations)
        most -= turns % min(VARIANTS, most // 4 + 1)
        wanted = int(seconds / sum(durations))
        if known.estimator.history.has_errors:
            commonest = min(max(shot.repeats for shot in cycle) for cycle in self._cycles)
            wanted = max(wanted, ceil(_READOUTS_FOR_ERRORS / commonest))
        return max(1, min(wanted, most))

    def _enough_for_shape(self, known: Knowledge) -> float:
        """A bright sample needs a few batches to find its T1, and each can be short."""
        if not known.estimator.history:
            return max(known.overhead, 0.25)
        if self.settings.precision is None or self.settings.microwaves == "none":
            return np.inf
        shots = _SHOTS_TO_T1 / known.power / self.settings.precision**2
        return max(shots * (known.mean[0] + self.settings.shot_overhead), known.overhead / 4)


def _references(cycle: Cycle) -> float:
    """Reference readouts per signal in one repetition."""
    shots = _shortest(cycle)
    return sum(shot.repeats for shot in shots) / len({shot.signal for shot in shots})


def _shortest(cycle: Cycle) -> Cycle:
    """The references: the shots at zero delay, or as near to it as the pulses allow."""
    least = min(shot.delay for shot in cycle)
    return tuple(shot for shot in cycle if shot.delay == least)


def drivable(signal: str, transitions: Sequence[int]) -> bool:
    """Whether a signal needs no pi pulses but those on `transitions`."""
    shot = Shot.of(signal, 0.0)
    return {shot.prepare, shot.read} <= {0, *transitions}
