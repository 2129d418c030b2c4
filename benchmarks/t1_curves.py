"""Whether a T1 fitted to a curve is honest, over simulated curves with real ones' troubles."""

from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

from relax_bluesky.analysis import Curve, analyze

from ._scores import Score, table

T1 = 1e-3
TRIALS = 60


def scored(delays, traces, errors=None, **options) -> Score:
    estimate = analyze(Curve("curve", delays, np.atleast_2d(traces), errors), **options).estimate
    if "no-t1" in estimate.warning_codes:
        return Score([], [], True)
    low, high = estimate.interval_95["t1"]
    z = (estimate.t1 - T1) / estimate.sigma_t1
    return Score([low < T1 < high], [z], bool(estimate.warnings))


def decay(points, records=5.0, exponent=1.0):
    delays = np.linspace(0, records * T1, points)
    return delays, np.exp(-((delays / T1) ** exponent))


def plain(rng, points=30, noise=0.03, errors=False, exponent=1.0, stretch=None):
    delays, spin = decay(points, exponent=exponent)
    given = np.full((1, points), noise) if errors else None
    return scored(delays, rng.normal(3 + spin, noise), given, stretch=stretch)


def pi_pulse(rng):
    delays, spin = decay(30)
    return scored(delays, rng.normal([5 + 2 * spin / 3, 5 - spin / 3], 0.02))


def counts(rng):
    delays, spin = decay(40, 10)
    return scored(delays, 1.0 * rng.poisson(10 ** rng.uniform(2, 4) * spin))


def reference(rng, points, first=0.0):
    """Both traces follow a brightness that changes by up to 10 % along the record."""
    delays, spin = decay(points, 4)
    brightness = 3 * (1 + rng.uniform(-0.1, 0.1) * delays / delays[-1])
    ratio = rng.uniform(0.7, 0.85) + 0.15 * (spin + first * rng.uniform(0.3, 1.2) * (delays == 0))
    return scored(delays, brightness * rng.normal([ratio, np.ones(points)], 0.002))


def first_point(rng, points, noise, sizes=(0.2, 1.2), stretch=None):
    delays, spin = decay(points, 4)
    values = rng.normal(3 + spin + rng.uniform(*sizes) * (delays == 0), noise)
    return scored(delays, values, stretch=stretch)


def spikes(rng):
    delays, spin = decay(40)
    values = rng.normal(3 + spin, 0.02)
    values[rng.choice(40, 2)] += rng.choice([-1, 1], 2) * rng.uniform(0.1, 1, 2)
    return scored(delays, values)


def zero_row(rng):
    delays, spin = decay(30)
    return scored(delays, rng.normal(3 + spin, 0.02) * (delays > 0))


def charge(rng, times=(5, 20), sizes=(0.1, 0.6), first=0.0, points=100, records=12, stretch=None):
    """`times` are in T1, and `sizes` are fractions of the spin decay."""
    delays, spin = decay(points, records)
    recovery = rng.uniform(*sizes) * np.exp(-delays / rng.uniform(*times) / T1)
    values = 3 + spin - recovery + first * rng.uniform(0.2, 1.2) * (delays == 0)
    return scored(delays, rng.normal(values, 0.01), stretch=stretch)


def any_noise(rng):
    """The decay is 5 to 5,000 times the noise of one point."""
    return 1 / (5 * 1000 ** rng.uniform())


def any_level(rng, points=50):
    return plain(rng, points, any_noise(rng))


def correlated(rng):
    """Each point keeps 30 to 90 % of its neighbour's noise."""
    delays, spin = decay(100, 8)
    memory = rng.uniform(0.3, 0.9)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=200))[100:]
    return scored(delays, 3 + spin + any_noise(rng) * noise)


def heavy_tails(rng):
    delays, spin = decay(50)
    return scored(delays, 3 + spin + any_noise(rng) * rng.standard_t(3, 50) / np.sqrt(3))


def small_offset(rng):
    """With and without a pi pulse, on a large background that both traces share."""
    delays, spin = decay(60, 8)
    offset = rng.choice([-1, 1]) * 0.1 * 100 ** -rng.uniform()
    traces = 100 - 5 * np.exp(-delays / (4 * T1)) + np.array([spin + offset, 0 * spin])
    return scored(delays, rng.normal(traces, any_noise(rng) / np.sqrt(2)))


def spread(rng, count, apart, logarithmic):
    """So many decays, with times up to `apart` from each other. Their sum is 1/e at T1."""
    times = rng.uniform(3, apart) ** np.linspace(0, 1, count)
    shares = rng.dirichlet(np.full(count, 4))
    times *= T1 / brentq(lambda delay: shares @ np.exp(-delay / times) - 1 / np.e, 1, times[-1])
    delays = np.linspace(0, 5 * times[-1], 100)
    if logarithmic:
        delays = np.geomspace(times[0] / 30, 6 * times[-1], 40)
    return scored(delays, rng.normal(3 + np.exp(-delays[:, None] / times) @ shares, any_noise(rng)))


CLEAN = {
    "30 points, with errors": partial(plain, errors=True),
    "8 points": partial(plain, points=8, noise=0.02),
    "Stretch 0.7, fitted": partial(plain, noise=0.01, exponent=0.7, stretch=True),
    "With and without a pi pulse": pi_pulse,
    "Signal and reference, 10 points": partial(reference, points=10),
    "Signal and reference, 40 points": partial(reference, points=40),
    "Counts that fall to zero": counts,
    "50 points, any noise": any_level,
}
TROUBLED = {
    "High first point of 10": partial(first_point, points=10, noise=0.02),
    "High first point of 40": partial(first_point, points=40, noise=0.02),
    "The same, with `--stretch`": partial(first_point, points=40, noise=0.02, stretch=True),
    "High first point and reference, 10 points": partial(reference, points=10, first=1.0),
    "Two spikes": spikes,
    "A first row of zero": zero_row,
    "Stretch 0.7, not asked for": partial(plain, noise=0.01, exponent=0.7),
    "Slow charge recovery": charge,
    "The same, and a high first point": partial(charge, first=1.0),
    "Fast charge recovery, rising first": partial(charge, times=(0.15, 0.3), sizes=(0.5, 2)),
    "Charge recovery in 2 to 4 T1": partial(charge, times=(2, 4), sizes=(0.2, 0.6)),
    "Correlated noise": correlated,
    "Heavy tails": heavy_tails,
    "Traces that miss each other by 0.1 to 10 %": small_offset,
    "Two decays, even steps": partial(spread, count=2, apart=10, logarithmic=False),
    "Two decays, logarithmic steps": partial(spread, count=2, apart=30, logarithmic=True),
    "Three decays, logarithmic steps": partial(spread, count=3, apart=50, logarithmic=True),
}
#: Troubles about as large as the noise, which no test can be sure of.
FAINT = {
    "First of 10 high by 2 to 10 sigma": partial(
        first_point, points=10, noise=0.02, sizes=(0.04, 0.2)
    ),
    "Slow charge recovery, record of 5 T1": partial(charge, points=40, records=5),
}


def main() -> None:
    table({"Clean": CLEAN, "Troubled": TROUBLED, "Faint": FAINT}, TRIALS)
