"""Which cycle of frames gives the least mean squared relative error of T1 over the field."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..options import MapOptions
from ..physics import Batch, Shape, Shot
from ._fit import EXPONENTIAL, PixelFit
from ._pixels import Pixels
from ._tile import Floats

#: Delays stay this far apart, and each gets this share of the time, so that a decay of another
#: shape shows.
_SPACING, _LEAST_SHARE = 1.7, 0.04
#: All-optically every frame has the same shots, so that an error in the camera's offset is the
#: same in all. A delay then gets more time by having up to this many frames.
_MOST_FRAMES = 6
#: Seconds that a cycle may take, so that drift within it stays small; and while scouting.
_LONGEST_CYCLE, _LONGEST_SCOUT = 10.0, 2.0
_SCOUTING_DELAYS = 6
#: The shape is known as well as this many pixels would show it. Its error is common to all pixels,
#: so it counts this many times as much as their own.
_MOST_PIXELS, _COMMON_WEIGHT = 400, 4.0


class Population(NamedTuple):
    """The `weights` of some values of `t1`, in pixels with `light` photoelectrons per shot.

    If their decays have one `shape`, so many `pixels` help to find it.
    """

    t1: Floats
    weights: Floats
    light: float
    shape: Shape | None = None
    pixels: int = 1


def around(t1: float, light: float) -> Population:
    """A decade around the whole field's `t1`, while single pixels say too little."""
    return Population(t1 * np.geomspace(0.3, 3, 9), np.full(9, 1 / 9), light)


def population_of(pixels: Pixels, fit: PixelFit, share: float) -> Population:
    """The spread of T1 that best explains the usable `pixels`, whose own noise it leaves out.

    It is found by expectation-maximisation on the grid of the `fit`. Its tails are cut, since
    only a `share` of the pixels has to reach the precision.
    """
    usable = pixels.usable & (pixels.light > 0)
    gains = fit.gains[usable].astype(float)
    likelihood = np.exp((gains - gains.max(axis=1, keepdims=True)) / 2)
    likelihood = likelihood.reshape(len(gains), -1, len(fit.grid.log_t1)).sum(axis=1)
    weights = np.ones(likelihood.shape[1])
    for _ in range(20):
        posterior = likelihood * (weights + 1e-12)
        posterior /= posterior.sum(axis=1, keepdims=True)
        weights = posterior.mean(axis=0)
    tail, below = (1 - share) / 4, np.cumsum(weights)
    kept = (below > tail) & (below - weights < 1 - tail)
    light = pixels.light[usable]
    weights = (1 / light @ posterior)[kept]  # a dim pixel has the larger error
    return Population(
        np.exp(fit.grid.log_t1[kept]), weights / weights.sum(), float(np.median(light))
    )


class Cycle(NamedTuple):
    """At each of the `delays`, each kind of shot has so many `frames` of so many `repeats`."""

    delays: Floats
    repeats: Floats
    frames: Floats


@dataclass(frozen=True, eq=False)
class Designer:
    """Makes the cycles of an agent with these `settings`."""

    settings: MapOptions

    @cached_property
    def _kinds(self) -> tuple[int, ...]:
        """The states to prepare."""
        return {"none": (0,), "minus": (0, -1)}.get(self.settings.microwaves, (0, 1))

    @property
    def _unknowns(self) -> int:
        return 2 + (len(self._kinds) == 1) + bool(self.settings.stretch)

    @cached_property
    def _delay_range(self) -> tuple[float, float]:
        shortest, longest = self.settings.t1_bounds
        return self.settings.delay_bounds or (shortest / 5, 5 * longest)

    def shots(self, cycle: Cycle) -> list[Shot]:
        """A `cycle` as a batch lists it. The frames of one delay are spread through it."""
        return [
            Shot(kind, 0, delay, int(repeats))
            for turn in range(int(cycle.frames.max()))
            for delay, repeats, frames in zip(*(each.tolist() for each in cycle), strict=True)
            if turn < frames
            for kind in self._kinds
        ]

    def duration(self, batch: Batch) -> float:
        """The seconds for which a `batch` plays, with the readouts of its frames."""
        readouts = len(batch.shots) * batch.repetitions * self.settings.frame_overhead
        return batch.duration(self.settings.shot_overhead) + readouts

    def sweep(self, delays: tuple[float, ...]) -> Cycle:
        """These `delays` and zero, with the same shots at each."""
        every = np.unique([0.0, *delays])
        if len(every) < self._unknowns:
            raise InputError(f"delays must list at least {self._unknowns - 1} besides zero")
        return self._playable(every, np.ones(len(every)), _LONGEST_CYCLE)

    def scouting(self) -> Cycle:
        """Delays over all the range of T1. The whole field's light makes up for their spacing."""
        low, high = np.log(self.settings.t1_bounds)
        ends = np.exp([low + 0.15 * (high - low), high - 0.15 * (high - low)])
        first, last = ends.clip(*self._delay_range)
        first = max(min(first, last / 10), self._delay_range[0])
        last = min(max(last, first * 10), self._delay_range[1])
        delays = np.unique([0.0, *_rounded(np.geomspace(first, last, _SCOUTING_DELAYS))])
        shares = (delays + self.settings.shot_overhead + delays[1] / 10) ** -0.5
        return self._playable(
            delays, shares if len(self._kinds) == 2 else shares**0, _LONGEST_SCOUT
        )

    def best(self, population: Population) -> Cycle:
        """The best cycle for a `population`, with two more delays than the fit has unknowns."""
        from scipy.optimize import minimize

        count = self._unknowns + 1  # besides zero
        low, high = np.log(self._delay_range)
        spacing = min(np.log(_SPACING), (high - low) / count)

        def unpacked(x: Floats) -> tuple[Floats, Floats]:
            """From the log of the first delay and of the steps, and of each delay's shots."""
            logs = np.minimum(np.cumsum(x[:count]), high - spacing * np.arange(count)[::-1])
            return np.r_[0.0, np.exp(logs)], np.exp(np.r_[0.0, x[count:]])

        def objective(x: Floats) -> float:
            cycle = self._scaled(*unpacked(x), _LONGEST_CYCLE)
            seconds = self._seconds(cycle)[1:]
            neglect = np.maximum(np.log(_LEAST_SHARE * seconds.sum() / seconds), 0)
            # Most pixels should be seen to fall to 1/e, in case they do not share the shape.
            early = max(np.log(typical / cycle.delays[-1]), 0) if population.shape else 0.0
            return float(np.log(self.cost(cycle, population)) + neglect @ neglect + early**2)

        logs = np.log(population.t1.clip(*self.settings.t1_bounds))
        population = population._replace(t1=np.exp(logs))
        typical = np.interp(0.75, population.weights.cumsum(), population.t1)
        first = np.clip(logs.min() - 0.5, low, high)
        step = max((logs.max() - first + (len(self._kinds) == 1)) / (count - 1), spacing)
        start = np.r_[first, np.full(count - 1, step), np.full(count, -0.5)]
        limits = [(low, high), *[(spacing, None)] * (count - 1), *[(-7, 3)] * count]
        delays, shares = unpacked(minimize(objective, start, bounds=limits, tol=1e-3).x)
        return self._playable(_rounded(delays), shares, _LONGEST_CYCLE)

    def cost(self, cycle: Cycle, population: Population) -> float:
        """The mean relative variance of T1 times the lab time, but for a constant factor."""
        ages, shape = cycle.delays / population.t1[:, None], population.shape or EXPONENTIAL
        exponents, by_t1, by_coefficient = shape.local(ages)
        decays = np.exp(-exponents)
        slopes = [decays * by_t1, decays]
        if len(self._kinds) == 1:
            slopes.append(np.ones_like(ages))
        if self.settings.stretch:
            slopes.append(slopes[0] * np.log(ages + 1e-300))
        read_noise = self.settings.read_noise**2 / (cycle.repeats * max(population.light, 1e-9))
        weights = cycle.frames * cycle.repeats / (1 + read_noise)
        fisher = np.einsum("itd,jtd,d->tij", slopes, slopes, weights)
        covariance = np.linalg.inv(fisher + 1e-9 * weights.sum() * np.eye(len(slopes)))
        variance = population.weights @ covariance[:, 0, 0]
        if population.shape:
            bends = decays[..., None] * by_coefficient
            overlap = np.einsum("itd,d,tdk->tik", slopes, weights, bends)
            taken = covariance @ overlap  # by each pixel's own parameters
            left = (bends.mT * weights) @ bends - overlap.mT @ taken
            information = min(population.pixels, _MOST_PIXELS) * np.tensordot(
                population.weights, left, 1
            )
            # The prior counts as it will at the end, when a pixel's variance is the precision's.
            prior = (self.settings.precision or 0.1) ** 2 / variance * np.eye(len(information))
            added = (taken[:, 0] * np.linalg.solve(information + prior, taken[:, 0].T).T).sum(
                axis=1
            )
            variance += _COMMON_WEIGHT * population.weights @ added
        return float(variance * self._seconds(cycle).sum())

    def _seconds(self, cycle: Cycle) -> Floats:
        """That each delay takes in one cycle."""
        exposures = cycle.repeats * (cycle.delays + self.settings.shot_overhead)
        return len(self._kinds) * cycle.frames * (exposures + self.settings.frame_overhead)

    def _scaled(self, delays: Floats, shares: Floats, longest: float) -> Cycle:
        """Shots in proportion to `shares`, and as many as frame, pulser and time allow."""
        settings, ones = self.settings, np.ones(len(delays))
        repeats, frames = shares / shares.max(), ones
        if len(self._kinds) == 1:
            repeats, frames = ones, np.maximum(repeats * min(_MOST_FRAMES, 1 / repeats.min()), 1)
        shots = len(self._kinds) * repeats * frames
        seconds = shots @ (delays + settings.shot_overhead)
        longest = min(longest, settings.max_batch_time / 2)
        room = (settings.max_shots - len(self._kinds) * len(delays)) / shots.sum()
        return Cycle(
            delays, repeats * max(min(settings.frame_shots, room, longest / seconds), 1), frames
        )

    def _playable(self, delays: Floats, shares: Floats, longest: float) -> Cycle:
        frames = self._scaled(delays, shares, longest).frames.round()
        _, repeats, _ = self._scaled(delays, frames if len(self._kinds) == 1 else shares, longest)
        return Cycle(delays, np.maximum(np.floor(repeats + 1e-9), 1), frames)


def _rounded(delays: Floats) -> Floats:
    """To two digits, which a person can read and a pulser can play."""
    return np.array([float(f"{delay:.2g}") for delay in delays])
