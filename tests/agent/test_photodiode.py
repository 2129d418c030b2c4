"""The agent on values with errors, of any sign, offset and unit."""

import pickle

import numpy as np
import pytest

from relax_bluesky import Agent, Batch, InputError, Shot
from tests.agent.truth import expected, paper_batch, scores

TWO, ONE = (300.0, 100.0), (200.0, 200.0)
SINGLE = {"model": "single-rate"}
CASES = {
    "optimal": ({}, TWO),
    "nob": ({"strategy": "nob"}, TWO),
    "obe": ({"strategy": "obe", "particles": 1000}, TWO),
    "nap": ({"strategy": "nap"}, TWO),
    "one source": ({"microwaves": "alternating"}, TWO),
    "timed": ({"deshelving": 1e-5, "delay_offset": 1e-7}, TWO),
    "three-rate": ({"model": "three-rate"}, (*TWO, 200.0)),
    "single-rate": (SINGLE, ONE),
    "stretched": (SINGLE | {"stretch": True}, ONE),
    "all-optical": (SINGLE | {"microwaves": "none"}, ONE),
}


def volts(batch, rates, rng, noise=0.02, contrast=0.015, **readout):
    """The sums of an ensemble that gives one volt, with so much `noise` in each readout."""
    errors = noise * np.sqrt(batch.readouts)
    return rng.normal(expected(batch, *rates, f0=1.0, contrast=contrast, **readout), errors), errors


def measured(agent, rates, seed=0, most=200, **diode):
    rng = np.random.default_rng(seed)
    while not (agent.done or agent.no_contrast) and len(agent.history) < most:
        batch = agent.suggest()
        agent.ingest(batch, *volts(batch, rates, rng, **diode))
    return agent


def assert_alike(one, other):
    assert one.suggest() == other.suggest()
    assert (one.done, one.no_contrast) == (other.done, other.no_contrast)
    assert (one.time_left or 0.0) == pytest.approx(other.time_left or 0.0, rel=1e-4)
    assert one.estimate.warnings == other.estimate.warnings
    for name, values in one.estimate.measured.items():
        assert other.estimate.measured[name] == pytest.approx(values, rel=1e-5)


def compare_amplifiers(case, trouble, seed):
    options, rates = CASES[case]
    rng = np.random.default_rng(seed)
    amplifiers = [[(1e-9, -1e-9), (-1e9, 0.0), (-1.0, 1e3)][seed % 3]]  # the first has no level
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 9)
    amplifiers.append((gain, gain * rng.normal(0, 3)))
    plain, *others = (Agent(precision=0.01, **options) for _ in range(1 + len(amplifiers)))
    for number in range(10):
        batch, *_ = (agent.suggest() for agent in (plain, *others))
        true = (*rates[:2], 150.0) if trouble == "wrong model" else rates
        noise = 0.02 * rng.uniform(0.5, 2) * rng.uniform(0.8, 1.2, len(batch.shots))
        values, errors = volts(batch, true, rng, noise, 0.015 * (trouble != "no contrast"))
        values[0] += 30 * errors[0] * (trouble == "spike" and number == 6)
        errors /= 2 if trouble == "small errors" else 1
        plain.ingest(batch, values, errors=errors)
        for other, (gain, offset) in zip(others, amplifiers, strict=True):
            other.ingest(batch, gain * values + offset * batch.readouts, errors=abs(gain) * errors)
            assert_alike(plain, other)
    for other in others:
        for line, same in zip(plain.review().budget, other.review().budget, strict=True):
            assert same == line | {"shifts": pytest.approx(line["shifts"], rel=2e-3, abs=1e-6)}
        for decay, same in zip(plain.decays(), other.decays(), strict=True):
            assert same.values == pytest.approx(decay.values, abs=1e-5)


def test_the_amplifier_changes_nothing():
    compare_amplifiers("optimal", "spike", 0)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_amplifier_changes_nothing_whatever_goes_wrong(case):
    for seed, trouble in enumerate(["wrong model", "no contrast", "spike", "small errors"]):
        compare_amplifiers(case, trouble, seed)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-4, 0.02])
@pytest.mark.parametrize("case", CASES)
def test_every_strategy_and_model_finds_the_rates_at_low_contrast(case, noise):
    options, rates = CASES[case]
    agent = measured(Agent(precision=0.03, **options), rates, noise=noise, contrast=0.01)
    names = ("gamma_plus", "gamma_minus", "gamma_dq")
    truth = dict(zip(names, rates, strict=False), t1=1 / (3 * rates[0]), stretch=1.0)
    assert agent.done
    assert abs(scores(agent.review(), **truth)).max() < 3.5
    assert set(agent.review().warning_codes) <= {"all-optical"}


def fed(*batches, **options):
    agent = Agent(**options)
    for values, errors in batches:
        agent.ingest(BATCH, values, errors)
    return agent


BATCH = paper_batch(9e-4, 2.6e-3, 10_000)


def steady(count, seed=1, rates=TWO):
    rng = np.random.default_rng(seed)
    return [volts(BATCH, rates, rng) for _ in range(count)]


def test_counts_given_with_their_shot_noise_give_the_same_rates():
    rng, batch = np.random.default_rng(0), paper_batch(repetitions=10**7)
    counted, read = Agent(), Agent()
    for counts in rng.poisson(expected(batch, 3e3, 1e3), (5, 8)):
        counted.ingest(batch, counts)
        read.ingest(batch, counts, errors=np.sqrt(counts))
    for name, values in counted.review().measured.items():
        assert read.review().measured[name] == pytest.approx(values, rel=1e-3)


@pytest.mark.parametrize("odd", ["noisy", "stuck", "one wild shot"])
@pytest.mark.parametrize("place", [0, 5])
def test_a_batch_that_says_nothing_does_no_harm(odd, place):
    batches, rng = steady(5), np.random.default_rng(2)
    clean = fed(*batches).review()
    noise = {"noisy": 200.0, "stuck": 1e-9, "one wild shot": np.r_[0.02, 0.02, 1e6, [0.02] * 5]}
    batches.insert(place, volts(BATCH, TWO, rng, noise[odd], 0.015 * (odd != "stuck")))
    found = fed(*batches).review()
    assert not found.warnings
    for name, (value, sigma) in clean.measured.items():
        assert found.measured[name][0] == pytest.approx(value, abs=sigma)
        assert found.measured[name][1] == pytest.approx(sigma, rel=0.15)


def test_errors_that_are_too_small_are_widened_and_a_spike_is_left_out():
    honest = fed(*steady(40)).review()
    found = fed(*((values, errors / 3) for values, errors in steady(40))).review()
    assert found.warning_codes == ("excess-noise",)
    assert "as much as their errors" in found.warnings[0]
    assert found.sigma_plus == pytest.approx(honest.sigma_plus, rel=0.2)
    spiked = steady(41)
    spiked[40][0][1] += 1e4
    found = fed(*spiked).review()
    assert found.warning_codes == ("outlier",)
    assert found.gamma_plus == pytest.approx(honest.gamma_plus, rel=1e-6)


def test_a_step_in_the_rates_is_seen():
    found = fed(*steady(10), *steady(10, 2, (600.0, 100.0))).review()
    assert "rates-changed" in found.warning_codes


def test_no_contrast_is_judged_against_the_noise():
    agent = measured(Agent(precision=0.05), TWO, contrast=0.0)
    assert agent.no_contrast
    assert "%" not in agent.estimate.warnings[0]
    assert not measured(Agent(precision=0.05), TWO, most=25, noise=0.5).no_contrast


def test_batches_and_delays_follow_the_measured_noise():
    def after(noise):
        # With a shape left open, the delays must stay near T1 whatever their noise.
        agent = Agent(precision=0.01, stretch=True, target="t1", **SINGLE)
        rng = np.random.default_rng(0)
        for _ in range(7):
            batch = agent.suggest()
            delays = np.array([shot.delay for shot in batch.shots])
            agent.ingest(batch, *volts(batch, ONE, rng, noise(delays)))
        shots = agent.suggest().shots
        times = [shot.repeats * shot.delay for shot in shots]
        return agent.time_left, np.average([shot.delay for shot in shots], weights=times)

    quiet, noisy = after(lambda t: 0.01), after(lambda t: 0.02)
    wandering = after(lambda t: 0.01 * np.sqrt(1 + (t / 3e-4) ** 2))
    assert noisy[0] > 3 * quiet[0]
    assert wandering[1] < 0.7 * quiet[1]


def test_a_background_that_follows_the_delay_is_harmless():
    agent, rng = Agent(precision=0.01), np.random.default_rng(0)
    while not agent.done:
        batch = agent.suggest()
        values, errors = volts(batch, TWO, rng, noise=0.003)
        fading = np.exp([-300 * shot.delay for shot in batch.shots])
        agent.ingest(batch, values + 0.05 * fading * batch.readouts, errors)
    assert not agent.review().warnings
    assert abs(scores(agent.review(), gamma_plus=300, gamma_minus=100)).max() < 3


@pytest.mark.parametrize(("ionisation", "dq"), [(100.0, 0.0), (0.0, 100.0)])
def test_causes_that_only_the_brightness_tells_apart_are_named_together(ionisation, dq):
    agent, rng = Agent(), np.random.default_rng(0)
    for _ in range(10):
        batch = agent.suggest()
        errors = 0.001 * np.sqrt(batch.readouts)
        left = np.exp([-ionisation * shot.delay for shot in batch.shots])
        light = left * expected(batch, *TWO, dq, f0=1.0, contrast=0.015)
        agent.ingest(batch, rng.normal(-light, errors), errors)
    assert {"charge", "double-quantum"} <= set(agent.review().warning_codes)
    assert not any("brightness" in warning for warning in agent.review().warnings)


def test_the_history_and_a_pickle_keep_the_errors():
    batches = [(values - 1e4, errors) for values, errors in steady(3)] + [([-1] * 8, [2] * 8)]
    agent = fed(*batches)
    again = pickle.loads(pickle.dumps(agent))
    assert again.review() == agent.review()
    for (_, kept), (values, errors) in zip(again.history, batches, strict=True):
        assert (kept.tolist(), kept.errors.tolist()) == (list(values), list(errors))


@pytest.mark.parametrize(
    ("values", "errors", "words"),
    [
        ([1.0] * 8, [0.1] * 7 + [0.0], "greater than zero: shot 7"),
        ([1.0] * 8, [-0.1] * 8, "greater than zero"),
        ([1.0] * 8, [np.nan] * 8, "errors must not be NaN"),
        ([1.0] * 8, [np.inf] * 8, "errors must not be NaN or infinite"),
        ([1.0] * 8, [1e200] * 8, "must lie between"),
        ([1.0] * 8, [1e-20] * 8, "rounding"),
        ([1.0] * 8, [0.1] * 7, "expected 8 errors"),
        ([1.0] * 8, 0.1, "expected 8 errors"),
        ([1.0] * 8, ["small"] * 8, "real numbers"),
        ([np.nan] * 8, [0.1] * 8, "values must not be NaN"),
        ([1.0] * 7, [0.1] * 7, "expected 8"),
        ([1.0] * 8, None, "cannot mix"),
    ],
)
def test_absurd_errors_are_refused_and_change_nothing(values, errors, words):
    agent = fed(*steady(1))
    before = agent.estimate
    with pytest.raises(InputError, match=words):
        agent.ingest(BATCH, values, errors)
    assert (len(agent.history), agent.estimate) == (1, before)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"likelihood": "ratio"}, "ratio"), ({"falling_brightness": "ionisation"}, "offset")],
)
def test_what_needs_photons_refuses_readings(options, words):
    agent = Agent(**options)
    with pytest.raises(InputError, match=words):
        agent.ingest(BATCH, *steady(1)[0])
    agent.ingest(BATCH, [100, 90] * 4)
    with pytest.raises(InputError, match="cannot mix"):
        agent.ingest(BATCH, *steady(1)[0])


def test_readings_that_show_nothing_give_a_warning():
    for shots in ([Shot(0, 0, 0.0)], [Shot(1, 1, 1e-3), Shot(1, -1, 1e-3)], BATCH.shots):
        agent = Agent()
        for _ in range(5):
            agent.ingest(Batch(shots, 10), [0.0] * len(shots), [1.0] * len(shots))
        assert {"undetermined", "no-contrast"} & set(agent.review().warning_codes)
        assert agent.suggest().repetitions
