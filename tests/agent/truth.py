"""An NV centre from the matrix exponential, sharing no code with the product."""

import numpy as np
from scipy.linalg import expm

from relax_bluesky import Batch, Shot

MINUS, ZERO, PLUS = range(3)


def propagator(plus, minus, dq, delay):
    matrix = np.zeros((3, 3))
    for a, b, rate in ((ZERO, PLUS, plus), (ZERO, MINUS, minus), (PLUS, MINUS, dq)):
        matrix[a, b] = matrix[b, a] = rate
    return expm((matrix - np.diag(matrix.sum(axis=0))) * delay)


def photons(
    shots, plus, minus, dq=0.0, f0=0.02, contrast=0.24, alpha=0.8, eta=(0.05, 0.05), wait=0.0
):
    def flipped(state, transition):
        moved = (1 - eta[int(transition < 0)]) * (state[ZERO] - state[transition + 1])
        return state + moved * (np.eye(3)[transition + 1] - np.eye(3)[ZERO])

    pumped = propagator(plus, minus, dq, wait) @ np.array([(1 - alpha) / 2, alpha, (1 - alpha) / 2])
    relax = {delay: propagator(plus, minus, dq, delay) for delay in {s.delay for s in shots}}
    zero = [flipped(relax[s.delay] @ flipped(pumped, s.prepare), s.read)[ZERO] for s in shots]
    return f0 * (1 - contrast + contrast * np.array(zero))


def expected(batch, *rates, **readout):
    return photons(batch.shots, *rates, **readout) * batch.readouts


def paper_batch(plus_delay=9e-5, minus_delay=2.6e-4, repetitions=10**6):
    shots = [
        Shot(prepare, 0, time)
        for sign, delay in ((1, plus_delay), (-1, minus_delay))
        for time in (delay, 0.0)
        for prepare in (0, sign)
    ]
    return Batch(shots, repetitions)


def run(agent, *rates, seed=0, most=400, **readout):
    """Measure until the agent is done or gives up; the lab time that it took."""
    rng, time = np.random.default_rng(seed), 0.0
    while not (agent.done or agent.no_contrast) and len(agent.history) < most:
        batch = agent.suggest()
        agent.ingest(batch, rng.poisson(expected(batch, *rates, **readout)))
        time += batch.duration(4e-6) + 1.0
    return time


def scores(estimate, **truth):
    return np.array([(m - truth[name]) / s for name, (m, s) in estimate.measured.items()])


def warns(estimate, words):
    return any(words in warning for warning in estimate.warnings)
