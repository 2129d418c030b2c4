import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from relax_bluesky import Agent, InputError
from tests.agent.truth import expected, run


def test_the_agent_loads_nothing_of_the_bluesky_stack():
    script = "import sys, relax_bluesky as r; r.Agent().suggest(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"bluesky", "ophyd", "tiled", "matplotlib", "pandas"} & set(loaded)


@pytest.mark.parametrize("strategy", ["optimal", "nob", "obe"])
def test_the_same_seed_gives_the_same_run_and_a_replay_the_same_result(strategy):
    cloud = {"particles": 500} if strategy == "obe" else {}
    live = Agent(strategy, precision="10%", seed=7, **cloud)
    twin = Agent(**json.loads(json.dumps(live.settings)))
    assert run(live, 3e4, 1e4) == run(twin, 3e4, 1e4)
    replay = Agent.for_reanalysis(live.settings)
    for batch, counts in live.history:
        replay.ingest(batch, counts)
    assert replay.review() == live.review()


def test_an_agent_can_be_pickled():
    agent = Agent(likelihood="ratio", precision="20%")
    run(agent, 3e4, 1e4)
    copy = pickle.loads(pickle.dumps(agent))
    assert (copy.review(), copy.settings["strategy"]) == (agent.review(), "nob")


def test_reanalysis_may_change_model_and_likelihood_whatever_the_strategy_was():
    settings = Agent(model="single-rate", stretch=True, microwaves="none", target="t1").settings
    changed = Agent.for_reanalysis(settings, model="two-rate", likelihood="ratio")
    assert changed.estimate.parameters == ("gamma_plus", "gamma_minus")


def test_before_any_data_the_estimate_is_the_prior_and_says_so():
    estimate = Agent(prior="uniform").estimate
    assert estimate.gamma_plus == pytest.approx(5e4, rel=0.02)
    assert estimate.warnings == ("no data yet: this is the prior",)
    assert "t1" not in json.loads(json.dumps(estimate.as_dict(), allow_nan=False))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda c: c[1:], "expected 8 counts, one per shot, but got 7"),
        (lambda c: [c], "shape"),
        (lambda c: [np.nan, *c[1:]], "NaN"),
        (lambda c: [*c[:-1], -1], "negative: shot 7"),
        (lambda c: ["many"] * 8, "numbers"),
        (lambda c: c * 1e200, "too large"),
    ],
)
def test_bad_counts_are_refused_and_change_nothing(spoil, cause):
    agent = Agent("nob")
    batch = agent.suggest()
    counts = expected(batch, 3e3, 1e3)
    agent.ingest(batch, counts)
    before = agent.estimate, agent.suggest()
    with pytest.raises(InputError, match=cause):
        agent.ingest(batch, spoil(counts))
    assert (agent.estimate, agent.suggest()) == before
    assert len(agent.history) == 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"strategy": "best"}, "unknown strategy 'best'; choose from optimal"),
        ({"model": "one"}, "unknown model"),
        ({"overhead": -1}, "overhead must not be negative"),
        ({"shot_overhead": "4"}, "no unit"),
        ({"rate_bounds": (1e3, 10)}, "lower and then a higher"),
        ({"rate_bounds": 5}, "list"),
        ({"repetitions": 0}, "repetitions"),
        ({"precision": 5}, "fraction"),
        ({"target": "t1"}, "unknown two-rate parameter"),
        ({"guess": {"gamma_plus": -1}}, "positive"),
        ({"stretch": True}, "single-rate"),
        ({"microwaves": "none"}, "single-rate"),
        ({"max_batch_time": 1e-6}, "no room"),
        ({"strategy": "nob", "model": "three-rate"}, "cannot determine"),
        ({"strategy": "nob", "protocol": "00,++;00,-0"}, "equal at zero delay"),
        ({"strategy": "nob", "protocol": "robust"}, "two pairs"),
        ({"strategy": "nob", "protocol": "++,+0;--,-0", "likelihood": "ratio"}, "pulse errors"),
        ({"strategy": "nob", "microwaves": "plus"}, "cannot play"),
        ({"strategy": "nap", "max_shots": 20}, "fewer delays"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        Agent(**settings)
