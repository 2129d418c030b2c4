"""The fit of a stack whose noise and unit are unknown, against the truth and against SciPy."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from relax_bluesky import InputError
from relax_bluesky.maps import StackFit, _image
from tests.maps.samples import InMemory, z_scores

DELAYS = np.geomspace(1e-5, 8e-3, 16)


def stack(reference=None, *, shape=(32, 32), stretch=1.0, flicker=0.0, averaged=1.0, seed=0):
    """Uneven light on a camera with a gain and an offset. Returns the stack and its true T1."""
    rng = np.random.default_rng(seed)
    t1 = 2e-4 * 10 ** rng.random(shape)
    light = 1e7 * 4 ** rng.random(shape)
    decay = 0.02 * np.exp(-((DELAYS[:, None, None] / t1) ** stretch))
    laser = 1 + flicker * rng.normal(size=(len(DELAYS), 1, 1))
    averaged = np.reshape(averaged, (-1, 1, 1))

    def seen(mean):
        return rng.poisson(mean * laser * light * averaged) / averaged / 2 + 100

    second = None if reference is None else seen(np.ones_like(decay))
    return InMemory(DELAYS, seen(1 + decay), second, reference), t1


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"reference": "subtract"},
        {"reference": "divide", "flicker": 0.05},
        {"averaged": np.geomspace(10, 0.3, 16)},
        {"stretch": 0.7},
    ],
)
def test_the_errors_hold(case):
    frames, t1 = stack(**case)
    estimate = StackFit(frames, stretch="stretch" in case).estimate
    z = z_scores(estimate, t1)
    assert z.size > 1000
    assert abs(z.mean()) < 0.15
    assert 0.9 < z.std() < 1.1
    assert not estimate.warnings
    if "stretch" in case:
        z = ((estimate.stretch - 0.7) / estimate.sigma_stretch)[estimate.flags == 0]
        assert abs(z.mean()) < 0.15
        assert 0.9 < z.std() < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("flicker", [1e-4, 1e-3])
def test_the_errors_hold_under_flicker(flicker):
    stacks = [stack(flicker=flicker, seed=seed) for seed in range(30)]
    z = np.concatenate([z_scores(StackFit(frames).estimate, t1) for frames, t1 in stacks])
    assert z.size > 0.9 * 30 * 1024
    assert abs(z.mean()) < 0.25
    assert 0.85 < z.std() < 1.15


def test_it_finds_what_curve_fit_does():
    frames, _ = stack(shape=(1, 30))
    estimate = StackFit(frames, stretch=False).estimate
    for curve, t1, sigma in zip(
        frames.signal[:, 0].T, *estimate.t1, *estimate.sigma_t1, strict=True
    ):
        best, _ = curve_fit(
            lambda ms, a, t, b: a * np.exp(-ms / t) + b,
            DELAYS * 1e3,
            curve / curve[0],
            (0.02, 1, 1),
        )
        assert t1 == pytest.approx(best[1] / 1e3, abs=0.3 * float(sigma))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-25, 20), st.sampled_from([1, -1]), st.permutations(range(len(DELAYS))))
def test_neither_unit_nor_order_matters(power, sign, order):
    frames, _ = stack(shape=(8, 8))
    signal = frames.signal if sign > 0 else 2 * frames.signal.mean(axis=0) - frames.signal
    changed = InMemory(DELAYS[order], signal[order] * 10.0**power)
    before, after = StackFit(frames).estimate, StackFit(changed).estimate
    assert after.t1 == pytest.approx(before.t1, rel=2e-3)
    assert after.sigma_t1 == pytest.approx(before.sigma_t1, rel=0.02)
    assert after.brightness == pytest.approx(before.brightness * 10.0**power, rel=1e-4, abs=0)


def test_tiles_and_workers_change_nothing(monkeypatch):
    frames, _ = stack()
    whole = StackFit(frames).estimate

    def elsewhere(function, tiles):
        assert len(tiles) == 11
        return map(pickle.loads(pickle.dumps(function)), tiles)

    monkeypatch.setattr(_image, "_TILE_VALUES", 3 * 32 * 16)
    assert (
        abs(StackFit(frames, run=elsewhere).estimate.t1 - whole.t1) < 0.1 * whole.sigma_t1
    ).all()


def test_a_sparse_sample_on_a_bright_background():
    frames, t1 = stack(shape=(64, 64))
    rng = np.random.default_rng(1)
    empty = rng.random(t1.shape) > 0.03
    frames.signal[:, empty] = rng.normal(5e6, 1500, (16, empty.sum()))
    frames.signal[3, 0, 0] = np.nan
    estimate = StackFit(frames).estimate
    assert np.isnan(estimate.t1[empty]).all()
    assert estimate.pixels["saturated"] == 1
    z = z_scores(estimate, t1)
    assert z.size > 0.95 * (~empty).sum()
    assert 0.8 < z.std() < 1.25
    assert not estimate.warnings


def test_an_inverted_stack_gives_the_same_map():
    frames, _ = stack(shape=(8, 8))
    inverted = StackFit(replace(frames, signal=-frames.signal)).estimate
    assert inverted.t1 == pytest.approx(StackFit(frames).estimate.t1, rel=1e-3)


def test_a_stack_that_was_normalised_hides_its_noise():
    frames, t1 = stack("divide")
    dim = np.random.default_rng(1).normal(size=frames.signal[:, 16:].shape)
    frames.signal[:, 16:] *= 1 + 1e-3 * dim
    estimate = StackFit(InMemory(DELAYS, frames.signal / frames.second)).estimate
    for half in (np.s_[:16], np.s_[16:]):
        z = ((estimate.t1 - t1) / estimate.sigma_t1)[half]
        assert np.isfinite(z).mean() > 0.95
        assert 0.8 < np.nanstd(z) < 1.2


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_blank_stack_gives_no_number(value):
    fit = StackFit(InMemory(DELAYS, np.full((16, 5, 5), value)))
    assert np.isnan(fit.estimate.t1).all()
    assert [each.code for each in fit.estimate.warnings] == [
        "saturated" if np.isnan(value) else "no-contrast"
    ]
    assert np.isnan(fit.region().t1)


def test_a_wrong_model_warns_and_too_few_delays_are_refused():
    frames, _ = stack(stretch=0.7)
    insisting = StackFit(frames, stretch=False).estimate
    assert [each.code for each in insisting.warnings] == ["not-exponential"]
    with pytest.raises(InputError, match="3 different delays, and needs 4"):
        StackFit(replace(frames, delays=DELAYS[:3], signal=frames.signal[:3]))
