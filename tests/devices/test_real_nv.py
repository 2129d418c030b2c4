"""Whole runs on an NV with coherence, memory, charge and leaked light, played edge by edge.

Counts are noise-free, so that a score is the bias itself. The benchmarks real_nv and causes
repeat these with noise, over all rates.
"""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks._bench_runs import Run, bench, mean_counts, scores
from benchmarks.causes import BULK
from benchmarks.real_nv import CASES, CHARGE_MEMORY
from relax_bluesky import Agent, InputError
from relax_bluesky.analysis import analyze
from relax_bluesky.analysis.figures import plot_analysis
from relax_bluesky.devices import _sequence, compile_batch
from relax_bluesky.physics import evenly_spread
from relax_bluesky.studies import combined_width

RATES = (3e3, 1e3)
OPTICAL = {"model": "single-rate", "microwaves": "none"}


def finished(run):
    rig = bench(run.timing, gamma_plus=run.rates[0], gamma_minus=run.rates[1], **run.nv)
    agent = Agent(**rig.agent_settings() | {"max_batch_time": "10d"} | run.agent)
    while combined_width(agent.estimate) > run.width and len(agent.history) < 60:
        agent.overhead = max(1.0, rig.clock.now() / 60)
        sequence = rig.compile(agent.suggest())
        agent.ingest(sequence.batch, mean_counts(rig, sequence))
    return agent


def judged(nv, **agent):
    run = Run(RATES, nv, agent)
    estimate = finished(run).review()
    return estimate, np.array(scores(run, estimate))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("strategy", ["optimal", pytest.param("nob", marks=pytest.mark.slow)])
def test_coherence_and_memory_cancel(case, strategy):
    nv, timing = CASES[case]
    run = Run(RATES, nv, {"strategy": strategy}, timing=timing)
    estimate = finished(run).review()
    assert abs(np.array(scores(run, estimate))).max() < 0.6
    assert not estimate.warnings


@pytest.mark.parametrize("rates", [RATES, (3e4, 1e4)])
def test_a_program_that_plays_and_ingests_the_suggested_batch_is_right(rates):
    """As one for the first release does: it looks at the sequence for its steps and order only."""
    nv, timing = CASES["15N, T2* 50 us, area 5 % off, 20 ns gap"]
    rig = bench(timing, gamma_plus=rates[0], gamma_minus=rates[1], **nv)
    agent = Agent(**rig.agent_settings() | {"max_batch_time": "10d"})
    while combined_width(agent.estimate) > 0.04:
        batch = agent.suggest()
        sequence = compile_batch(batch, rig.timing.get())
        agent.ingest(batch, mean_counts(rig, replace(sequence, batch=batch)))
    estimate = agent.review()
    assert abs(np.array(scores(Run(rates), estimate))).max() < 0.6 and not estimate.warnings


def test_memory_cancels_with_one_source_too():
    estimate, z = judged({"excitation": "1.42/us"}, microwaves="alternating")
    assert abs(z).max() < 0.6 and not estimate.warnings


@pytest.mark.parametrize("strategy", ["optimal", pytest.param("nob", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("effect", "code"), [({"dark_ionisation": 500}, "charge"), ({"light_leak": 1e-4}, "light-leak")]
)
def test_what_cannot_cancel_is_named_with_its_size(effect, code, strategy):
    estimate, z = judged(BULK | effect, strategy=strategy)
    assert z[1] > 3 and estimate.warning_codes == (code,)
    said = estimate.warnings[0].numbers["shifts"]["gamma_minus"]
    assert said == pytest.approx(estimate.gamma_minus / RATES[1] - 1, rel=0.4)
    assert [(line["cause"], line["kind"]) for line in estimate.budget] == [
        ("statistical", "sigma"),
        (code, "measured"),
    ]


def test_a_double_quantum_rate_keeps_its_own_name():
    assert judged(BULK | {"gamma_dq": 500})[0].warning_codes == ("double-quantum",)


@pytest.mark.parametrize(
    "background",
    [
        {"background": 5e-3, "background_time": "100us"},
        {"background": 5e-4, "background_time": "300us"},
        {"background": lambda dark: 4e-3 * np.exp(-dark / 2e-5)},
        {"background": lambda dark: 1e-2 * np.exp(-dark / 3e-4)},
    ],
)
def test_a_harmless_background_raises_no_alarm(background):
    estimate, z = judged(BULK | background)
    assert abs(z).max() < 0.3 and not estimate.warnings


def test_ionisation_is_corrected_for_live_and_in_reanalysis():
    nv = BULK | {"dark_ionisation": 500}
    live, z = judged(nv, falling_brightness="ionisation")
    assert abs(z).max() < 0.7 and not live.warnings
    assert live.budget[1]["kind"] == "corrected"
    assert live.budget[1]["shifts"]["gamma_minus"] > 0.15

    plain = finished(Run(RATES, nv))
    again = analyze(plain, falling_brightness="ionisation")
    assert abs(np.array(scores(Run(RATES), again.estimate))).max() < 0.7
    assert "charge, taken out" in plot_analysis(again).get_supxlabel()
    assert "charge" not in analyze(plain, falling_brightness="background").estimate.warning_codes


@pytest.mark.parametrize(
    ("nv", "strategy"),
    [
        ({"excitation": "0.7/us"}, "optimal"),
        (BULK | CHARGE_MEMORY, "optimal"),
        (BULK | CHARGE_MEMORY, "nob"),
    ],
)
def test_memory_is_named_in_a_run_that_spread_its_shots_evenly(nv, strategy, monkeypatch):
    """As the first release played them."""
    spread = lambda batch: evenly_spread([shot.repeats for shot in batch.shots])  # noqa: E731
    monkeypatch.setattr(_sequence, "balanced_order", spread)
    monkeypatch.setattr(_sequence, "lengthening", lambda *_: 1)
    estimate, z = judged(nv, strategy=strategy, max_shots=100)
    assert abs(z).max() > 3 and estimate.warning_codes == ("memory",)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nv", "named"), [({}, False), ({"dark_ionisation": 300}, True), (CHARGE_MEMORY, True)]
)
def test_an_all_optical_run_names_a_change_in_charge(nv, named):
    run = Run((1e3, 1e3), BULK | nv, OPTICAL)
    estimate = finished(run).review()
    assert ("charge" in estimate.warning_codes) == named
    assert named or abs(scores(run, estimate)[0]) < 0.5


def test_all_optically_ionisation_cannot_be_corrected_for():
    with pytest.raises(InputError, match="measure with a pi pulse"):
        Agent(**OPTICAL, falling_brightness="ionisation")
