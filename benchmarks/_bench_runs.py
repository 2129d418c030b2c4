"""Whole runs on the simulated bench: the agent's batches, compiled and played edge by edge."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from relax_bluesky import Agent, Estimate
from relax_bluesky.devices import load_rig, profile_folder
from relax_bluesky.inference import PARAMETERS
from relax_bluesky.physics import Rates
from relax_bluesky.studies import combined_width

#: The timing of the shipped files for real instruments.
TIMING = 'laser="3us"\ngate="400ns"\npulse_gap="2us"\nguard="50ns"\nlaser_lag="700ns"'


@dataclass(frozen=True)
class Run:
    """`nv` holds keys of a [simulator] table, and `agent` the agent's settings."""

    rates: tuple[float, float]
    nv: dict = field(default_factory=dict)
    agent: dict = field(default_factory=dict)
    seed: int = 0
    width: float = 0.04
    timing: str = TIMING


def bench(timing=TIMING, **nv):
    shipped = (profile_folder() / "devices" / "simulated.toml").read_text(encoding="utf-8")
    instruments = shipped[shipped.index("[pulser]") : shipped.index("\n[simulator]")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rig.toml")
        path.write_text(f"version = 1\n[timing]\n{timing}\n{instruments}\n[simulator]\n")
        return load_rig(path, **nv)


def mean_counts(rig, sequence):
    """Plays a sequence on the rig's NV, without the instruments' threads."""
    tones = {t.source_key: (t.frequency.get(), t.power.get()) for t in rig.transitions.values()}
    steps, repetitions = sequence.steps(rig.config.pulser.channels), sequence.batch.repetitions
    photons = rig.simulator.mean_photons(steps, tones, repetitions)
    rig.clock.advance(1.0 + sequence.period * repetitions / 1e9)
    return np.bincount(sequence.order, photons) * repetitions


def measure(run: Run) -> tuple[Estimate, float]:
    """The result at the run's combined width, and the lab time.

    To stay affordable, batches may be long, and each lasts at least a ninth of the time so far.
    """
    rig = bench(
        run.timing, gamma_plus=run.rates[0], gamma_minus=run.rates[1], seed=run.seed, **run.nv
    )
    agent = Agent(**rig.agent_settings() | {"max_batch_time": "10d", "max_shots": 504} | run.agent)
    random = np.random.default_rng(run.seed)
    for _ in range(150):
        agent.overhead = max(1.0, rig.clock.now() / 150)
        sequence = rig.compile(agent.suggest())
        agent.ingest(sequence.batch, random.poisson(mean_counts(rig, sequence)))
        narrow = combined_width(agent.estimate) <= run.width
        if narrow and combined_width(agent.review()) <= run.width:
            break
    return agent.review(), rig.clock.now()


def scores(run: Run, estimate: Estimate) -> list[float]:
    """Each parameter's (estimate - truth) / sigma."""
    truth = Rates(*run.rates)
    return [(x - PARAMETERS[name].truth(truth)) / s for name, (x, s) in estimate.measured.items()]


def random_rates(seed: int) -> tuple[float, float]:
    """Each log-uniform from 100/s to 5e4/s."""
    plus, minus = np.exp(np.random.default_rng([seed, 0]).uniform(np.log(100), np.log(5e4), 2))
    return float(plus), float(minus)
