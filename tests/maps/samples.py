"""A camera's view of an NV layer, from rate equations. It shares no code with the fit."""

from dataclasses import dataclass, field, replace

import numpy as np

POLARISED = np.array([0.1, 0.8, 0.1])  # the populations of -1, 0 and +1
#: The eigenvectors of the rate matrix with one rate between each two states, over that rate.
RATES, VECTORS = np.linalg.eigh(np.ones((3, 3)) - 3 * np.eye(3))


@dataclass
class Sample:
    """`light` is photoelectrons a shot. `flicker` is the laser's noise in one frame."""

    t1: np.ndarray
    light: np.ndarray | float = 30.0
    dimming: np.ndarray | float = 0.035
    flip: np.ndarray | float = 0.85
    stretch: float = 1.0
    read_noise: float = 0.0
    flicker: float = 0.0
    drift: float = 0.0
    background: float = 0.0  # photoelectrons a second
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    decay: object = None  # against the delay over T1, in place of a stretched exponential
    recharge: float = 0.0  # by how much the share of NV- grows in the dark, and stays grown
    recharge_rate: float = 2e3

    def mean(self, shot):
        """Photoelectrons of one readout, in each pixel."""
        populations = self._pulsed(
            np.multiply.outer(POLARISED, np.ones(self.t1.shape)), shot.prepare
        )
        elapsed = (shot.delay / self.t1) ** self.stretch / 3
        if self.decay:
            elapsed = -np.log(self.decay(shot.delay / self.t1) + 1e-300) / 3
        modes = np.tensordot(VECTORS.T, populations, 1) * np.exp(np.multiply.outer(RATES, elapsed))
        populations = self._pulsed(np.tensordot(VECTORS, modes, 1), shot.read)
        emitted = self.light * (1 - self.dimming * (1 - populations[1]))
        emitted = emitted * (1 - self.recharge * np.expm1(-self.recharge_rate * shot.delay))
        return emitted + self.background * shot.delay

    def _pulsed(self, populations, state):
        if state:
            moved = self.flip * (populations[1] - populations[1 + state])
            populations[1] -= moved
            populations[1 + state] += moved
        return populations

    def frames(self, batch):
        """With `drift`, each batch has its own light and contrast, which vary over the field."""
        rng, now = self.rng, self
        if self.drift:
            slope = np.linspace(-1, 1, self.t1.shape[1])
            gains = np.exp(self.drift * (rng.normal(size=(2, 1)) + rng.normal(size=(2, 1)) * slope))
            now = replace(self, light=self.light * gains[0], dimming=self.dimming * gains[1])
        frames = np.empty((len(batch.shots), *self.t1.shape), np.float32)
        for frame, shot, readouts in zip(frames, batch.shots, batch.readouts, strict=True):
            laser = 1 + self.flicker * rng.normal() / np.sqrt(batch.repetitions)
            noise = self.read_noise * np.sqrt(batch.repetitions) * rng.normal(size=frame.shape)
            frame[...] = rng.poisson(now.mean(shot) * readouts * laser) + noise
        return frames


def spread(shape, seed=0, low=2e-4, high=2e-3, **more):
    """A sample whose T1 is log-uniform, pixel by pixel."""
    rng = np.random.default_rng(seed)
    return Sample(np.exp(rng.uniform(np.log(low), np.log(high), shape)), rng=rng, **more)


def uneven(shape, seed=0, **more):
    """The same with uneven light and microwaves, read noise, flicker and drift."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    usual = {"read_noise": 3.0, "flicker": 1e-3, "drift": 0.1}
    light, flip = 30 * np.exp(-(rows**2 + columns**2) / 2), 0.8 + 0.15 * rows
    return spread(shape, seed, light=light, flip=flip, **usual | more)


def measure(agent, sample, most=200):
    """Run `agent` on `sample` to its end. Returns the lab time."""
    seconds = 0.0
    while not (agent.done or agent.no_contrast) and agent.batches < most:
        batch = agent.suggest()
        agent.ingest(batch, sample.frames(batch))
        seconds += agent.duration(batch) + agent.overhead
    return seconds


def z_scores(estimate, t1):
    return ((estimate.t1 - t1) / estimate.sigma_t1)[estimate.flags == 0]


@dataclass
class InMemory:
    """A lab's stack."""

    delays: np.ndarray
    signal: np.ndarray
    second: np.ndarray | None = None
    reference: str | None = None

    @property
    def shape(self):
        return self.signal.shape[1:]

    def read(self, rows):
        return self.signal[:, rows], None if self.second is None else self.second[:, rows]
