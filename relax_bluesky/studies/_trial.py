"""One simulated measurement at the level of counts: an agent against the paper's matrices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..agent import Agent
from ..inference import Estimate
from ..physics import Array, Batch, Rates, Readout, photons_per_shot

_SLICES = 3  # moments per batch at which drifting conditions are sampled

#: The readout at a lab time in seconds.
Conditions = Callable[[float], Readout]
Seed = int | np.random.SeedSequence


def heavy_drift(readout: Readout, rng: np.random.Generator) -> Conditions:
    """Far more drift than a lab would put up with, over seconds to hours.

    f0 and the contrast swing by 35 % and 30 %, alpha by 0.1, each eta up by 0.25, and a
    background that grows with the delay by up to half of f0.
    """
    periods = np.exp(rng.uniform(np.log([[10.0], [300.0]]), np.log([[300.0], [1e4]]), (2, 6)))
    phases = rng.uniform(0, 2 * np.pi, periods.shape)

    def at(time: float) -> Readout:
        f0, contrast, alpha, plus, minus, glow = np.sin(2 * np.pi * time / periods + phases).mean(0)
        return replace(
            readout,
            f0=readout.f0 * (1 + 0.35 * f0),
            contrast=min(readout.contrast * (1 + 0.3 * contrast), 1.0),
            alpha=min(readout.alpha + 0.1 * alpha, 1.0),
            eta_plus=min(readout.eta_plus + 0.125 * (1 + plus), 1.0),
            eta_minus=min(readout.eta_minus + 0.125 * (1 + minus), 1.0),
            background=lambda delay: readout.f0 * (1 + glow) / 4 * delay / (delay + 1e-4),
        )

    return at


@dataclass(frozen=True)
class Step:
    """A batch that was played, its counts, and the lab time at its end."""

    batch: Batch
    counts: Array
    lab_time: float


class Experiment:
    """Plays batches on a simulated NV centre, and gives their counts to an agent."""

    def __init__(self, agent: Agent, rates: Rates, readout: Readout, drift: bool, seed: Seed):
        self._agent, self._rates, self._readout = agent, rates, readout
        self._rng = np.random.default_rng(seed)
        self._drift = heavy_drift(readout, self._rng) if drift else None
        self._lab_time = 0.0
        self.shot_overhead = agent.settings["shot_overhead"]

    def play(self, batch: Batch) -> Step:
        duration = batch.duration(self.shot_overhead)
        moments = self._lab_time + duration * (np.arange(_SLICES) + 0.5) / _SLICES
        readouts = [self._drift(moment) for moment in moments] if self._drift else [self._readout]
        photons = [photons_per_shot(batch.shots, self._rates, readout) for readout in readouts]
        counts = self._rng.poisson(np.mean(photons, axis=0) * batch.readouts).astype(float)
        self._agent.ingest(batch, counts)
        self._lab_time += duration + self._agent.overhead
        return Step(batch, counts, self._lab_time)


def simulate(
    agent: Agent,
    rates: Rates,
    readout: Readout | None = None,
    *,
    drift: bool = False,
    seed: Seed = 0,
) -> Iterator[Step]:
    """Feed `agent` simulated counts, batch after batch, for as long as the caller iterates.

    The NV centre has these true `rates`, and this `readout` or else the paper's. With `drift` all
    of the readout drifts heavily. `seed` seeds the counts and the drift.
    Time is booked with the agent's own `overhead` and `shot_overhead`.

    >>> agent = Agent(precision="10%")
    >>> step = next(s for s in simulate(agent, Rates("3/ms", "1/ms")) if agent.done)
    >>> 2000 < agent.estimate.gamma_plus < 4000
    True
    """
    experiment = Experiment(agent, rates, readout or Readout(), drift, seed)
    while True:
        yield experiment.play(agent.suggest())


def combined_width(estimate: Estimate) -> float:
    """The root of the summed relative variances: the paper's cost over sqrt(T)."""
    return float(np.linalg.norm([sigma / mean for mean, sigma in estimate.measured.values()]))
