"""Rabi oscillations: the pi time is the first minimum of a damped cosine."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.caveats import Caveat
from ..core.quantities import format_measured
from ..physics import Array
from ._scan import REAL, Fit, Scan, misfit_notes
from ._solver import Prior, Solution, solve, with_first_points

_MOST_TRIALS = 4000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RabiFit(Fit):
    """`pi_time` is the first minimum: not half a period, if the pulse takes time to rise."""

    pi_time: float | None = None
    sigma_pi_time: float | None = None
    rabi_frequency: float | None = None
    contrast: float | None = None

    def _lines(self) -> list[str]:
        assert self.pi_time and self.sigma_pi_time and self.rabi_frequency
        contrast = f", contrast {100 * self.contrast:.1f} %" if self.contrast else ""
        return [
            f"pi_time = {format_measured(self.pi_time, self.sigma_pi_time, 'time')}  (Rabi "
            f"frequency {self.rabi_frequency / 1e6:.3g} MHz{contrast})"
        ]


def _model(values: Array, time: Array) -> Array:
    """Time is a fraction of the scan's longest pulse. A sixth value is the level's slope."""
    level, amplitude, periods, phase, damping = values[:5]
    wave = np.exp(-damping * time) * np.cos(2 * np.pi * periods * time + phase)
    return level + values[5:].sum() * time + amplitude * wave


def _first_minimum(values: Array) -> float:
    periods, phase, damping = values[2:5]
    angular = 2 * np.pi * periods
    return float((np.pi - phase - np.arctan(damping / angular)) / angular)


def _strongest_wave(scan: Scan, time: Array, most: float, sloping: bool) -> Array:
    """The values of the undamped cosine that fits best, with at `most` so many periods."""
    best: tuple[float, ...] = (np.inf,)
    for periods in np.arange(1.0 if sloping else 0.3, most, 0.1)[:_MOST_TRIALS]:
        angle = 2 * np.pi * periods * time
        columns = np.array([np.ones_like(time), np.cos(angle), -np.sin(angle), sloping * time])
        level, cosine, sine, slope = solved = np.linalg.lstsq(columns.T, scan.y)[0]
        misfit = ((solved @ columns - scan.y) ** 2).sum()
        wave = np.hypot(cosine, sine), periods, np.arctan2(sine, cosine)
        best = min(best, (misfit, level, *wave, 0.2, slope))
    return np.array(best[1 : 6 + sloping])


def _fitted(scan: Scan, flat: Solution, most: float, sloping: bool) -> Solution:
    """The level may be `sloping`, since long pulses heat the sample."""
    time, usual = scan.x / scan.x[-1], scan.where(~flat.strays)
    start = _strongest_wave(usual, time[~flat.strays], most, sloping)
    size, periods = usual.level.width, start[2]
    # A Rabi oscillation fills much of the scan's range, and starts near its top. Without that
    # knowledge, a few noisy periods would be no likelier than a baseline that wanders.
    phase = Prior(0, 0.8) if abs(start[3]) < np.pi / 2 else Prior(start[3], 2)
    priors = [Prior(usual.level.centre, size / 3), Prior(size / 2.5, size / 4)]
    priors += [Prior(periods, periods), phase]
    priors += [Prior(0, 2 + periods), Prior(0, size)]  # no limit on damping, which would bias it
    model = partial(_model, time=time)

    def fit(unsettled: int) -> Solution:
        used = priors[: len(start)]
        return solve(scan, model, used, start=start, robust=scan.robust, unsettled=unsettled)

    return max(with_first_points(fit, 3 * scan.robust), key=lambda each: each.evidence)


def fit_rabi(scan: Scan) -> RabiFit:
    """Fit a scan against the pulse's length.

    >>> length = np.linspace(0, 200e-9, 41)
    >>> counts = np.rint(1e4 + 800 * np.cos(np.pi * length / 80e-9))
    >>> round(fit_rabi(Scan.of(length, counts)).pi_time * 1e9)
    80
    """
    if scan.x[0] < 0:
        return RabiFit(scan=scan, problem="a pulse cannot have a negative length")
    longest, flat = float(scan.x[-1]), scan.flat()
    most = longest / scan.step / 2
    trials = [_fitted(scan, flat, most, sloping) for sloping in (False, True)]
    solution = max(trials, key=lambda each: each.evidence)
    # A baseline that wanders so much is itself a feature, and so the less likely excuse.
    if solution.evidence < flat.evidence + (REAL / 2 if flat.noise.wander > 1 else REAL):
        return RabiFit(scan=scan, problem="there is no oscillation above the noise")
    values = solution.values.copy()
    values[3] = (values[3] + np.pi) % (2 * np.pi) - np.pi
    amplitude, periods, phase, damping = values[1:5]
    minimum = _first_minimum(values)
    steps = 1e-6 * np.eye(len(values))
    slope = np.array([_first_minimum(values + step) - minimum for step in steps]) / 1e-6
    sigma = float(np.sqrt(slope @ solution.covariance @ slope))

    def curve(length: Array) -> Array:
        return _model(values, length / longest)

    problem, warnings = misfit_notes(scan, solution, amplitude / 10)
    if solution.evidence < flat.evidence + REAL:
        text = "the oscillation is so faint that a wandering baseline could imitate it"
        warnings.append(Caveat("misfit", f"{text}; average longer, or scan more periods"))
    if not scan.x[0] / longest < minimum < 0.85:
        problem = "the scan does not reach past the first minimum"
    elif periods > most / 2:
        problem = "the oscillation is too fast for the scan's steps"
    elif abs(phase) > np.pi / 2 or amplitude < 0:
        problem = "the signal does not start bright and fall"
    elif damping > 3 * periods or sigma > 0.1 * minimum:
        problem = problem or "the oscillation is too faint or too damped to give a pi time"
    if problem:
        return RabiFit(scan=scan, curve=curve, strays=solution.strays, problem=problem)
    bright, dark = _model(values[:5], np.array([0.0, minimum]))
    return RabiFit(
        scan=scan,
        curve=curve,
        strays=solution.strays,
        warnings=tuple(warnings),
        pi_time=minimum * longest,
        sigma_pi_time=sigma * longest,
        rabi_frequency=float(periods / longest),
        contrast=None if scan.label else float((bright - dark) / max(abs(bright), bright - dark)),
    )
