"""Maps of ensembles: any shape of the decay, a T1 that changes, and slow charge."""

import numpy as np
import pytest

from relax_bluesky import MapAgent
from relax_bluesky.maps import FLAGS, StackFit
from tests.agent.ensembles import SHAPES
from tests.maps.samples import InMemory, Sample, measure, spread, uneven, z_scores
from tests.maps.test_map_agent import codes, fed, sweep

SHAPE = (24, 24)
NANODIAMOND = SHAPES["nanodiamond"]
DELAYS = np.r_[0, np.geomspace(1e-5, 8e-3, 19)]


def mapped(sample, **options):
    agent = MapAgent(sample.t1.shape, precision="10%", read_noise=3, max_batch_time="1h", **options)
    return agent, measure(agent, sample)


def stack(decay, light):
    rng = np.random.default_rng(0)
    t1 = 2e-4 * 10 ** rng.random((32, 32))
    return InMemory(DELAYS, rng.poisson(light * (1 + 0.03 * decay(DELAYS[:, None, None] / t1)))), t1


@pytest.mark.parametrize("others", [0.25, pytest.param(4, marks=pytest.mark.slow)])
def test_a_patch_has_its_own_t1_whatever_its_neighbours(others):
    sample = uneven(SHAPE, low=5e-4 * others, high=7e-4 * others, decay=NANODIAMOND)
    sample.t1[:12, :12] = 6e-4
    agent, _ = mapped(sample)
    estimate = agent.estimate
    assert np.nanmean(estimate.t1[:12, :12]) == pytest.approx(6e-4, rel=0.05)
    assert np.nanmean(estimate.t1 / sample.t1) == pytest.approx(1, abs=0.04)
    assert 0.85 < z_scores(estimate, sample.t1).std() < 1.15
    true_stretch = -np.log(-np.log(NANODIAMOND(1 / 3))) / np.log(3)
    assert estimate.shape_stretch == pytest.approx(true_stretch, abs=0.04)
    assert not estimate.warnings
    assert "not one exponential" in str(estimate)


def test_a_shape_is_not_taken_for_flicker_in_a_stack():
    frames, t1 = stack(NANODIAMOND, 2e7)
    estimate = StackFit(frames).estimate
    assert np.nanmean(estimate.t1 / t1) == pytest.approx(1, abs=0.005)
    assert (estimate.warnings, estimate.pixels["good"]) == ((), t1.size)
    (warning,) = StackFit(frames, stretch=True).estimate.warnings
    assert "not a stretched exponential" in warning


@pytest.mark.parametrize("light", [4e4, 1e5, 3e5])
def test_a_dim_stack_of_one_exponential_is_not_called_anything_else(light):
    frames, _ = stack(SHAPES["one exponential"], light)
    insisting = StackFit(frames, stretch=False).estimate
    assert "not-exponential" not in [each.code for each in insisting.warnings]
    assert "could be one exponential" in str(StackFit(frames).estimate)


def test_a_region_gives_the_time_in_which_its_sum_falls_to_one_over_e():
    sample = Sample(np.full((12, 12), 1e-3))
    sample.t1[6:] = 2e-4
    region = fed(sample, sweep(delays=DELAYS)).region()
    assert np.exp(-region.t1 / sample.t1).mean() == pytest.approx(1 / np.e, abs=0.004)
    assert region.shape_stretch < 0.85
    assert abs(region.values - region.curve(region.delays)).max() < 0.01
    assert not region.warnings


def test_pixels_of_another_shape_are_flagged():
    sample = spread((32, 32), low=5e-4, high=7e-4, stretch=np.ones((32, 32)))
    sample.stretch[:10, :10] = 0.55
    misfit = fed(sample, sweep(repetitions=150_000)).estimate.flags == FLAGS.index("misfit")
    assert misfit[:10, :10].mean() > 0.9
    assert not misfit[13:].any()


@pytest.mark.slow
def test_a_misfit_is_named_and_does_not_stall_the_run():
    _, needed = mapped(uneven(SHAPE, stretch=0.8))
    varied = np.random.default_rng(0).uniform(0.4, 1.3, SHAPE)
    agent, seconds = mapped(uneven(SHAPE, stretch=varied))
    assert agent.done
    assert seconds < 2 * needed
    assert "excess-noise" not in codes(agent)
    bright = fed(spread(SHAPE, stretch=varied), *[sweep(repetitions=10**n) for n in (4, 4, 4, 7)])
    assert codes(bright)[0] == "misfit" and "excess-noise" not in codes(bright)


def test_delays_that_cannot_show_the_shape_end_the_run_and_say_so():
    sample = uneven(SHAPE, low=2e-3, high=2.2e-3, stretch=0.7)
    agent, _ = mapped(sample, delays=["100us", "300us"])
    assert agent.done
    assert "shape-untested" in codes(agent)


@pytest.mark.parametrize("factor", [1, 0.5])
def test_a_change_of_t1_is_named(factor):
    sample = uneven(SHAPE, decay=NANODIAMOND)
    agent = fed(sample, *[sweep(repetitions=100_000)] * 3, read_noise=3)
    sample.t1 = factor * sample.t1
    for _ in range(2):
        agent.ingest(sweep(repetitions=100_000), sample.frames(sweep(repetitions=100_000)))
    assert codes(agent) == ["rates-changed"] * (factor != 1)
    for warning in agent.estimate.warnings:
        assert warning.numbers == pytest.approx({"batch": 4, "ratio": 0.5}, abs=0.06)


@pytest.mark.parametrize(
    ("effect", "named"),
    [
        ({"recharge": 0.15}, ["charge"]),
        ({"recharge": 0.5, "recharge_rate": 200}, ["charge"]),
        ({"background": 2e4}, []),
    ],
)
def test_slow_charge_is_named_and_room_light_is_not(effect, named):
    assert codes(fed(uneven(SHAPE, **effect), sweep(), read_noise=3)) == named


@pytest.mark.slow
def test_the_common_error_is_that_of_the_mean_over_all_pixels():
    z = []
    for seed in range(40):
        sample = Sample(np.full((16, 16), 1e-3), flicker=0.1, rng=np.random.default_rng(seed))
        estimate = fed(sample, *[sweep(repetitions=100_000)] * 5).estimate
        z.append(np.nanmean(np.log(estimate.t1 / 1e-3)) / estimate.common_error)
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.3
