import numpy as np
import pytest
from scipy.optimize import brentq, least_squares

from relax_bluesky.physics import Shape

AGES = np.r_[0.0, np.geomspace(1e-3, 10, 40)]


def drawn(seed):
    return Shape(np.random.default_rng(seed).normal(size=len(Shape().coefficients)))


def test_without_coefficients_it_is_one_exponential():
    assert Shape().decay(AGES) == pytest.approx(np.exp(-AGES), abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_any_shape_falls_from_one_and_passes_one_over_e_at_t1(seed):
    shape = drawn(seed)
    assert shape.decay(np.array([0.0, 1.0])) == pytest.approx([1, 1 / np.e])
    assert (np.diff(shape.decay(AGES)) < 0).all()


@pytest.mark.parametrize("seed", range(5))
def test_its_derivatives_are_those_of_its_decay(seed):
    shape, step = drawn(seed), 1e-6
    later = shape.decay(AGES * np.exp(-step))
    assert shape.by_t1(AGES) == pytest.approx((later - shape.decay(AGES)) / step, 0.01, 1e-4)
    moved = [Shape(shape.coefficients + step * unit) for unit in np.eye(len(shape.coefficients))]
    changes = np.array([each.decay(AGES) - shape.decay(AGES) for each in moved]).T / step
    assert shape.by_coefficient(AGES) == pytest.approx(changes, abs=1e-5)


@pytest.mark.parametrize(
    "decay", [lambda t: np.exp(-(t**0.6)), lambda t: 0.4 * np.exp(-10 * t) + 0.6 * np.exp(-t)]
)
def test_a_fit_of_it_finds_the_one_over_e_time_of_real_shapes(decay):
    def misfit(x):
        return np.r_[(Shape(x[1:]).decay(AGES / np.exp(x[0])) - decay(AGES)) / 1e-3, x[1:]]

    best = least_squares(misfit, np.zeros(1 + len(Shape().coefficients))).x
    t1 = brentq(lambda t: decay(t) - 1 / np.e, 0.1, 10)
    assert np.exp(best[0]) == pytest.approx(t1, rel=3e-3)
    assert Shape(best[1:]).stretch == pytest.approx(
        -np.log(-np.log(decay(t1 / 3))) / np.log(3), 0.01
    )
