"""Ensembles whose NVs have a spread of rates. They share no code with the product."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

_NORMAL, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


def mixture(rates, weights):
    weights = np.divide(weights, np.sum(weights))
    return lambda t: np.exp(-np.multiply.outer(t, rates)) @ weights


def in_t1(decay):
    """The `decay` against the time over its own 1/e time."""
    t1 = brentq(lambda t: decay(np.array(t)) - 1 / np.e, 1e-4, 1e3)
    return lambda ages: decay(np.asarray(ages) * t1)


SHAPES = {
    "one exponential": lambda ages: np.exp(-ages),
    "log-normal, 0.5": in_t1(mixture(np.exp(0.5 * _NORMAL), _WEIGHTS)),
    "log-normal, 1": in_t1(mixture(np.exp(_NORMAL), _WEIGHTS)),
    "stretch 0.8": lambda ages: np.exp(-(ages**0.8)),
    "nanodiamond": in_t1(mixture([10, 1], [0.4, 0.6])),
}
#: These played no part in choosing the model, its prior or the delays.
HELD_OUT = {
    "stretch 0.5": lambda ages: np.exp(-(ages**0.5)),
    "a power law": in_t1(lambda t: (1 + t) ** -1.5),
    "70 % five times faster": in_t1(mixture([5, 1], [0.7, 0.3])),
    "three exponentials": in_t1(mixture([30, 5, 1], [0.2, 0.3, 0.5])),
}


@dataclass
class Ensemble:
    """A contrast of 2 %. The `noise` is that of one gate, as a share of the light."""

    shape: object
    t1: float = 2e-4
    noise: float = 0.003
    counter: bool = False
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def light(self, shot):
        """Each NV's populations relax at its own rate, and their imbalance at a third of it."""
        state = self._pulsed(np.array([0.1, 0.8, 0.1]), shot.prepare)
        left, imbalance_left = self.shape(shot.delay / self.t1 / np.array([1, 3]))
        zero = 1 / 3 + (state[1] - 1 / 3) * left
        half = (state[2] - state[0]) / 2 * imbalance_left
        state = np.array([(1 - zero) / 2 - half, zero, (1 - zero) / 2 + half])
        return 1 - 0.03 * (1 - self._pulsed(state, shot.read)[1])

    @staticmethod
    def _pulsed(state, transition):
        moved = 0.9 * (state[1] - state[1 + transition])
        return state + moved * (np.eye(3)[1 + transition] - np.eye(3)[1])

    def play(self, batch):
        """What to ingest with the `batch`. Its brightness differs from the others' by 5 %."""
        light = np.array([self.light(shot) for shot in batch.shots]) * batch.readouts
        light *= np.exp(0.05 * self.rng.normal())
        if self.counter:
            return (self.rng.poisson(light / self.noise**2),)
        errors = self.noise * np.sqrt(batch.readouts)
        return 0.7 * batch.readouts - self.rng.normal(light, errors), errors


def measure(agent, ensemble, most=300):
    """Run `agent` to its end. Returns the lab time."""
    seconds = 0.0
    while not (agent.done or agent.no_contrast) and len(agent.history) < most:
        batch = agent.suggest()
        agent.ingest(batch, *ensemble.play(batch))
        seconds += batch.duration(agent.settings["shot_overhead"]) + agent.overhead
    return seconds
