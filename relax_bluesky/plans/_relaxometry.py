"""The plan that measures relaxation rates.

The queue server reads the signature, so its defaults are literals and its annotations are real.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from inspect import signature
from typing import Any, Literal

from bluesky import preprocessors as bpp
from bluesky.protocols import Readable

from ..agent import Agent
from ..documents import PRIMARY, Result, start_metadata
from ..quantities import parse_whole
from ._arguments import check_microwaves, checked_rig, one_after_another
from ._measurement import Limits, Measurement, measure
from ._resume import resumed_agent
from ._stubs import Plan, compute
from ._upkeep import UPKEEP, Upkeep

_LIMITS = ("precision", "max_time", "max_batches")


def relaxometry(
    rig: Readable,
    *,
    precision: float | str | None = None,
    max_time: float | str | None = None,
    max_batches: int | None = None,
    strategy: Literal["optimal", "nob", "obe", "nap", "optbayesexpt"] | None = None,
    model: Literal["two-rate", "three-rate", "single-rate"] | None = None,
    likelihood: Literal["counts", "ratio"] | None = None,
    prior: Literal["log-uniform", "uniform"] | None = None,
    target: Literal["gamma_plus", "gamma_minus", "gamma_dq", "t1", "stretch"] | None = None,
    guess: dict[str, float | str] | None = None,
    rate_bounds: list[float | str] | None = None,
    delay_bounds: list[float | str] | None = None,
    max_batch_time: float | str | None = None,
    repetitions: int | None = None,
    stretch: bool | None = None,
    signals: Literal["all", "paper"] | None = None,
    check: bool | None = None,
    protocol: str | None = None,
    delays: list[float | str] | None = None,
    particles: int | None = None,
    seed: int | None = None,
    overhead: float | str | None = None,
    shot_overhead: float | str | None = None,
    dead_time: float | str | None = None,
    max_shots: int | None = None,
    microwaves: Literal["both", "alternating", "plus", "minus", "none"] | None = None,
    refocus_every: float | str | None = None,
    refocus_drop: float | str | None = None,
    retune_every: float | str | None = None,
    retune_drop: float | str | None = None,
    retries: int = 2,
    between_batches: Callable | None = None,
    resume: Any = None,
    md: dict[str, Any] | None = None,
) -> Plan[Result]:
    """Measure relaxation rates, choosing each batch of shots from the counts so far.

    It stops at the first of `precision`, `max_time` and `max_batches`, or when it is sure that
    there is no contrast. With none of the three it aims at 5 %. A quantity is an SI number or
    text with a unit. A setting left as None comes from the rig, or is the agent's default.

    Parameters
    ----------
    rig : Rig
        The pulser, counter and microwave sources.
    precision : float or str, optional
        The relative standard deviation to reach in each rate, such as "5%".
    max_time : float or str, optional
        The most lab time to take, such as "2h". A week, if max_batches is not given either.
    max_batches : int, optional
        The most batches to take.
    strategy : str, optional
        How shots are chosen: optimal (default), nob, obe, nap or optbayesexpt.
    model : str, optional
        two-rate (default), three-rate or single-rate.
    likelihood : str, optional
        counts (default), or ratio for the paper's estimator.
    prior : str, optional
        log-uniform (default), or uniform as in the paper.
    target : str, optional
        The one parameter to aim at, instead of every rate.
    guess : dict, optional
        Rough values, such as {"gamma_plus": "3/ms"}. They steer the first batches only.
    rate_bounds : list, optional
        The lowest and highest rate of the prior, such as ["10/s", "300/ms"].
    delay_bounds : list, optional
        The shortest and longest delay to choose, such as ["1us", "10ms"].
    max_batch_time : float or str, optional
        The longest batch; 300 s by default.
    repetitions : int, optional
        A fixed number of cycles in each batch, as in the paper.
    stretch : bool, optional
        For single-rate: fit a stretch exponent too.
    signals : str, optional
        For optimal: all (default), or paper for 00, +0 and -0 only.
    check : bool, optional
        For optimal: spend a little time on shots that expose a wrong model (default: True).
    protocol : str, optional
        For nob and nap: the pair of four-signal measurements, such as "+0,00;-0,00".
    delays : list, optional
        For nap: the delays of the sweep.
    particles : int, optional
        For obe and optbayesexpt: the size of the particle cloud.
    seed : int, optional
        Seeds the agent's random choices; 0 by default.
    overhead : float or str, optional
        The time lost per batch, until the plan has measured it.
    shot_overhead : float or str, optional
        The time that a shot takes besides its delay; from the rig by default.
    dead_time : float or str, optional
        The time in a shot for which the spin relaxes outside the delay; from the rig by default.
    max_shots : int, optional
        The most shots in one cycle; from the rig by default.
    microwaves : str, optional
        The transitions to drive: both, alternating, plus, minus or none; from the rig by default.
    refocus_every : float or str, optional
        The lab time between refocusings, such as "20min".
    refocus_drop : float or str, optional
        Refocus when the brightness has fallen by this much, such as "15%".
    retune_every : float or str, optional
        The lab time between ODMR and Rabi calibrations.
    retune_drop : float or str, optional
        Retune when the contrast has fallen by this much, such as "25%".
    retries : int
        How many more times to try a batch after an instrument fault.
    between_batches : callable, optional
        A plan to run between batches, which is given the Measurement.
    resume : StoredRun, optional
        A run to continue, with its settings and posterior. Limits count its time and batches
        too, and are the run's own unless any is given.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from relax_bluesky.devices import simulated_rig
    >>> RE = RunEngine(call_returns_result=True)
    >>> RE(relaxometry(simulated_rig(), precision="20%")).plan_result.stop_reason
    'precision'
    """
    given = {name: value for name, value in locals().items() if value is not None}
    settings = {name: given[name] for name in signature(Agent).parameters if name in given}
    rig = checked_rig(rig)
    retries = parse_whole(retries, "retries", minimum=0)
    config = rig.config.model_dump(mode="json")
    limited = any(name in given for name in _LIMITS)
    if resume is None:
        settings["precision"] = precision if limited else 0.05
        agent = Agent(**rig.agent_settings() | settings)
    else:
        agent = resumed_agent(
            resume, settings | ({"precision": precision} if limited else {}), config
        )
        before = resume.start.get("plan_args", {})
        given = {name: before.get(name) for name in UPKEEP + (() if limited else _LIMITS)} | given
    limits = Limits(given.get("max_time"), given.get("max_batches"))
    upkeep = Upkeep(rig, **{name: given[name] for name in UPKEEP if name in given})
    hooks = one_after_another(upkeep if any(upkeep.settings.values()) else None, between_batches)
    check_microwaves(agent.settings["microwaves"], rig.config.microwaves)
    earlier = [] if resume is None else (yield from compute(resume.batches))
    arguments = {**agent.settings, **asdict(limits), **upkeep.settings, "retries": retries}
    metadata = {
        "plan_name": "relaxometry",
        "plan_args": {"rig": rig.name, **arguments},
        "detectors": [rig.name],
        "hints": {"dimensions": [(["lab_time"], PRIMARY)]},
        **(md or {}),
        **start_metadata(agent.settings, config, resume and resume.uid),
    }

    results = []

    @bpp.stage_decorator([rig])
    @bpp.run_decorator(md=metadata)
    def inner() -> Plan[None]:
        measurement = Measurement(rig, agent, retries=retries, earlier=earlier)
        results.append((yield from measure(measurement, limits, hooks)))

    uid = yield from inner()
    return replace(results[0], uid=uid)
