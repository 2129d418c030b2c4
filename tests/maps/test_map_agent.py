"""MapAgent on simulated samples with known T1."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from relax_bluesky import Batch, InputError, MapAgent, Shot
from relax_bluesky.maps import FLAGS
from tests.maps.samples import Sample, measure, spread, uneven, z_scores

SHAPE = (32, 32)
DELAYS = (0, 1e-4, 3e-4, 1e-3, 4e-3)


def sweep(signals=("00", "+0"), delays=DELAYS, repetitions=1_000_000):
    return Batch([Shot.of(signal, delay) for delay in delays for signal in signals], repetitions)


def fed(sample, *batches, **options):
    agent = MapAgent(sample.t1.shape, **options)
    for batch in batches:
        agent.ingest(batch, sample.frames(batch))
    return agent


def codes(agent):
    return [warning.code for warning in agent.estimate.warnings]


def assert_honest(estimate, t1, good=0.95):
    assert_scores(z_scores(estimate, t1), good * t1.size)


def assert_scores(z, fewest):
    assert z.size > fewest
    assert abs(z.mean()) < 0.15
    assert 0.88 < z.std() < 1.12


def test_it_stops_when_the_share_has_the_precision_and_the_errors_hold():
    sample, agent = uneven(SHAPE), MapAgent(SHAPE, precision="10%", share="80%", read_noise=3)
    measure(agent, sample)
    estimate = agent.estimate
    assert 0.8 <= np.mean(estimate.sigma_t1 <= 0.1 * estimate.t1) < 0.87
    assert_honest(estimate, sample.t1)
    assert not estimate.warnings
    assert agent.time_left == 0
    assert agent.progress["t1"] == pytest.approx(np.median(sample.t1), rel=0.05)
    assert agent.progress["contrast"] == pytest.approx(0.035 * 0.7 * 0.8, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("of_sample", "of_agent"),
    [
        ({"low": 3e-6, "high": 3e-5}, {}),
        ({"low": 5e-3, "high": 5e-2}, {}),
        ({"low": 1e-3, "high": 1.001e-3}, {"microwaves": "minus"}),
        ({"background": 2e4}, {}),
        ({}, {"microwaves": "none"}),
        ({"stretch": 0.7}, {"stretch": True}),
        ({}, {"delays": ["100us", "500us", "2ms"]}),
        ({}, {"frame_overhead": "20ms", "frame_shots": 2000, "max_shots": 3000}),
    ],
)
def test_the_errors_hold_in_other_cases(of_sample, of_agent):
    """Flicker moves all the pixels of one map together, so the mean is over several maps."""
    scores = []
    for seed in range(4):
        sample = uneven(SHAPE, seed, **of_sample)
        agent = MapAgent(SHAPE, precision="10%", read_noise=3, max_batch_time="1d", **of_agent)
        measure(agent, sample)
        assert agent.done
        assert codes(agent) == ["all-optical"] * (of_agent.get("microwaves") == "none")
        scores.append(z_scores(agent.estimate, sample.t1))
    assert_scores(np.concatenate(scores), 0.95 * 4 * sample.t1.size)


@pytest.mark.slow
def test_it_beats_a_sweep_given_two_and_a_half_times_as_long():
    sample, agent = spread(SHAPE), MapAgent(SHAPE, precision="10%")
    seconds = measure(agent, sample)
    delays = np.geomspace(1e-6, 6e-3, 20)
    repetitions = int(2.5 * seconds / agent.duration(sweep(delays=delays, repetitions=1)))
    swept = fed(sample, sweep(delays=delays, repetitions=repetitions))
    ours, theirs = (np.nanmean((a.estimate.t1 / sample.t1 - 1) ** 2) for a in (agent, swept))
    assert ours < theirs


@pytest.mark.parametrize("microwaves", ["plus", "none"])
def test_suggestions_keep_to_the_rig(microwaves):
    limits = {"frame_shots": 50, "max_shots": 400, "delay_bounds": ("20us", "2ms")}
    agent = MapAgent((8, 8), microwaves=microwaves, max_batch_time="20s", **limits)
    sample = spread((8, 8), light=3000)
    for _ in range(4):
        batch = agent.suggest()
        assert agent.suggest() is batch
        assert max(shot.repeats for shot in batch.shots) <= 50
        assert sum(shot.repeats for shot in batch.shots) <= 400
        assert all(shot.delay == 0 or 20e-6 <= shot.delay <= 2e-3 for shot in batch.shots)
        assert agent.duration(batch) <= 20
        if microwaves == "none":
            assert len({(shot.signal, shot.repeats) for shot in batch.shots}) == 1
        agent.ingest(batch, sample.frames(batch))


@pytest.mark.parametrize(
    ("batches", "warnings"),
    [
        ([sweep(("00", "-0"))], []),
        ([sweep(("00", "+0", "-0", "0+", "++", "+-", "00"))], []),
        ([sweep(), sweep(("00", "-0"), (0, 5e-4))], []),
        ([sweep(delays=(0, delay)) for delay in DELAYS[1:]], []),
        ([sweep(delays=[delay]) for delay in DELAYS], ["drift"]),
        ([sweep(["00"], repetitions=10**7)], ["all-optical"]),
        ([sweep(["00"], (0, t), 10**7) for t in (1e-6, *DELAYS[1:])], ["drift", "all-optical"]),
    ],
)
def test_it_takes_any_batch(batches, warnings):
    sample = spread(SHAPE)
    agent = fed(sample, *batches)
    assert_honest(agent.estimate, sample.t1)
    assert codes(agent) == warnings


def test_the_progress_has_the_light_and_contrast_of_the_last_batch():
    sample = spread(SHAPE)
    agent = fed(sample, sweep(), sweep())
    sample.light, sample.flip = 10.0, 0.5
    agent.ingest(sweep(), sample.frames(sweep()))
    assert agent.progress["brightness"] == pytest.approx(10, rel=0.03)
    assert agent.progress["contrast"] == pytest.approx(0.035 * 0.7 * 0.5, rel=0.03)


def test_without_noise_it_is_exact():
    sample, batch = spread((4, 50), low=5e-5, high=1e-2), sweep(repetitions=10**10)
    agent = MapAgent((4, 50))
    agent.ingest(batch, [sample.mean(shot) * 1e10 for shot in batch.shots])
    assert agent.estimate.t1 == pytest.approx(sample.t1, rel=3e-4)
    assert agent.estimate.contrast == pytest.approx(0.035 * 0.7 * 0.85, rel=0.03)


def test_bad_pixels_are_flagged_and_do_not_hold_the_run_up():
    sample = uneven(SHAPE, drift=0.0)
    sample.light[:8] = 0
    sample.flip[8:14] = 0
    sample.t1[14, :4], sample.t1[14, 4:8] = 1e-8, 1e3
    agent = MapAgent(SHAPE, precision="10%", read_noise=3)
    while not agent.done:
        batch = agent.suggest()
        frames = sample.frames(batch)
        frames[0, 20, 0] = np.nan if agent.batches == 1 else frames[0, 20, 0]
        frames[1, 20, 1] = np.inf
        frames[2, 20, 2] *= 1.05
        frames[:, 20, 3] += 1000 * batch.repetitions  # a hot pixel, which cancels
        agent.ingest(batch, frames)
        assert agent.batches < 30
    estimate, names = agent.estimate, np.array(FLAGS)[agent.estimate.flags]
    assert (names[:8] == "dark").all()
    assert np.mean(names[8:14] == "no-contrast") > 0.95
    assert (names[8:14] != "good").all()
    assert (names[14, :8] == "undetermined").all()
    assert names[20, :4].tolist() == ["saturated", "saturated", "misfit", "good"]
    assert (np.isnan(estimate.t1) == (estimate.flags != 0)).all()
    assert (np.isnan(estimate.sigma_t1) == (estimate.flags != 0)).all()
    assert_honest(estimate, sample.t1, good=0.5)


@pytest.mark.parametrize("signals", [("00", "+0"), ("00",)])
def test_noise_alone_gives_no_number(signals):
    agent = fed(spread((100, 100), dimming=0.0), sweep(signals))
    assert np.isnan(agent.estimate.t1).all()
    assert "no-contrast" in codes(agent)
    assert np.isnan(agent.region().t1)


@pytest.mark.parametrize("broken", [{"flip": 0.0}, {"light": 0.0}, {"light": 0.0, "read_noise": 3}])
def test_it_gives_up_without_contrast(broken):
    agent = MapAgent(SHAPE, precision="10%", read_noise=broken.get("read_noise", 0))
    measure(agent, spread(SHAPE, **broken), most=8)
    assert agent.no_contrast
    assert not agent.done


@pytest.mark.slow
def test_the_error_of_a_region_holds_when_flicker_is_most_of_it():
    z = []
    for seed in range(100):
        sample = Sample(np.full((12, 12), 1e-3), flicker=0.1, rng=np.random.default_rng(seed))
        region = fed(sample, *[sweep(repetitions=10_000)] * 6).region()
        z.append((region.t1 - 1e-3) / region.sigma_t1)
    assert abs(np.mean(z)) < 0.3
    assert 0.8 < np.std(z) < 1.2


def test_regions():
    sample = Sample(np.full((12, 12), 1e-3))
    sample.t1[6:] = 2e-4
    agent = fed(sample, sweep(repetitions=2000))
    assert agent.estimate.pixels["good"] < 5
    upper, lower = agent.region("0:6,:"), agent.region(sample.t1 < 5e-4)
    assert upper.t1 == pytest.approx(1e-3, abs=3 * upper.sigma_t1)
    assert lower.t1 == pytest.approx(2e-4, abs=3 * lower.sigma_t1)
    assert upper.sigma_t1 < 0.15 * upper.t1
    assert upper.as_dict() == agent.region(np.s_[:6, :]).as_dict()
    assert (abs(upper.values - np.exp(-upper.delays / 1e-3)) < 4 * upper.errors).all()
    insisting = fed(sample, sweep(repetitions=2000), sweep(), stretch=False)
    assert [warning.code for warning in insisting.region().warnings] == ["misfit"]
    for where in ("1:2", "a,b", "0:13,0:2", "3:3,:", np.ones((2, 2), bool), (0.5, 1)):
        with pytest.raises(InputError, match="region"):
            agent.region(where)


def test_each_doubt_names_its_cause():
    assert codes(MapAgent(SHAPE)) == ["no-data"]
    assert codes(fed(spread(SHAPE), sweep(delays=[0]))) == ["no-t1"]
    stretched = fed(spread(SHAPE, stretch=0.7), sweep(), stretch=False).estimate.warnings
    assert [each.code for each in stretched] == ["not-exponential"]
    assert stretched[0].numbers["stretch"] == pytest.approx(0.7, abs=0.07)
    noisy = spread(SHAPE, read_noise=8.0)
    agent = fed(noisy, sweep(repetitions=3_000_000))
    assert codes(agent) == ["excess-noise"]
    assert_honest(agent.estimate, noisy.t1)
    flickering = Sample(np.full(SHAPE, 1e-3), flicker=0.5)
    assert codes(fed(flickering, *[sweep()] * 4)) == ["flicker"]


def test_flicker_is_taken_off_where_t1_varies():
    sample = spread(SHAPE, low=1e-4, high=3e-3, flicker=0.2)
    agent = fed(sample, sweep(delays=np.r_[0, np.geomspace(3e-5, 1e-2, 9)]))
    z = z_scores(agent.estimate, sample.t1)
    assert z.size > 1000
    assert np.sqrt(np.mean(z**2)) < 1.2


def test_memory_flags_its_part_of_the_field():
    agent = fed(spread(SHAPE), sweep())
    agent.memory = [[0.0, 0.2]]
    assert (agent.estimate.flags == FLAGS.index("memory") * (np.arange(32) >= 16)).all()
    assert codes(agent) == ["memory"]
    agent.memory = np.nan
    assert (codes(agent), agent.estimate.pixels["memory"]) == (["memory"], 0)
    agent.memory = 0.01
    assert not codes(agent)


def test_it_gives_up_when_no_pixel_is_usable():
    agent = MapAgent(SHAPE, precision="10%")
    agent.memory = 0.3
    measure(agent, spread(SHAPE), most=8)
    assert (agent.no_contrast, agent.batches, codes(agent)) == (True, 3, ["memory"])


@pytest.mark.parametrize("shift", [0.0, 1.2])
def test_a_shift_of_the_image_warns(shift):
    sample = uneven((48, 48))
    beam = sample.light
    texture = np.exp(ndimage.gaussian_filter(sample.rng.normal(size=beam.shape), 2, mode="wrap"))
    agent = MapAgent(beam.shape, read_noise=3)
    for moved in (0, 0, shift):
        sample.light = beam * ndimage.shift(texture, (0, moved), mode="grid-wrap")
        agent.ingest(sweep(), sample.frames(sweep()))
    assert codes(agent) == ["image-shift"] * (shift > 0)
    for warning in agent.estimate.warnings:
        assert warning.numbers == pytest.approx({"rows": 0, "columns": shift, "batch": 3}, abs=0.25)


def test_bad_input_names_its_cause_and_changes_nothing():
    sample, batch = spread((4, 6)), sweep()
    agent, frames = fed(sample, batch), sample.frames(batch)
    before = pickle.loads(pickle.dumps(agent))
    blank = np.concatenate([frames[:-1], frames[:1] * np.nan])
    for bad, cause in (
        (frames[1:], "expected 10 frames"),
        (frames.mT, r"shape \(6, 4\)"),
        (frames.astype(str), "as numbers"),
        (blank, "frame 9 is saturated"),
        (None, "one image for each shot"),
    ):
        with pytest.raises(InputError, match=cause):
            agent.ingest(batch, bad)
    with pytest.raises(InputError, match="Batch"):
        agent.ingest(frames, batch)
    assert (agent.estimate.t1 == before.estimate.t1).all()
    for shape in (512, (0, 4), (4, 4, 4), "44"):
        with pytest.raises(InputError, match="shape"):
            MapAgent(shape)
    with pytest.raises(InputError, match="delays must list at least 2"):
        MapAgent((4, 4), microwaves="none", delays=["1ms"])


def test_it_keeps_no_batch():
    sample, batch = spread((12, 400)), sweep()
    agent, frames = fed(sample, batch, batch), sample.frames(batch)
    tracemalloc.start()
    for _ in range(10):
        agent.ingest(batch, frames.copy())
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < frames.nbytes / 2


@pytest.mark.slow
def test_it_needs_only_numpy_and_scipy():
    script = "import sys; from relax_bluesky import MapAgent; MapAgent((2, 2)).suggest()\n"
    script += "assert not {'bluesky', 'ophyd', 'matplotlib', 'pandas'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], check=True)
