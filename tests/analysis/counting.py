"""Photon counts from known rates, without a rig."""

import numpy as np

from relax_bluesky import Agent, Batch, Shot
from relax_bluesky.physics import Rates, Readout, photons_per_shot


def fixed_cycle(signals=("00", "+0", "-0", "++", "--", "+-"), delays=(0, 5e-5, 2e-4, 8e-4)):
    return [Shot.of(signal, delay) for delay in delays for signal in signals]


def fed_agent(batches=4, rates=None, shots=None, readout=None, **settings):
    agent, rng = Agent(**settings), np.random.default_rng(0)
    batch = Batch(shots or fixed_cycle(), 2_000_000)
    mean = photons_per_shot(batch.shots, rates or Rates(3e3, 1e3), readout or Readout())
    for _ in range(batches):
        agent.ingest(batch, rng.poisson(mean * batch.readouts))
    return agent
