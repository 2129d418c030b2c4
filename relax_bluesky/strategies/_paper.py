"""The paper's four-signal protocols, its fixed sweep (NAP), and near-optimal Bayes (NOB)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..inference import TwoRate
from ..options import MICROWAVES
from ..physics import Array, Batch, Shot, incidence
from ..settings import PAPER_DELAYS, PAPER_SIGNALS, Settings
from ._strategy import SHOTS_FOR_SHAPE, Cycle, Knowledge, Strategy, drivable


@dataclass(frozen=True)
class FourSignals:
    """One measurement. Its `bright` signal reads the state that it prepared; `dark` does not."""

    bright: str
    dark: str

    @property
    def mix(self) -> Array:
        """The weight of each term in the measurement, for perfect pulses."""
        return incidence([Shot.of(self.bright, 0.0), Shot.of(self.dark, 0.0)]) @ [1.0, -1.0]

    def shots(self, delay: float) -> Cycle:
        """The four shots, then any at zero delay that it takes to measure the pulse errors."""
        signals = [self.bright, self.dark]
        known = {"".join(sorted(signal)) for signal in signals}
        needed = ["00", *sorted({state + "0" for state in "".join(signals)} - {"00"})]
        references = signals + [signal for signal in needed if signal not in known]
        return (*(Shot.of(s, delay) for s in signals), *(Shot.of(s, 0.0) for s in references))


def parse_protocol(text: str) -> tuple[FourSignals, FourSignals]:
    """A pair of measurements from four signals, such as ``"++,+0;--,-0"``."""
    signals = re.findall(r"[-+0]+", text) if isinstance(text, str) else []
    if [len(signal) for signal in signals] != [2] * 4 or re.search(r"[^-+0,;() ]", text):
        raise InputError(f"protocol must be two pairs of signals, like '++,+0;--,-0', not {text!r}")
    found = []
    for pair in (signals[:2], signals[2:]):
        bright, dark = sorted(pair, key=lambda signal: signal[0] != signal[1])
        if bright[0] != bright[1] or dark[0] == dark[1]:
            raise InputError(
                f"protocol: {pair[0]} and {pair[1]} are equal at zero delay, so their difference "
                "cannot be normalised; pair one of 00, ++ and -- with another signal"
            )
        found.append(FourSignals(bright, dark))
    return found[0], found[1]


def playable(protocol: Sequence[FourSignals], settings: Settings) -> list[list[int]]:
    """For each batch of a turn, the measurements that the microwaves can play in it."""
    signals = [(m.bright, m.dark) for m in protocol]
    plain = {"".join(sorted(signal)) for pair in signals for signal in pair} <= {*PAPER_SIGNALS}
    if settings.likelihood == "ratio" and not plain:
        raise InputError(
            f"with protocol {settings.protocol} the ratio depends on the unknown pulse errors: "
            "use likelihood counts"
        )
    turns = [
        [index for index, pair in enumerate(signals) if all(drivable(s, driven) for s in pair)]
        for driven in MICROWAVES[settings.microwaves]
    ]
    if len({index for turn in turns for index in turn}) < min(len(settings.decay.parameters), 2):
        raise InputError(
            f"strategy {settings.strategy} cannot play protocol {settings.protocol} with "
            f"microwaves {settings.microwaves!r}: use strategy optimal"
        )
    return [turn for turn in turns if turn]


_POINTS = 20


class NonAdaptive(Strategy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        span = settings.delay_bounds or PAPER_DELAYS
        delays = settings.delays or np.geomspace(*span, _POINTS).tolist()
        if MICROWAVES[settings.microwaves] == ((),):
            self._sweeps = [tuple(Shot(0, 0, delay) for delay in (0.0, *delays))]
        else:
            protocol = parse_protocol(settings.protocol)
            self._sweeps = [
                tuple(shot for delay in delays for shot in protocol[index].shots(delay))
                for index in sorted({i for turn in playable(protocol, settings) for i in turn})
            ]
        sweep = max(self._sweeps, key=len)
        if len(sweep) > settings.max_shots:
            raise InputError(
                f"a sweep of {len(delays)} delays has {len(sweep)} shots, but max_shots is "
                f"{settings.max_shots}: give fewer delays"
            )
        seconds = Batch(sweep, 1).duration(settings.shot_overhead)
        if settings.repetitions is None and seconds > settings.max_batch_time:
            raise InputError(f"one sweep takes {seconds:.3g} s, which is more than max_batch_time")

    def design(self, known: Knowledge) -> list[Cycle]:
        return self._sweeps


_DELAYS = 1000
_STRIDE = 20


class TwoDelays(Strategy):
    """A strategy that picks one delay, from the paper's grid, for each measurement of a pair."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        kinds = [parameter.kind for parameter in settings.decay.declared]
        if len(kinds) > 2 or "number" in kinds:
            raise InputError(
                f"strategy {settings.strategy} makes two measurements, which cannot determine "
                f"{', '.join(settings.decay.parameters)}: use strategy optimal"
            )
        self.protocol = parse_protocol(settings.protocol)
        self._turns = playable(self.protocol, settings)
        self._shots = sum(len(measurement.shots(1.0)) for measurement in self.protocol)
        self.delays = np.geomspace(*settings.delay_range, _DELAYS)

    def cycles(self, delays: Sequence[float]) -> list[Cycle]:
        shots = [m.shots(float(delay)) for m, delay in zip(self.protocol, delays, strict=True)]
        return [sum((shots[index] for index in turn), ()) for turn in self._turns]

    def _check_shots(self, known: Knowledge, usual: Cycle) -> Cycle:
        """Two measurements cannot tell leaked light from a background, if the brightness rises.

        Relaxation and background give the same signal whether the pulse comes before the delay or
        after it. A leak does not.
        """
        found = known.estimator.systematics
        in_doubt = found.named and found.doubt[:1] == ("light-leak",)
        if not (self.settings.check and in_doubt and len(known.estimator.history) % 3 == 0):
            return super()._check_shots(known, usual)
        rates = dict(zip((1, -1), self.settings.decay.rates(known.mean), strict=True))
        driven = {state for shot in usual for state in (shot.prepare, shot.read)} - {0}
        state = min(driven, key=rates.__getitem__)
        delay = min(float(f"{0.8 / rates[state]:.1g}"), self.settings.delay_range[1])
        return (Shot(state, 0, delay), Shot(0, state, delay), Shot(0, 0, 0.0), Shot(state, 0, 0.0))

    def fixed_time(self, known: Knowledge) -> float:
        """T / R = 2 (delay_+ + delay_-) + this.

        The batch's overhead counts only at a fixed R. Otherwise batches last as long whatever
        the delays, and overhead takes the same share of each.
        """
        overhead = known.overhead * len(self._turns) / (self.settings.repetitions or np.inf)
        return self._shots * self.settings.shot_overhead + overhead


class NearOptimal(TwoDelays):
    def aim(self, known: Knowledge) -> Array:
        rates = self.settings.decay.rates(known.mean)
        return np.array([*rates, self.fixed_time(known) + 1 / rates.min()])

    def design(self, known: Knowledge) -> list[Cycle]:
        if known.estimator.shape and self.settings.max_shots >= SHOTS_FOR_SHAPE:
            each = [self.cycles([delay, delay]) for delay in known.shape_delays.tolist()]
            return [sum(turn, ()) for turn in zip(*each, strict=True)]
        rates = self.settings.decay.rates(known.mean)
        weights = np.broadcast_to(known.targets + 1e-2 * (1 - known.targets), 2)
        fixed = self.fixed_time(known)
        return self.cycles(best_delays(self.protocol, rates, self.delays, fixed, weights))


def best_delays(
    protocol: Sequence[FourSignals], rates: Array, delays: Array, fixed: float, weights: Array
) -> tuple[float, float]:
    """The minimum of the paper's equal-variance cost on the grid `delays` x `delays`.

    The cost is smooth, so a coarse look and a walk downhill from there find it.
    """
    _, slopes = TwoRate().slopes(rates, delays)
    first, second = (np.tensordot(measurement.mix, slopes, 1) for measurement in protocol)
    spread = first**2 @ weights[::-1], second**2 @ weights[::-1]

    def lowest(rows: Array, columns: Array) -> tuple[int, int]:
        a, b = first[rows, None], second[columns]
        determinant = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        time = 2 * (delays[rows, None] + delays[columns]) + fixed
        # The reciprocal of the cost, which is zero rather than infinite at useless delays.
        merit = determinant**2 / (time * (spread[0][rows, None] + spread[1][columns]) + 1e-300)
        row, column = np.unravel_index(merit.argmax(), merit.shape)
        return int(rows[row]), int(columns[column])

    every = np.arange(len(delays))
    best, before = lowest(every[::_STRIDE], every[::_STRIDE]), None
    while best != before:
        before = best
        best = lowest(*(every[max(index - _STRIDE, 0) : index + _STRIDE + 1] for index in best))
    return float(delays[best[0]]), float(delays[best[1]])
