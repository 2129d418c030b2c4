"""One T1 of an ensemble, whatever the shape of its decay and however bright it is."""

import numpy as np
import pytest

from relax_bluesky import Agent, Batch, Shot
from tests.agent.ensembles import HELD_OUT, SHAPES, Ensemble, measure

NANODIAMOND = SHAPES["nanodiamond"]


def measured(ensemble, **options):
    agent = Agent(**{"model": "single-rate", "precision": "2%", "shot_overhead": "20us", **options})
    measure(agent, ensemble)
    assert agent.done
    return agent


@pytest.mark.parametrize(
    ("options", "sample"),
    [
        ({}, {"noise": 3e-4}),
        ({}, {"noise": 0.01, "counter": True}),
        ({"strategy": "nob"}, {}),
        ({"microwaves": "plus"}, {}),
        ({"microwaves": "none"}, {}),
    ],
)
def test_a_nanodiamond_gives_its_one_over_e_time(options, sample):
    estimate = measured(Ensemble(NANODIAMOND, **sample), **options).review()
    assert estimate.parameters == ("t1",)
    assert estimate.t1 == pytest.approx(2e-4, abs=3 * estimate.sigma_t1)
    assert estimate.sigma_t1 <= 0.02 * estimate.t1
    assert set(estimate.warning_codes) <= {"all-optical"}
    true_stretch = -np.log(-np.log(NANODIAMOND(1 / 3))) / np.log(3)
    assert estimate.shape_stretch == pytest.approx(true_stretch, abs=0.06)
    assert "not one exponential" in str(estimate)


@pytest.mark.slow
def test_the_errors_hold_on_every_shape():
    z = []
    for seed, shape in enumerate([*(SHAPES | HELD_OUT).values()] * 6):
        rng = np.random.default_rng(seed)
        estimate = measured(Ensemble(shape, noise=3e-4 * 30 ** rng.random(), rng=rng)).review()
        z.append((estimate.t1 - 2e-4) / estimate.sigma_t1)
    assert abs(np.mean(z)) < 0.45
    assert 0.8 < np.std(z) < 1.25


@pytest.mark.parametrize("stretch", [None, False])
def test_a_bright_sample_does_not_end_before_the_delays_have_reached_t1(stretch):
    agent = measured(Ensemble(SHAPES["one exponential"], noise=1e-5), stretch=stretch)
    assert max(shot.delay for batch, _ in agent.history for shot in batch.shots) > 1.8e-4
    assert not agent.review().warnings


def test_insisting_on_one_exponential_warns_if_that_is_wrong():
    estimate = measured(Ensemble(SHAPES["stretch 0.8"]), stretch=False).review()
    assert "not-exponential" in estimate.warning_codes
    assert estimate.shape_stretch is None


def test_a_short_delay_alone_says_that_it_never_tested_the_shape():
    batch = Batch([Shot(state, 0, delay) for delay in (0, 2e-5) for state in (0, 1)], 10**5)
    agents = [Agent(model="single-rate", stretch=stretch) for stretch in (False, None)]
    for agent in agents:
        agent.ingest(batch, *Ensemble(NANODIAMOND).play(batch))
        assert agent.review().warning_codes == ("shape-untested",)
    insisting, allowing = (agent.review() for agent in agents)
    assert insisting.t1 < 1.2e-4 and insisting.sigma_t1 < 2e-6
    assert allowing.t1 == pytest.approx(2e-4, abs=2 * allowing.sigma_t1)


def test_a_run_whose_delays_cannot_reach_t1_ends_and_says_why():
    estimate = measured(Ensemble(SHAPES["stretch 0.8"]), delay_bounds=("1us", "50us")).review()
    assert estimate.warning_codes == ("shape-untested",)
    assert estimate.t1 == pytest.approx(2e-4, abs=2 * estimate.sigma_t1)


def test_a_t1_that_halves_is_named_as_a_change():
    ensemble = Ensemble(NANODIAMOND, noise=0.02)
    agent = measured(ensemble, precision="3%")
    ensemble.t1 /= 2
    for _ in range(2):
        batch = agent.suggest()
        agent.ingest(batch, *ensemble.play(batch))
    assert agent.review().warning_codes[0] == "rates-changed"
