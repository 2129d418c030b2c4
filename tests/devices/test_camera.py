"""A camera's sequence, its frames, its calibration, and its twin."""

import gc
import tracemalloc

import numpy as np
import pytest
from bluesky.plans import count
from scipy.linalg import expm

from relax_bluesky import Batch, InputError, InstrumentError, Shot
from relax_bluesky.devices import (
    Frame,
    Probe,
    PulserLimits,
    Timing,
    check_rig,
    compile_batch,
    load_rig,
    simulated_rig,
)
from relax_bluesky.devices._sequence import Framing, check_steps

from .common import run
from .emulators.lab import RIG_FILES

CHANNELS = {"laser": 0, "gate": 1, "plus": 2, "minus": 3}
BLASTER = PulserLimits(clock=2, shortest_step=10, steps=4096)
SHIPPED = (RIG_FILES / "simulated-camera.toml").read_text(encoding="utf-8")
SMALL = {"shape": [24, 32], "hot_pixels": 0, "saturated_pixels": 0}
KNOWN = 'gain = 0.46\noffset = 100\nread_noise = 2.0\ndark_rate = "0/s"\nframe_shots = 150'
PAIR = [Shot(0, 0, 0.0, 150), Shot(1, 0, 0.0, 150)]


@pytest.fixture
def camera_rig(tmp_path):
    """Makes the shipped rig with a small sensor, more `keys` for the camera, and another truth."""

    def make(keys="", **truth):
        text = SHIPPED.replace("# binning = 2", keys)
        (tmp_path / "rig.toml").write_text(f'timeout = "0.2s"\n{text}', encoding="utf-8")
        return load_rig(tmp_path / "rig.toml", camera={**SMALL, **truth})

    return make


def expose(rig, shots, repetitions):
    rig.set(Batch(shots, repetitions)).wait(60)
    rig.trigger().wait(60)
    return rig.frames.astype(float)


def edges(steps, line, lag, cycles=3):
    """The (on, off) of each pulse on a line, when it arrives, over a few cycles."""
    times = np.cumsum([0, *steps.durations * cycles])
    high = np.array([0, *(level >> CHANNELS[line] & 1 for level in steps.levels * cycles), 0])
    return times[np.flatnonzero(np.diff(high))].reshape(-1, 2) + lag


@pytest.mark.parametrize("seed", range(12))
def test_each_exposure_holds_whole_shots_of_its_own_kind(seed):
    random = np.random.default_rng(seed)
    laser, lag = int(random.choice([10, 100, 1000])) * 1000, int(random.choice([0, 500, 900]))
    timing = Timing(laser=laser / 1e9, laser_lag=lag / 1e9, microwave_lag=40e-9)
    kinds = [(0, 0), (1, 0), (0, -1), (-1, 1)]
    shots = [
        Shot(*kinds[kind], random.choice([0, 3e-5, 2e-3]), int(random.integers(1, 9)))
        for kind in random.permutation(4)
    ]
    limits = BLASTER if seed % 2 else PulserLimits()
    sequence = compile_batch(Batch(shots, 1000), timing, limits=limits, framing=Framing(1e-3, 2))
    steps = sequence.steps(CHANNELS)
    check_steps(steps, limits)
    assert [shot.repeats for shot in sequence.batch.shots] == [shot.repeats for shot in shots]
    assert (sequence.batch.repetitions, sequence.order.tolist()) == (1000, [0, 1, 2, 3])

    light, gates = edges(steps, "laser", lag), edges(steps, "gate", 0)
    microwaves = [(on, 1) for on, _ in edges(steps, "plus", 40)]
    microwaves += [(on, -1) for on, _ in edges(steps, "minus", 40)]
    for shot, (opens, closes), (next_opens, _) in zip(
        sequence.batch.shots, gates[4:8], gates[5:9], strict=True
    ):
        period = round(1e9 * (shot.delay + sequence.shot_overhead))
        assert closes - opens == shot.repeats * period
        inside = np.flatnonzero((light[:, 1] > opens) & (light[:, 0] < closes))
        assert len(inside) == shot.repeats
        assert opens < light[inside].min() and light[inside].max() < closes
        readout = -(-1_000_000 // period)
        assert next_opens - closes > 1_000_000
        for index in range(inside[0] - 2, inside[-1] + readout + 1):
            dark_from, (on, off) = light[index - 1, 1], light[index]
            assert (off - on, off - dark_from) == (laser, period)
            pulses = [(t, state) for t, state in microwaves if dark_from < t < on]
            assert [s for _, s in sorted(pulses)] == [s for s in (shot.prepare, shot.read) if s]
            if shot.prepare:
                assert min(pulses)[0] - dark_from == 1000
            if shot.read:
                assert on - max(pulses)[0] == 100


def test_spreading_the_gaps_leaves_the_exposure_as_long():
    batch = Batch([Shot(1, 1, 1e-5, 32), Shot(0, 0, 0.0, 32)], 1)
    sequence = compile_batch(batch, Timing(laser="10us"), framing=Framing(1e-4, 1))
    exposure = np.diff(sequence.pulses["gate"][0])[0]
    assert exposure == pytest.approx(32e9 * (1e-5 + sequence.shot_overhead), abs=16)


def test_a_cycle_that_the_pulser_cannot_hold_is_refused():
    with pytest.raises(InputError, match=r"holds 4096: .* during the camera's readout"):
        compile_batch(Batch(PAIR, 1), Timing(laser="10us"), None, BLASTER, Framing(30e-3, 2))


def test_the_response_is_measured_despite_flicker_and_fixed_pattern(camera_rig):
    truth = {"gain": 2.2, "offset": 480, "read_noise": 7, "flicker": "1%", "brightness": "3e6/s"}
    rig = camera_rig(**truth, shape=[48, 64], hot_pixels="0.3%", saturated_pixels="0.2%")
    rig.stage()
    settings, response = rig.agent_settings(), rig.counter._rig_response
    assert response.gain == pytest.approx(2.2, rel=0.04)
    assert np.mean(response.offset) == pytest.approx(480, abs=0.1)
    assert settings["read_noise"] == pytest.approx(7, rel=0.05)
    assert settings["frame_shots"] == pytest.approx(0.6 * 65055 * 2.2 / 300, rel=0.05)
    frames = expose(rig, [Shot(0, 0, 0.0, settings["frame_shots"])], 50)
    assert 0 < np.isnan(frames).sum() <= 15


def test_what_the_rig_file_gives_is_not_measured(camera_rig):
    rig = camera_rig(KNOWN)
    rig.stage()
    settings = rig.agent_settings()
    assert (settings["frame_shots"], settings["read_noise"], rig.clock.now()) == (150, 2.0, 0.0)
    expose(rig, PAIR, 1)
    assert "counts" not in rig.read() and set(rig.read()) == set(rig.describe())
    rig.timing.set({"laser": "200us"})
    assert rig.agent_settings()["frame_shots"] == 75
    assert (rig.frame_shape, simulated_rig().frame_shape) == ((24, 32), None)


def test_dark_current_and_room_light_are_subtracted_and_swamped_pixels_are_left_out(camera_rig):
    shots = [Shot(0, 0, 0.0, 100), Shot(0, 0, 5e-3, 100)]
    truth = {"flicker": 0, "dark_rate": "300/s", "room_light": "500/s"}
    rig = camera_rig(**truth, hot_pixels="1%")
    frames = expose(rig, shots, 100)
    rigs = camera_rig(KNOWN, flicker=0, dark_rate=0, room_light=0), camera_rig(KNOWN, **truth)
    clean, ignored = (np.divide(*expose(each, shots, 100).mean((1, 2))) for each in rigs)
    assert np.divide(*np.nanmean(frames, (1, 2))) == pytest.approx(clean, abs=1e-3)
    assert clean - ignored > 0.03
    assert (np.isnan(frames[1]) == (rig.counter._dark_rate > 2000)).all()
    assert np.isnan(frames).any()


@pytest.mark.parametrize("frame_by_frame", [False, True])
def test_sums_are_photoelectrons_with_their_noise(camera_rig, frame_by_frame):
    rig = camera_rig(KNOWN, frame_by_frame=frame_by_frame, read_noise=30, flicker=0)
    first, second = (expose(rig, PAIR, 20)[:, :16] for _ in range(2))
    assert first.max() / 3000 == pytest.approx(100, rel=0.06)
    assert 1 - first[1].sum() / first[0].sum() == pytest.approx(0.02, abs=0.002)
    z = (first - second) / np.sqrt(first + second + 2 * 20 * 30**2)
    assert z.std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("frame_by_frame", [False, True])
def test_a_pixel_that_saturates_in_any_frame_is_nan(camera_rig, frame_by_frame):
    level = expose(camera_rig(KNOWN), PAIR[:1], 100)[0] / 100 / 0.46 + 100
    rig = camera_rig(f"{KNOWN}\nsaturation = 28000", frame_by_frame=frame_by_frame)
    saturated = np.isnan(expose(rig, PAIR[:1], 100)[0])
    assert saturated[level > 27_700].all() and not saturated[level < 26_700].any()


def test_a_dropped_frame_fails_the_batch_and_the_next_has_its_labels(camera_rig):
    rig = camera_rig(KNOWN, lose_frame_in=[2], frame_by_frame=True)
    good = expose(rig, PAIR, 6)
    with pytest.raises(InstrumentError, match="a frame was dropped"):
        expose(rig, PAIR, 6)
    assert rig.frames is None and rig.simulator.outputs_off
    np.testing.assert_allclose(expose(rig, PAIR, 6).sum((1, 2)), good.sum((1, 2)), rtol=0.003)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frames: frames[1:], "gave 11 frames where 12"),
        (lambda frames: frames + frames[-1:], "gave 13 frames where 12"),
        (lambda frames: frames or [np.zeros((24, 32))], "before the pulser had started"),
        (lambda frames: [pixels.T for pixels in frames], "expected a frame of"),
    ],
)
def test_a_camera_without_frame_numbers_cannot_shift_the_labels(camera_rig, spoil, message):
    rig = camera_rig(KNOWN, frame_by_frame=True)
    honest = rig.counter.new_frames
    rig.counter.new_frames = lambda: map(Frame, spoil([frame.pixels for frame in honest()]))
    with pytest.raises(InstrumentError, match=message):
        expose(rig, PAIR, 6)
    rig.counter.new_frames = honest
    bright, dim = expose(rig, PAIR, 6).sum((1, 2))
    assert 1 - dim / bright == pytest.approx(0.02, abs=0.003)


def test_an_extra_frame_that_comes_late_is_seen(camera_rig):
    rig = camera_rig(KNOWN, frame_by_frame=True)
    honest, late = rig.counter.new_frames, []

    def new_frames():
        frames = [Frame(frame.pixels) for frame in honest()]
        coming, late[:] = frames or late[:], frames[-1:]
        return coming

    rig.counter.new_frames, rig.counter.transfer_time = new_frames, 0.01
    with pytest.raises(InstrumentError, match="gave 5 frames where 4"):
        expose(rig, PAIR, 2)


def test_binning_and_a_region(camera_rig):
    whole = camera_rig(KNOWN)
    part = camera_rig(f"{KNOWN}\nbinning = 2\nregion = [1, 2, 5, 9]")
    shots = [Shot(0, 0, 0.0, 30)]
    binned = expose(whole, shots, 100)[0, 2:12, 4:22].reshape(5, 2, 9, 2).sum((1, 3))
    np.testing.assert_allclose(expose(part, shots, 100)[0], binned, rtol=0.08)
    assert part.frame_shape == part.simulator.t1_map.shape == (5, 9)
    with pytest.raises(InputError, match=r"counter\.region: .* 12 rows and 16 columns"):
        camera_rig("binning = 2\nregion = [0, 0, 13, 4]")


@pytest.mark.parametrize("laser", [100e-6, 15e-6])
def test_the_twin_follows_the_rate_equations_with_their_memory(camera_rig, laser):
    rig = camera_rig(KNOWN, flicker=0, dark_rate=0, room_light=0)
    rig.timing.set({"laser": laser})
    shots = [Shot(state, 0, delay, 100) for delay in (0.0, 4e-4) for state in (0, 1)]
    frames, specimen = expose(rig, shots, 200_000), rig.counter._specimen
    for pixel in [(0, 0), (12, 16), (20, 30)]:
        relax = np.zeros((4, 4))
        relax[:3, :3] = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) / 3 / specimen.t1[pixel]
        pump = relax.copy()
        pump[:3, :3] += (np.outer([0.1, 0.8, 0.1], [1, 1, 1]) - np.eye(3)) * (
            specimen.light[pixel] / 10e-6
        )
        pump[3, :3] = 0.76, 1, 0.76
        chance = 0.95 * np.sin(np.pi / 2 * specimen.rabi[pixel]) ** 2
        flip = (1 - chance) * np.eye(4) + chance * np.eye(4)[[0, 2, 1, 3]]
        expected = []
        for shot in shots:
            state, pulse = np.array([0.1, 0.8, 0.1, 0]), flip if shot.prepare else np.eye(4)
            through = expm(pump * laser) @ expm(relax * (shot.delay + 2e-7)) @ pulse
            for _ in range(40):
                state = through @ expm(relax * 1e-6) @ (state * [1, 1, 1, 0])
            expected.append(state[3])
        seen = frames[:, *pixel]
        np.testing.assert_allclose(seen / seen[0], np.divide(expected, expected[0]), atol=6e-4)


@pytest.mark.slow
def test_the_default_specimen_is_repolarised_and_spans_a_factor_of_ten():
    rig = simulated_rig(detector="camera")
    t1, light = rig.simulator.t1_map, rig.counter._specimen.light
    assert t1.shape == rig.frame_shape == (96, 128)
    assert t1.max() / t1.min() == pytest.approx(10, rel=0.05)
    assert np.exp(-light * rig.timing.get().laser / 10e-6).max() < 0.005
    assert rig.record() == load_rig(RIG_FILES / "simulated-camera.toml", camera=None).record()


def test_the_image_drifts(camera_rig):
    rig = camera_rig(KNOWN, image_drift=[0, 3])
    before = expose(rig, PAIR[:1], 10)[0, -1] < 1e4
    rig.continue_from(60.0)
    assert (expose(rig, PAIR[:1], 10)[0, -1] < 1e4).sum() == before.sum() + 3


@pytest.mark.slow
@pytest.mark.parametrize("frame_by_frame", [False, True])
def test_the_probe_sums_the_field_with_honest_errors(camera_rig, frame_by_frame):
    rig, differences, errors = camera_rig(KNOWN, frame_by_frame=frame_by_frame), [], []
    rig.probe.set(Probe(1, repetitions=3000)).wait()
    for _ in range(150):
        rig.probe.trigger().wait()
        differences.append(rig.probe.reference.get() - rig.probe.counts.get())
        errors.append(np.sqrt(2) * rig.probe.errors.get())
    assert np.mean(differences) / rig.probe.reference.get() == pytest.approx(0.02, abs=0.002)
    assert np.std((differences - np.mean(differences)) / errors) == pytest.approx(1, abs=0.2)


def test_stock_plans_count_the_fields_photoelectrons(camera_rig):
    rig, documents = camera_rig(KNOWN), {}
    run(count([rig.counter, rig]), documents.__setitem__)
    rate = documents["event"]["data"]["rig_counter_count_rate"]
    assert rate == pytest.approx(24 * 32 * 0.77e6, rel=0.05)
    assert rig.frames.shape == (1, 24, 32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "truth", "problem"),
    [
        ("", {}, None),
        (KNOWN, {}, None),
        (KNOWN, {"gain": 1.0}, "counter.gain = 0.46 does not fit"),
        (KNOWN, {"brightness": "3e6/s"}, "counter.frame_shots = 150 does not fit"),
        ("", {"brightness": 0}, "no light to speak of"),
        ("", {"brightness": "1e9/s"}, "one laser pulse fills"),
        ("", {"lose_frame_in": [2]}, "a frame was dropped"),
    ],
)
def test_check_names_the_problem(camera_rig, keys, truth, problem):
    rig = camera_rig(keys, **{"shape": [48, 64], **truth})
    problems = [finding.detail for finding in check_rig(rig) if not finding.ok]
    assert [problem in detail for detail in problems] == ([True] if problem else [])


def test_an_exposure_that_does_not_follow_the_gate_is_found(camera_rig):
    rig, random = camera_rig(), np.random.default_rng(0)
    honest = rig.counter.new_frames

    def edge_triggered():
        for pixels, _ in honest():
            yield Frame(100 + random.poisson(9000 * (pixels.mean() > 200), pixels.shape))

    rig.counter.new_frames = edge_triggered
    with pytest.raises(InstrumentError, match="level trigger"):
        rig.agent_settings()


def test_a_camera_without_shot_noise_needs_its_gain_in_the_rig_file(camera_rig):
    def filtered(rig):
        honest = rig.counter.new_frames
        rig.counter.new_frames = lambda: [
            Frame(np.full(pixels.shape, pixels.mean())) for pixels, _ in honest()
        ]
        return rig

    with pytest.raises(InstrumentError, match=r"give counter\.gain"):
        filtered(camera_rig()).agent_settings()
    assert filtered(camera_rig("gain = 0.5")).agent_settings()["frame_shots"] > 150


def test_the_twin_frees_a_batchs_matrices_without_the_garbage_collector(camera_rig):
    rig = camera_rig(KNOWN)
    expose(rig, PAIR, 20)
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(5):
            expose(rig, PAIR, 20)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < peak / 4
