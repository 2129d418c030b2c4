"""The tables of options. One line here gives the agent, the plans, the flags and the queue one."""

from typing import Any

from ._option import (
    BY_PARAMETER,
    FLAG,
    FLAG_OR_ANY,
    FRACTION,
    PARAMETER,
    TEXT,
    Options,
    bounds,
    choice,
    option,
    quantity,
    several,
    text,
    whole,
)

#: The transitions that each batch may drive, for each kind of microwave set-up.
MICROWAVES: dict[str, tuple[tuple[int, ...], ...]] = {
    "both": ((1, -1),),
    "alternating": ((1,), (-1,)),
    "plus": ((1,),),
    "minus": ((-1,),),
    "none": ((),),
}
_PAPER_PROTOCOL = "+0,00;-0,00"
_CLOUDS = ("obe", "optbayesexpt")
RIGS_OWN = {"from_rig": True, "has_flag": False}
_WAIT, _DURATION = quantity("time", 0), quantity("time", 1e-3)


class AgentOptions(Options):
    """The settings of an agent."""

    strategy: str = option(
        choice("optimal", "nob", "obe", "nap", "optbayesexpt"), "optimal", "How shots are chosen."
    )
    model: str = option(
        choice("two-rate", "three-rate", "single-rate"), "two-rate", "The decay to fit.", fit=True
    )
    likelihood: str = option(
        choice("counts", "ratio"),
        "counts",
        "Short batches bias ratio, the paper's estimator. With it, strategy optimal becomes nob.",
        fit=True,
    )
    prior: str = option(
        choice("log-uniform", "uniform"), "log-uniform", "The paper's is uniform.", fit=True
    )
    rate_bounds: tuple[float, float] | None = option(
        bounds("rate"),
        None,
        "The prior's limits: by default 3/s and 1e6/s, or for uniform the paper's 55/s and 1e5/s.",
        fit=True,
    )
    delay_bounds: tuple[float, float] | None = option(
        bounds("time"),
        None,
        "The shortest and longest delay besides zero: by default, all that suit the prior.",
    )
    overhead: float = option(_WAIT, "1s", "The time lost per batch.", **RIGS_OWN)
    shot_overhead: float = option(
        _WAIT, "4us", "The time that a shot takes besides its delay.", **RIGS_OWN
    )
    dead_time: float = option(
        _WAIT,
        "1us",
        "The part of shot_overhead in which the spin relaxes: deshelving wait and pulses.",
        fit=True,
        **RIGS_OWN,
    )
    deshelving: float = option(
        _WAIT,
        "0s",
        "From the light to the middle of the first pulse. The counts likelihood corrects for it.",
        fit=True,
        **RIGS_OWN,
    )
    delay_offset: float = option(
        _WAIT,
        "0s",
        "Between the middles of the two pulses at zero delay. It is corrected for too.",
        fit=True,
        **RIGS_OWN,
    )
    max_batch_time: float = option(
        _DURATION, "5min", "The longest batch, when the agent chooses the repetitions."
    )
    repetitions: int | None = option(
        whole(1), None, "A fixed number of cycles in each batch, as in the paper."
    )
    max_shots: int = option(
        whole(8), 504, "The most shots in one cycle, repeats included.", **RIGS_OWN
    )
    microwaves: str = option(
        choice(*MICROWAVES),
        "both",
        "The transitions to drive, if fewer than the rig can. With none it is all-optical.",
        from_rig=True,
    )
    precision: float | None = option(
        FRACTION, None, "The relative standard deviation to reach in each target, such as 5%."
    )
    target: str | None = option(PARAMETER, None, "The one parameter to aim at; by default, all.")
    guess: dict[str, Any] | None = option(
        BY_PARAMETER,
        None,
        "Likely values by parameter. They steer the first delays and never enter the estimate.",
        strategies=("optimal", "nob", *_CLOUDS),
    )
    stretch: bool | None = option(
        FLAG_OR_ANY,
        None,
        "For single-rate. Left out, or any, T1 and its error allow for any shape of the decay. "
        "True fits a stretch exponent, and False insists on one exponential.",
        fit=True,
        other_flag=("any-shape", "any"),
    )
    falling_brightness: str = option(
        choice("unknown", "ionisation", "background"),
        "unknown",
        "What dims the NV at long delays, if you know. Ionisation is then corrected for, and a "
        "background no longer warns.",
        fit=True,
    )
    false_alarms: float = option(
        FRACTION, "3%", "The share of clean runs that the checks may warn about.", fit=True
    )
    signals: str = option(
        choice("all", "paper"), "all", "The paper's are 00, +0 and -0.", strategies=("optimal",)
    )
    check: bool = option(
        FLAG,
        True,
        "Spend time on shots that would expose a wrong model: 5% for optimal, and up to a third "
        "once the counts show a sign of one.",
        strategies=("optimal", "nob", *_CLOUDS),
    )
    protocol: str = option(
        TEXT,
        _PAPER_PROTOCOL,
        "Two pairs of signals, such as ++,+0;--,-0.",
        strategies=("nob", "nap", *_CLOUDS),
    )
    delays: tuple[float, ...] | None = option(
        several("time"),
        None,
        "The sweep: by default 20 delays, log-spaced over delay_bounds or from 3 us to 5.5 ms.",
        strategies=("nap",),
    )
    particles: int = option(whole(10), 100_000, "The size of the cloud.", strategies=_CLOUDS)
    seed: int = option(whole(0), 0, "Seeds the random numbers.")


class LimitOptions(Options):
    """When a plan stops short of the precision."""

    max_time: float | None = option(_DURATION, None, "The most lab time to take, such as 2h.")
    max_batches: int | None = option(whole(1), None, "The most batches to take.")


class UpkeepOptions(Options):
    """When a plan calibrates between batches."""

    refocus_every: float | None = option(
        quantity("time", 1), None, "The lab time between refocusings, such as 20min."
    )
    refocus_drop: float | None = option(
        FRACTION, None, "Refocus when the brightness has fallen by this much, such as 15%."
    )
    retune_every: float | None = option(
        quantity("time", 1), None, "The lab time between ODMR and Rabi calibrations."
    )
    retune_drop: float | None = option(
        FRACTION, None, "Retune when the contrast has fallen by this much, such as 25%."
    )


class TrackOptions(Options):
    """How long a track is, and how it is cut into segments."""

    max_time: float = option(_DURATION, "1d", "How long to go on, such as 12h.")
    interval: float | None = option(_DURATION, None, "The longest segment, such as 30min.")


class SweepOptions(Options):
    """What a sweep does at each point."""

    settle: float | None = option(
        _WAIT, None, "The lab time to wait after each move, such as 5min."
    )


_POINTS = whole(9, 10_000)
_TRANSITION = option(choice("plus", "minus"), None, "Only this one; by default, each in turn.")
_SHOTS = option(whole(1), None, "The shots at each point; by default, enough for 4000 photons.")
_SPLITTING = option(
    quantity("frequency", 1e6, 1e12),
    None,
    "The defect's zero-field splitting, such as 2.8776GHz. By default the rig file's, or an NV's "
    "at room temperature.",
)
_HYPERFINE = option(
    quantity("frequency", 1e5, 1e9),
    None,
    "The spacing of its hyperfine lines, such as 47MHz. By default the rig file's, or nitrogen's.",
)


class OdmrOptions(Options):
    """The scan that finds a resonance."""

    transition: str | None = _TRANSITION
    span: float | None = option(
        quantity("frequency", 1),
        None,
        "An ODMR scan's full width around the present frequency, such as 40MHz. By default five "
        "linewidths, and up to 16 times more if no dip is there.",
    )
    points: int = option(_POINTS, 31, "The number of frequencies.")
    repetitions: int | None = _SHOTS
    zero_field_splitting: float | None = _SPLITTING
    hyperfine_spacing: float | None = _HYPERFINE


class RabiOptions(Options):
    """The scan that finds a pi time."""

    transition: str | None = _TRANSITION
    longest: float | None = option(
        quantity("time", 1e-9, 1e-2),
        None,
        "The longest Rabi pulse, such as 300ns. By default three of the present pi times, and "
        "then longer and shorter scans if that fails.",
    )
    points: int = option(_POINTS, 25, "The number of pulse lengths.")
    repetitions: int | None = _SHOTS


class FocusOptions(Options):
    """The scans that find the brightest spot."""

    spans: list[float | str] | None = option(
        several("length")._replace(parse=TEXT.parse),  # read once each positioner's unit is known
        None,
        "The full width to scan for each positioner, such as [0.8um, 2.4um]; by default its "
        "focus_range. A plain number is in the positioner's own unit.",
    )
    points: int = option(_POINTS, 11, "The number of positions on each axis.")
    repetitions: int = option(whole(1), 50_000, "The pairs of readouts at each position.")


class TimingOptions(Options):
    """The scans that find the laser lag, the gate, the laser pulse and the deshelving wait."""

    transition: str | None = option(
        choice("plus", "minus"), None, "The one to pulse; by default, the first that the rig has."
    )
    typical_delay: float = option(
        quantity("time", 1e-9, 10),
        "200us",
        "The mean delay that you expect, about T1 / 2. The laser pulse is weighed against it.",
    )


class FileOptions(Options):
    """What a file leaves open."""

    unit: str | None = option(text("UNIT"), None, "The swept column's unit, such as us.")
    columns: Any = option(
        text("ROLES"),
        None,
        "Roles by name, as in delay=tau,signal=counts,reference=ref,error=std; or one for each "
        "column, as in delay,signal,error,skip. An axis may be a range: delay=0us:500us.",
    )
    decimal: str | None = option(
        choice("point", "comma"), None, "The decimal mark, if 1,234 is ambiguous."
    )


class CurveOptions(Options):
    """How a curve from a file is fitted."""

    reference: str = option(
        choice("auto", "divide", "subtract", "ignore"), "auto", "What to do with a second trace."
    )
    drop: Any = option(
        text("POINTS"), None, "Leave out these points, counting from 1, as in 1 or 1-3,7 or 40-."
    )
    range: Any = option(
        text("FROM,TO"), None, "Fit only this part, as in 10us,5ms. Either end may be empty."
    )
    robust: bool = option(FLAG, True, "Leave out points that lie far off the curve, and say so.")


class DecayOptions(CurveOptions):
    """The same for a T1 curve."""

    two_times: bool = option(FLAG, False, "Also fit the curve as two decays, and give both times.")


class LineOptions(Options):
    """How an ODMR scan from a file is fitted."""

    line: str = option(
        choice("auto", "dip", "peak", "derivative", "magnitude"),
        "auto",
        "What a resonance looks like; magnitude is that of the derivative.",
    )
    zero_field_splitting: float | None = _SPLITTING
    hyperfine_spacing: float | None = _HYPERFINE


class MemoryOptions(Options):
    """What a map does about the spin that a laser pulse leaves."""

    check_memory: bool = option(
        FLAG, True, "First measure whether the laser pulse resets the spin, and refuse if not."
    )


class RecordOptions(Options):
    """What a run says of itself."""

    sample: str | None = option(text("NAME"), None, "What is being measured, for the record.")


class ResumeOptions(Options):
    """What a resumed run accepts."""

    allow_moves: bool = option(
        FLAG, False, "Resume even if a positioner has moved since, other than by refocusing."
    )


class RetryOptions(Options):
    """What a plan does about a fault."""

    retries: int = option(whole(0), 2, "How many more times to try after an instrument fault.")


#: The settings that bear on the estimate, and those of them that describe a shot's timing.
#: In a reanalysis they have no defaults, but the run's own values.
FIT_SETTINGS = {
    name: entry._replace(default=None) for name, entry in AgentOptions.declared.items() if entry.fit
}
TIMING_SETTINGS = tuple(name for name, entry in FIT_SETTINGS.items() if entry.from_rig)
