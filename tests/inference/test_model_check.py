import numpy as np
import pytest

from relax_bluesky import Agent, Batch, Shot
from relax_bluesky.inference import budget_cells
from tests.agent.truth import expected, paper_batch, run, scores, warns

TRUTH = {"gamma_plus": 3e3, "gamma_minus": 1e3}
BATCH = paper_batch(repetitions=3 * 10**6)


def fed(means, seed=0, **settings):
    agent, rng = Agent(**settings), np.random.default_rng(seed)
    for mean in means:
        agent.ingest(BATCH, rng.poisson(mean))
    return agent.review()


@pytest.mark.parametrize(
    ("kind", "cells"), [("bound", ["< 0.1 %", "< 1.2 %"]), ("sigma", ["0.03 %", "1.2 %"])]
)
def test_the_budget_shows_no_small_bound_or_error_as_zero(kind, cells):
    line = {"cause": "charge", "kind": kind, "shifts": {"gamma_plus": 3e-4, "gamma_minus": 0.012}}
    assert budget_cells(line)[1:] == cells


def test_clean_runs_rarely_warn():
    clean = [expected(BATCH, 3e3, 1e3)] * 30
    assert sum(bool(fed(clean, seed).warnings) for seed in range(100)) <= 5


def test_drifting_brightness_is_not_excess_noise():
    means = [expected(BATCH, 3e3, 1e3, f0=f0) for f0 in np.geomspace(0.002, 0.08, 200)]
    assert fed(means).warnings == ()


@pytest.mark.parametrize("rates", [(3e3, 1e3, 2e3), (1.2e4, 1e4, 1.8e5), (1e4, 1e3, 2e3)])
def test_a_double_quantum_rate_names_three_rate(rates):
    agent = Agent(precision="5%")
    run(agent, *rates)
    assert warns(agent.review(), "three-rate")


@pytest.mark.slow
def test_the_result_says_how_large_a_double_quantum_rate_could_hide():
    limits = []
    for seed in range(7):  # noise moves each limit by about a third
        checked = Agent(precision="5%")
        run(checked, 3e4, 1e4, f0=0.1, seed=seed)
        limits.append(checked.review().gamma_dq_limit or np.inf)  # None after a false alarm
    assert np.median(limits) < 5e3
    blind = Agent("nob", precision="10%")
    run(blind, 3e4, 1e4, f0=0.1)
    assert "cannot see a +1 <-> -1 rate" in str(blind.review())


def test_excess_noise_widens_the_errors():
    rng, mean = np.random.default_rng(1), expected(BATCH, 3e3, 1e3)
    noisy = fed([mean + rng.normal(0, np.sqrt(3 * mean)) for _ in range(100)])
    assert warns(noisy, "excess noise")
    assert noisy.sigma_plus / fed([mean] * 100).sigma_plus == pytest.approx(2, rel=0.15)


def test_a_change_of_rate_is_found_where_it_happened():
    estimate = fed([expected(BATCH, 3e3, 1e3)] * 20 + [expected(BATCH, 9e3, 1e3)] * 10)
    assert warns(estimate, "changed during the run, near batch 21")
    assert not warns(estimate, "outlier")


@pytest.mark.parametrize("place", [0, 11, 24])
@pytest.mark.parametrize(("shot", "factor"), [(1, 1.1), (2, 30.0), (4, 0.0)])
def test_a_lone_bad_batch_is_named_and_left_out(place, shot, factor):
    means = np.tile(expected(BATCH, 3e3, 1e3), (25, 1))
    means[place, shot] *= factor
    estimate = fed(means)
    assert [w.partition(" is")[0] for w in estimate.warnings] == [f"batch {place + 1}"]
    assert np.abs(scores(estimate, **TRUTH)).max() < 3


def test_a_bad_batch_shows_at_once_in_a_long_live_run():
    agent, rng = Agent(), np.random.default_rng(0)
    mean = expected(BATCH, 3e3, 1e3)
    for _ in range(100):
        agent.ingest(BATCH, rng.poisson(mean))
    assert not agent.estimate.warnings
    agent.ingest(BATCH, mean * [2, 1, 1, 1, 1, 1, 1, 1])
    assert warns(agent.estimate, "batch 101")


def test_rates_too_fast_for_the_timing():
    batch, found = paper_batch(2e-6, 2e-6, 10**8), []
    for dead_time in (1e-6, 1e-8):
        agent = Agent(dead_time=dead_time)
        agent.ingest(batch, expected(batch, 1.5e5, 1.5e5))
        found.append(warns(agent.estimate, "too fast"))
    assert found == [True, False]


@pytest.mark.parametrize(
    ("readout", "words"),
    [
        ({"contrast": 0.0}, "no contrast on"),
        ({"eta": (0.05, 1.0)}, "no contrast on the 0 <-> -1"),
        ({"f0": 0.0}, "almost no photons"),
    ],
)
@pytest.mark.parametrize("strategy", ["optimal", "nob"])
def test_without_contrast_the_agent_gives_up(strategy, readout, words):
    agent = Agent(strategy, precision="5%")
    run(agent, 3e3, 1e3, most=200, **readout)
    assert agent.no_contrast
    assert not agent.done
    assert warns(agent.estimate, words)


def test_one_unlucky_short_batch_is_not_given_up_on():
    agent = Agent("nob")
    agent.ingest(paper_batch(repetitions=30_000), [570, 500, 520, 580, 570, 500, 520, 580])
    assert warns(agent.estimate, "no contrast")
    assert not agent.no_contrast


def test_a_weak_contrast_is_not_given_up_on():
    agent = Agent(precision="20%")
    run(agent, 3e4, 3e4, contrast=0.06)
    assert agent.done


def test_an_all_optical_result_says_what_it_cannot_cancel():
    agent = Agent(model="single-rate", microwaves="none", precision="10%")
    run(agent, 1e4, 1e4)
    assert warns(agent.review(), "charge state")


def test_single_rate_notices_two_rates():
    agent = Agent(model="single-rate", precision="5%")
    run(agent, 1e4, 2e3)
    assert warns(agent.review(), "two-rate")


def test_single_rate_notices_a_stretch_and_can_fit_it():
    batch = Batch([Shot(p, 0, t) for t in (0, 3e-5, 3e-4, 1e-3) for p in (0, 1)], 10**8)
    counts = [
        1e8 * (0.017 - 0.003 * s.prepare * np.exp(-((s.delay / 3e-4) ** 0.6))) for s in batch.shots
    ]
    plain, stretched = (Agent(model="single-rate", stretch=each) for each in (False, True))
    for agent in (plain, stretched):
        agent.ingest(batch, counts)
    assert warns(plain.estimate, "stretch")
    assert np.abs(scores(stretched.estimate, t1=3e-4, stretch=0.6)).max() < 0.1
