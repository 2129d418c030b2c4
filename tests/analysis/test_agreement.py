"""A result says when it differs from the record, and when the runs in it disagree."""

import json
from pathlib import Path

import numpy as np
import pytest

from relax_bluesky import Agent, Batch, Shot, open_store
from relax_bluesky.analysis import analyze
from relax_bluesky.physics import Rates, Readout, photons_per_shot

FIXTURES = Path(__file__).parents[1] / "runs" / "fixtures"
SHOTS = [Shot(state, 0, delay) for delay in (0, 1e-4, 3e-4) for state in (0, 1, -1)]


def fed(rates, seed, batches=2):
    agent, batch, random = Agent("nap"), Batch(SHOTS, 10**7), np.random.default_rng(seed)
    for _ in range(batches):
        photons = photons_per_shot(SHOTS, Rates(*rates), Readout())
        agent.ingest(batch, random.poisson(photons * batch.readouts))
    return agent


def disagree(*agents):
    return "runs-disagree" in analyze(list(agents)).estimate.warning_codes


def test_runs_with_other_rates_disagree_wherever_they_stand_in_the_list():
    usual, odd = [fed((3e3, 1e3), seed) for seed in range(3)], fed((3e3, 1.6e3), 9, batches=1)
    assert disagree(usual[0], odd) and disagree(usual[0], odd, *usual[1:])


@pytest.mark.slow
def test_runs_with_the_same_rates_seldom_disagree():
    pairs = [(fed((3e3, 1e3), seed), fed((3e3, 1e3), seed + 100)) for seed in range(40)]
    assert sum(disagree(*pair) for pair in pairs) <= 2


def with_recorded(run, key, change):
    """The documents of `run` and of those that it resumes, with the result in `key` changed."""
    documents = [entry for each in run.chain() for entry in each.documents()]
    for name, document in documents:
        if name == "event" and key in document["data"]:
            stored = json.loads(document["data"][key])
            document["data"][key] = json.dumps(stored | change(stored))
    return documents


def differs(source, **settings):
    warnings = analyze(source, **settings).estimate.warnings
    return next((each for each in warnings if each.code == "differs-from-record"), None)


def test_a_reanalysis_with_the_runs_own_settings_quotes_a_record_that_differs():
    run = open_store(FIXTURES / "store_v2").runs()[0]
    assert not differs(run)
    documents = with_recorded(run, "estimate", lambda _: {"gamma_plus": 2740, "sigma_plus": 410})
    warning = differs(documents)
    assert "gamma_plus 2.74 +/- 0.41 /ms" in warning
    assert warning.numbers["recorded"]["gamma_plus"] == [2740, 410]
    assert differs(documents, model="two-rate")
    assert not differs(documents, prior="uniform") and not differs(documents, batches="1-3")


def test_so_does_that_of_a_map(monkeypatch):
    run = open_store(FIXTURES / "store_v2").runs()[1]
    assert not differs(run)
    result = run.result()
    result.estimate.values["t1_median"] = 0.9e-3
    monkeypatch.setattr(run, "result", lambda: result)
    assert "t1 900 us" in differs(run)
    assert not differs(run, stretch=True) and not differs(run, batches="1")


@pytest.mark.parametrize("seed", range(4))
def test_a_short_run_is_told_to_measure_more_and_not_to_widen_its_bounds(seed):
    agent, random = Agent(), np.random.default_rng(seed)
    for _ in range(3):
        batch = agent.suggest()
        photons = photons_per_shot(batch.shots, Rates(3e3, 1e3), Readout())
        agent.ingest(batch, random.poisson(photons * batch.readouts))
    (warning,) = agent.review().warnings
    assert warning.code == "undetermined" and "more data" in warning
