"""The solver of all fits, against textbook results and seeded noise of known kinds."""

import numpy as np
import pytest
from scipy import signal, stats

from relax_bluesky.fitting._noise import Noise
from relax_bluesky.fitting._solver import Points, Prior, chances, solve, with_first_points

WIDE = [Prior(0, 100), Prior(0, 100)]


def line(y, errors=None, priors=WIDE, **options):
    x = np.linspace(0, 1, len(y))
    points = Points(x, y, np.full(len(y), errors or 1.0), errors is not None)
    return solve(points, lambda values: values[0] + values[1] * x, priors, **options)


def correlated(rng, count, memory):
    steps = np.sqrt(1 - memory**2) * rng.normal(size=count + 100)
    return signal.lfilter([1], [1, -memory], steps)[100:]


@pytest.mark.parametrize("wander", [0.0, 0.3, 50.0])
def test_the_noise_agrees_with_its_full_covariance(wander):
    rng, places = np.random.default_rng(0), np.arange(12)
    extra, columns = 1e4 * (places == 3), rng.normal(size=(12, 2))
    shared = wander * np.exp(-np.abs(places - places[:, None]) / 5)
    full = (np.eye(12) + shared) / (1 + wander) + np.diag(extra)
    noise, inverse = Noise(extra, 2.0, wander, 5.0), np.linalg.inv(full)
    assert noise.weighted(columns) == pytest.approx(inverse @ columns)
    assert noise.weights == pytest.approx(inverse.diagonal())
    assert noise.log_determinant == pytest.approx(np.linalg.slogdet(full)[1])
    white = noise.whitened(columns)
    assert white.T @ white == pytest.approx(columns.T @ inverse @ columns / 4)


def test_few_points_give_students_errors():
    x, y = np.linspace(0, 1, 8), np.random.default_rng(1).normal(size=8)
    found, textbook = line(y, quick=True), stats.linregress(x, y)
    assert found.values[1] == pytest.approx(textbook.slope, rel=1e-3)
    assert found.sigmas[1] == pytest.approx(textbook.stderr * stats.t(6).std(), rel=0.02)


def test_evidences_differ_as_the_probabilities_of_the_points_do():
    x = np.linspace(0, 1, 200)
    y, widths = 0.5 * x + np.random.default_rng(2).normal(0, 0.9, 200), (0.1, 30.0)
    found = [line(y, 1.0, [Prior(0, 1), Prior(0, width)], quick=True).evidence for width in widths]
    covariances = [np.eye(200) + 1 + width**2 * np.outer(x, x) for width in widths]
    exact = [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
    assert chances(found) == pytest.approx(chances(exact), abs=0.01)


@pytest.mark.parametrize(
    ("noise", "errors"),
    [
        (lambda rng: rng.normal(size=10), None),
        (lambda rng: rng.normal(size=40), 1.0),
        (lambda rng: rng.normal(size=40), 0.3),
        (lambda rng: correlated(rng, 100, 0.7), None),
        (lambda rng: rng.standard_t(2, 40), None),
    ],
    ids=["few", "stated", "understated", "correlated", "heavy tails"],
)
@pytest.mark.slow
def test_errors_are_honest(noise, errors):
    rng = np.random.default_rng(3)
    fits = [line(noise(rng), errors, robust=True) for _ in range(50)]
    assert 0.7 < np.std([each.values[1] / each.sigmas[1] for each in fits]) < 1.25


@pytest.mark.parametrize("size", [12, 1e3, 1e7])
@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_strays_of_any_size_are_found_and_no_others(size, memory):
    y = correlated(np.random.default_rng(4), 60, memory)
    clean = line(y, robust=True)
    y[[0, 20, 21, 45]] += size * np.array([1, -1, 2, 1])
    found = line(y, robust=True)
    assert not clean.strays.any() and not line(y).strays.any()
    assert np.flatnonzero(found.strays).tolist() == [0, 20, 21, 45]
    assert found.values[1] == pytest.approx(clean.values[1], abs=clean.sigmas[1])


@pytest.mark.parametrize("count", [0, 1, 2])
def test_the_evidence_says_how_many_first_points_are_unsettled(count):
    y = np.linspace(0, 20, 15) + np.random.default_rng(5).normal(size=15)
    y[:count] += 10
    found = with_first_points(lambda unsettled: line(y, unsettled=unsettled))
    assert np.argmax([each.evidence for each in found]) == count


def test_limits_hold_and_the_unit_does_not_matter():
    y = np.linspace(0, 9, 30) + np.random.default_rng(6).normal(size=30)
    assert line(y, priors=[Prior(0, 100), Prior(0, 100, high=5)]).values[1] == pytest.approx(
        5, 0.01
    )
    tiny = line(1e-12 * y, priors=[Prior(0, 1e-10)] * 2)
    assert 1e12 * tiny.sigmas == pytest.approx(line(y).sigmas, rel=1e-3)
