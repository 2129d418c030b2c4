"""T1 from a curve: honest errors, and no confident number from a curve that holds none."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from relax_bluesky import InputError
from relax_bluesky.analysis import Curve, analyze

T1 = 1e-3
DELAYS = np.linspace(0, 5e-3, 30)


def curve(rng, delays=DELAYS, noise=0.03, *, traces=1, errors=None, stretch=1.0, size=1.0, spoil=0):
    decay = size * np.exp(-((delays / T1) ** stretch))
    clean = 3 + np.outer([1.0] if traces == 1 else [0.5, -0.5], decay)
    values = clean + noise * rng.normal(size=clean.shape)
    values[0] += spoil
    return Curve("curve", delays, values, errors and np.full(clean.shape, errors))


def fit(curve, **options):
    return analyze(curve, **options).estimate


def counted(rng):
    return Curve("counts", DELAYS, 1.0 * rng.poisson([50 + 5000 * np.exp(-DELAYS / T1)]))


CASES = {
    "two traces with errors": lambda rng: curve(rng, traces=2, errors=0.03),
    "eight points, noise inferred": lambda rng: curve(rng, np.linspace(0, 5e-3, 8), 0.02),
    "counts that fall a hundredfold": counted,
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_errors_are_honest(case):
    rng = np.random.default_rng(0)
    fits = [fit(CASES[case](rng)) for _ in range(100)]
    z = np.array([(each.t1 - T1) / each.sigma_t1 for each in fits])
    assert abs(z.mean()) < 0.25
    # The errors also allow for troubles that these curves lack. That may add 30 % to them, and
    # more where so few points cannot check the first.
    assert (0.5 if "eight" in case else 1 / 1.35) < z.std() < 1.2
    assert np.mean([low < T1 < high for low, high in (f.interval_95["t1"] for f in fits)]) > 0.9
    assert sum(bool(each.warnings) for each in fits) <= 5


def test_agrees_with_least_squares():
    data = curve(
        np.random.default_rng(1), np.linspace(1e-5, 8e-3, 40), 0.002, errors=0.002, stretch=0.7
    )
    best, covariance = curve_fit(
        lambda t, t1, stretch, size, offset: size * np.exp(-((t / t1) ** stretch)) + offset,
        data.x,
        data.traces[0],
        [T1, 0.7, 1, 3],
        data.errors[0],
        absolute_sigma=True,
    )
    estimate = fit(data, stretch=True)
    assert [estimate.t1, estimate.stretch] == pytest.approx(best[:2], rel=1e-3)
    growth = np.array(estimate.covariance) / covariance[:2, :2]
    assert ((growth > 0.9) & (growth < 1.3**2)).all()
    assert not estimate.warnings


def test_order_scale_and_sign_do_not_matter():
    data = curve(np.random.default_rng(2))
    order = np.random.default_rng(2).permutation(len(data.x))
    other = Curve("other", data.x[order], 5e6 - 1e6 * data.traces[:, order])
    assert fit(other).measured["t1"] == pytest.approx(fit(data).measured["t1"], rel=1e-4)


def padded(data, delays_too=False):
    keep = np.arange(len(data.x)) < 20
    return Curve("padded", data.x * (keep if delays_too else 1), data.traces * keep)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda rng: curve(rng, size=0), "no decay"),
        (lambda rng: curve(rng, size=0, noise=0), "no decay"),
        (lambda rng: curve(rng, size=0, traces=2, errors=0.03), "no decay"),
        (lambda rng: curve(rng, spoil=0.3 * (DELAYS > 2.5e-3)), "jumps at 2.59 ms"),
        (lambda rng: curve(rng, size=0, spoil=DELAYS < 1e-3), "jumps"),
        (lambda rng: curve(rng, spoil=0.2 * np.cos(6e3 * DELAYS)), "oscillates"),
        (lambda rng: padded(curve(rng)), "ends in zeros (10 of 30 rows); without those"),
        (lambda rng: padded(curve(rng, traces=2), delays_too=True), "ends in zeros"),
        (lambda rng: curve(rng, DELAYS / 50, 0.003), "before the curve levels off"),
        (lambda rng: curve(rng, DELAYS * 60), "over by the second point"),
    ],
)
def test_no_confident_t1(make, reason):
    rng = np.random.default_rng(3)
    for _ in range(4):
        estimate = fit(make(rng))
        assert estimate.warnings[0].startswith("T1 is not determined")
        assert reason in estimate.warnings[0]
        assert estimate.sigma_t1 >= estimate.t1


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda rng: curve(rng, errors=0.01), "times more than their errors"),
        (lambda rng: curve(rng, spoil=0.5 * (np.arange(30) == 4)), "690 us lies far off"),
        (lambda rng: curve(rng, noise=0.005, traces=2, spoil=0.05), "does not decay to zero"),
        (lambda rng: curve(rng, noise=0.003, spoil=30 * DELAYS), "does not level off"),
    ],
)
def test_a_misfit_warns_and_its_error_covers_the_truth(make, warning):
    estimate = fit(make(np.random.default_rng(4)))
    assert warning in estimate.warnings[0]
    assert abs(estimate.t1 - T1) < 3 * estimate.sigma_t1


def test_a_rounded_decay_to_zero_is_not_padding():
    delays = np.linspace(0, 2e-2, 40)
    estimate = fit(Curve("rounded", delays, np.exp(-delays[None] / T1).round(3)))
    assert estimate.t1 == pytest.approx(T1, rel=2e-3)
    assert estimate.sigma_t1 < 0.01 * T1


def test_refusals():
    rng = np.random.default_rng(5)
    with pytest.raises(InputError, match="too few points"):
        fit(curve(rng, DELAYS[:4]))
    with pytest.raises(InputError, match="cannot determine model two-rate"):
        fit(curve(rng), model="two-rate")
    with pytest.raises(InputError, match="--likelihood applies only to counts"):
        fit(curve(rng), likelihood="ratio")
    with pytest.raises(InputError, match="cannot be combined"):
        fit([curve(rng), curve(rng)])


@given(
    st.lists(
        st.tuples(st.floats(0, 1e3), st.floats(-1e12, 1e12), st.floats(0, 9)),
        min_size=1,
        max_size=14,
    ),
    st.sampled_from(["one", "two", "errors", "stretch"]),
)
def test_any_numbers_give_a_finite_result_or_a_clear_error(rows, layout):
    x, first, second = np.array(rows).T
    traces = np.array([first, second] if layout == "two" else [first])
    data = Curve("any", x, traces, second[None] if layout == "errors" else None)
    try:
        estimate = fit(data, stretch=layout == "stretch")
    except InputError as error:
        assert "any" in str(error)
    else:
        assert estimate.t1 > 0
        json.dumps(estimate.as_dict(), allow_nan=False)


def covers(estimate, within=0.2):
    return abs(estimate.t1 - T1) < 3 * estimate.sigma_t1 < 3 * within * T1


LONG = np.linspace(0, 12e-3, 100)


def recovering(rng, size, time, noise=0.005):
    return curve(rng, LONG, noise, spoil=-size * np.exp(-LONG / time))


@pytest.mark.parametrize("stretch", [False, True])
@pytest.mark.parametrize("spoiled", [[0], [0, 1], [0, 17]])
def test_stray_points_are_left_out_as_if_the_user_had_dropped_them(spoiled, stretch):
    spoil = 0.6 * np.isin(np.arange(30), spoiled)
    data = curve(np.random.default_rng(6), noise=0.003, spoil=spoil)
    found, numbers = fit(data, stretch=stretch), [point + 1 for point in spoiled]
    assert (found.warning_codes, found.warning_numbers) == (
        ("stray-points",),
        ({"points": numbers},),
    )
    dropped = fit(data, stretch=stretch, drop=numbers, robust=False)
    assert found.t1 == pytest.approx(dropped.t1, abs=found.sigma_t1)
    assert covers(found)


@pytest.mark.parametrize(
    ("traces", "reference"),
    [
        (lambda spin, drift: [5 + 2 * spin / 3, 5 - spin / 3], "subtract"),
        (lambda spin, drift: [5 - spin / 3, 5 + 2 * spin / 3], "subtract"),
        (lambda spin, drift: [drift * (4 + spin), 6 * drift], "divide"),
        (lambda spin, drift: [drift * (5 + spin), 6 * drift], "divide"),
        (lambda spin, drift: [drift * (5 + spin), 3 * drift], "divide"),
        (lambda spin, drift: [(4 + spin) / drift, 6 / drift], "divide"),
    ],
)
def test_the_data_say_whether_to_divide_or_subtract(traces, reference):
    clean = traces(np.exp(-DELAYS / T1), 1 - 20 * DELAYS)
    analysis = analyze(Curve("two", DELAYS, np.random.default_rng(7).normal(clean, 0.005)))
    assert analysis.curve.reference == reference
    assert covers(analysis.estimate, 0.03) and not analysis.estimate.warnings


@pytest.mark.parametrize(("size", "time"), [(0.4, 12e-3), (0.5, 3e-3), (1.5, 0.2e-3)])
def test_a_charge_recovery_is_fitted(size, time):
    estimate = fit(recovering(np.random.default_rng(8), size, time))
    assert estimate.warning_codes == ("charge-recovery",)
    assert estimate.warning_numbers[0]["time"] == pytest.approx(time, rel=0.4)
    assert covers(estimate, 0.1)


def test_spin_and_charge_that_cannot_be_told_apart_give_no_t1():
    estimate = fit(recovering(np.random.default_rng(9), 0.9, 1.2e-3))
    assert "T1 is not determined: spin and charge cannot be told apart" in estimate.warnings[0]


@pytest.mark.parametrize("counted", [False, True])
def test_a_high_first_point_does_not_pass_for_noise_that_grows_with_the_signal(counted):
    rng, level = np.random.default_rng(13), np.exp(-DELAYS / T1) + 0.5 * (DELAYS == 0)
    values = 1.0 * rng.poisson(1000 * level) if counted else rng.normal(0.1 + level, 0.02)
    estimate = fit(Curve("falls far", DELAYS, values[None]))
    assert estimate.warning_numbers == ({"points": [1]},) and covers(estimate)


def test_a_first_delay_that_is_high_in_every_run_is_left_out():
    delays = np.tile(DELAYS, 6)
    estimate = fit(curve(np.random.default_rng(12), delays, spoil=0.7 * (delays == 0)))
    assert estimate.warning_numbers == ({"points": [1, 31, 61, 91, 121, 151]},) and covers(estimate)


def test_a_curve_that_only_rises_may_be_charge():
    estimate = fit(curve(np.random.default_rng(10), size=-1))
    assert estimate.warning_codes == ("rising",) and covers(estimate)


@pytest.mark.slow
def test_counts_that_fall_to_zero_draw_no_false_warning():
    rng, delays = np.random.default_rng(11), np.linspace(0, 12e-3, 30)
    counts = rng.poisson(1000 * np.exp(-delays / T1), (30, 1, 30))
    fits = [fit(Curve("counts", delays, 1.0 * each)) for each in counts]
    assert sum(bool(each.warnings) for each in fits) <= 1
    assert 0.6 < np.std([(each.t1 - T1) / each.sigma_t1 for each in fits]) < 1.3


FILES = Path(__file__).parent / "t1_files"


@pytest.mark.parametrize("name", ["first_point_coarse", "second_point_blamed"])
def test_a_first_point_that_cannot_be_checked_widens_the_error(name):
    analysis = analyze(FILES / f"t1_{name}.csv")
    low, high = analysis.estimate.interval_95["t1"]
    assert low < 100e-6 < high and "no-t1" not in analysis.estimate.warning_codes
    named = analysis.curve.left_out_numbers, analysis.estimate.warning_codes
    assert named in (((), ("first-point",)), ((1,), ("stray-points",)))


def test_two_decays_give_a_t1_and_on_request_both_times():
    analysis = analyze(FILES / "t1_two_decays.csv", two_times=True)
    result = analysis.as_dict()
    assert abs(result["t1"] - 147e-6) < 2 * result["sigma_t1"] < 10e-6
    assert (result["parameters"], result["warnings"], result["left_out"]) == (["t1"], [], [])
    for part, time, share in zip(result["two_times"], (15e-6, 300e-6), (0.4, 0.6), strict=True):
        assert abs(part["time"] - time) < 3 * part["sigma_time"] < 0.25 * time
        assert abs(part["share"] - share) < 3 * part["sigma_share"] < 0.06
    assert "fast time" in str(analysis) and "not one exponential" in str(analysis)


def test_one_decay_gives_no_two_times():
    data = curve(np.random.default_rng(14))
    analysis = analyze(data, two_times=True)
    assert analysis.as_dict()["two_times"] == [] and "does not show two decays" in str(analysis)
    assert "two_times" not in analyze(data).as_dict()


@pytest.mark.parametrize("exponent", [0.5, 0.7])
def test_a_shape_is_a_finding_and_its_steep_start_is_kept(exponent):
    data = curve(np.random.default_rng(4), LONG, 0.002, stretch=exponent)
    estimate = fit(data, stretch="any")
    assert covers(estimate, 0.15) and not estimate.warnings
    assert abs(estimate.shape_stretch - exponent) < 3 * estimate.sigma_shape_stretch < 0.15
    forced = analyze(data, stretch=False)
    assert forced.estimate.warning_codes[0] == "not-exponential"
    assert forced.estimate.shape_stretch is None and not forced.curve.left_out_numbers


def test_one_exponential_on_request_agrees_with_least_squares():
    data = curve(np.random.default_rng(15), noise=0.003)
    best, covariance = curve_fit(
        lambda t, t1, size, offset: size * np.exp(-t / t1) + offset,
        data.x,
        data.traces[0],
        [T1, 1, 3],
    )
    estimate = fit(data, stretch=False)
    assert estimate.t1 == pytest.approx(best[0], rel=1e-3) and not estimate.warnings
    assert 1 < estimate.sigma_t1 / covariance[0, 0] ** 0.5 < 1.3


@pytest.mark.parametrize("offset", [0.0, -0.01, 0.1])
def test_clean_traces_that_nearly_meet_on_a_background_are_subtracted(offset):
    background = 500 - 8 * np.exp(-LONG / 4e-3)
    clean = [background + np.exp(-LONG / T1) + offset, background]
    analysis = analyze(Curve("two", LONG, np.random.default_rng(16).normal(clean, 0.001)))
    assert analysis.curve.reference == "subtract" and covers(analysis.estimate, 0.01)


@pytest.mark.slow
def test_a_recovery_that_is_larger_than_the_decay_is_not_taken_for_it():
    estimate = fit(recovering(np.random.default_rng(17), 2.5, 7e-3, 0.002))
    assert estimate.warning_codes == ("charge-recovery",) and covers(estimate, 0.1)


def test_a_long_curve_loses_nothing_by_its_bins():
    data = curve(np.random.default_rng(18), np.linspace(0, 8e-3, 20_000), 0.1)
    analysis = analyze(data)
    assert covers(analysis.estimate, 0.01) and len(analysis.curve.delays) == 20_000
    assert analysis.curve.errors == pytest.approx(0.1, rel=0.1)


def test_an_undetermined_t1_prints_no_number():
    analysis = analyze(curve(np.random.default_rng(3), size=0))
    assert "t1          = not determined" in str(analysis) and "+/-" not in str(analysis)
    assert {"t1", "sigma_t1", "interval_95"} <= analysis.as_dict().keys()


REAL = Path(__file__).parents[3] / "shared" / "real_files"


@pytest.mark.slow
@pytest.mark.skipif(not REAL.is_dir(), reason="the measured curves are not a part of the project")
def test_measured_curves():
    for case in json.loads((REAL / "expected.json").read_text()):
        if case["kind"] != "t1":
            continue
        found = analyze(REAL / case["file"]).estimate
        if "no-t1" in found.warning_codes:
            assert case.get("nothing") or case.get("may_refuse"), case["file"]
        else:
            low, high = case["range"]
            assert low - 2 * found.sigma_t1 < found.t1 < high + 2 * found.sigma_t1, case["file"]
