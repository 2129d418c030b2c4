"""The options of each study, which give its flags and its docstring. A test checks its defaults."""

from typing import Any

from ._declared import AgentOptions
from ._option import FLAG, FRACTION, TEXT, Option, quantity, whole

_RATE, _PHOTONS = quantity("rate", 0), TEXT._replace(annotation=float, metavar="PHOTONS")
_ALL = AgentOptions.declared | {
    "gamma_plus": Option(_RATE, None, "The true rate 0 <-> +1, such as 3/ms."),
    "gamma_minus": Option(_RATE, None, "The true rate 0 <-> -1, such as 1/ms."),
    "gamma_dq": Option(_RATE, 0, "The true rate +1 <-> -1."),
    "t1": Option(quantity("time", 0), None, "In place of the two rates: one T1, such as 2ms."),
    "f0": Option(_PHOTONS, 0.02, "Photons per readout of state 0."),
    "contrast": Option(FRACTION, "24%", "How much dimmer states +1 and -1 are."),
    "alpha": Option(FRACTION, "80%", "The population of state 0 after pumping."),
    "eta": Option(FRACTION, "5%", "The chance that a pi pulse fails."),
    "background": Option(_PHOTONS, 0, "Other photons per readout."),
    "rig": Option(TEXT._replace(metavar="FILE"), None, "Gives the timing and the microwaves."),
    "strategies": Option(TEXT._replace(metavar="NAME,..."), None, "The strategies to compare."),
    "iterations": Option(whole(1), None, "The batches in each trial."),
    "trials": Option(whole(1), None, "The simulated measurements of each case."),
    "full": Option(FLAG, None, "The full size, in place of the quick one."),
    "executor": Option(TEXT, None, "Where the work is done: an `Executor`.", has_flag=False),
}


def _options(*names: str, **defaults: Any) -> dict[str, Option]:
    """The options with these `names`, and those that have other `defaults` in this study."""
    chosen = {}
    for name in (*names, *defaults, "full"):
        entry = _ALL[name]
        chosen[name] = entry._replace(
            default=defaults.get(name, entry.default),
            from_rig=entry.from_rig and "rig" in names,
            has_flag=entry.has_flag or name in ("overhead", "shot_overhead"),
        )
    return chosen


def _agent_but(*left_out: str) -> list[str]:
    # The simulated spin does not relax outside its delay, so the agent must not correct for that.
    left_out += ("dead_time", "deshelving", "delay_offset")
    return [name for name in AgentOptions.declared if name not in left_out]


_RATES = ("gamma_plus", "gamma_minus")
_EXAMPLE = {"gamma_plus": "3/ms", "gamma_minus": "1/ms"}
_TRIALS = ("trials", "seed", "executor")
_NV = (*_RATES, "gamma_dq", "t1", "f0", "contrast", "alpha", "eta", "background")
_FORECAST = (*_NV, "rig", "strategies", *_TRIALS, *_agent_but("strategy", "likelihood"))

STUDY_OPTIONS = {
    "cost": _options(**_EXAMPLE, shot_overhead=0),
    "protocols": _options("executor", shot_overhead=0),
    "convergence": _options(
        "iterations", "particles", *_TRIALS, **_EXAMPLE, strategies="obe,nob,optimal"
    ),
    "speedup": _options(
        *_RATES,
        "shot_overhead",
        *_TRIALS,
        strategies="nob,optimal",
        likelihood="ratio",
        overhead=None,
    ),
    "bias": _options(*_TRIALS),
    "coverage": _options(*_RATES, *_TRIALS, *_agent_but(), precision="10%"),
    "forecast": _options(*_FORECAST, precision="5%", model=None),
}
