"""Frames from a known map of T1, without a rig."""

import numpy as np

SHAPE = (24, 32)
US = np.geomspace(10, 6000, 10).round()
DELAYS = US / 1e6


def t1_map(shape=SHAPE):
    """It differs along both axes, so that a turned or mirrored image is seen."""
    rows, columns = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    return 5e-4 * 2**rows * 1.5**columns


def frames(contrast=0.3, light=3000, seed=0, delays=DELAYS, shape=SHAPE, stretch=1.0):
    """[delay, row, column] in uint16."""
    decay = np.exp(-((np.reshape(delays, (-1, 1, 1)) / t1_map(shape)) ** stretch))
    return np.random.default_rng(seed).poisson(light * (1 + contrast * decay)).astype(np.uint16)


def assert_true_to(estimate, truth):
    z = ((estimate.t1 - truth) / estimate.sigma_t1)[estimate.flags == 0]
    assert z.size > 0.9 * truth.size
    assert abs(z.mean()) < 0.25
    assert 0.8 < z.std() < 1.2
