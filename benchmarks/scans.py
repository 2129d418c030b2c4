"""Whether ODMR and Rabi fits are honest, over simulated files with the troubles of real ones."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import voigt_profile

from relax_bluesky.analysis import fit_calibration

from ._scores import Score, table

TRIALS = 60


def scored(kind, x, traces, truth) -> Score:
    """A result with the wrong number of resonances counts as far off."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.npz")
        np.savez(
            path, x=x, **dict(zip(("signal", "reference"), np.atleast_2d(traces), strict=False))
        )
        fit = fit_calibration(path, kind, unit="Hz" if kind == "odmr" else "s")
    if not fit.good:
        return Score([], [], True)
    found = (
        (fit.resonances, fit.sigma_resonances)
        if kind == "odmr"
        else ([fit.pi_time], [fit.sigma_pi_time])
    )
    values, sigmas = np.array(found)
    z = (values - truth) / sigmas if len(values) == len(truth) else np.full(len(truth), 99.0)
    return Score((np.abs(z) < 1.96).tolist(), z.tolist(), bool(fit.warnings))


def lines(rng, x, count, width):
    """Centres at least four half widths apart, and the sum of Lorentzians of unlike heights."""
    places = np.linspace(x[0], x[-1], count + 4)[2:-2] if count > 1 else x.mean(keepdims=True)
    centres = places + rng.uniform(-1, 1, count) * width
    return centres, 1 / (1 + ((x[:, None] - centres) / width) ** 2) @ rng.uniform(0.5, 1, count)


def dips(rng, level=1.0, zero_row=False):
    x = np.linspace(2.80e9, 2.94e9, 141)
    centres, shape = lines(rng, x, rng.integers(1, 3), 4e6)
    values = rng.normal(level - 0.03 * shape, 0.001)
    return scored("odmr", x, values * (x > x[0] if zero_row else 1), centres)


def peaks(rng, floor=-np.inf):
    x = np.linspace(2.6e9, 3.1e9, 250)
    centres, shape = lines(rng, x, rng.integers(1, 9), 5e6)
    return scored("odmr", x, 1e-11 * np.maximum(rng.normal(shape, 0.01), floor), centres)


def derivative(rng):
    """The difference that a modulation of 1 MHz to each side makes."""
    x = np.linspace(2.80e9, 2.94e9, 201)
    both = np.concatenate([x - 1e6, x + 1e6])
    centres, shape = lines(rng, both, rng.integers(1, 3), 4e6)
    signal = rng.choice([-1, 1]) * np.subtract(*np.split(shape, 2))
    return scored("odmr", x, rng.normal(signal, 0.005), centres)


def curved(rng):
    x = np.linspace(2.5e9, 3.3e9, 300)
    centres, shape = lines(rng, x, rng.integers(2, 9), 9e6)
    bump = np.exp(-(((x - rng.uniform(2.7e9, 3.1e9)) / rng.uniform(0.15e9, 0.4e9)) ** 2))
    baseline = 1 + rng.uniform(-0.1, 0.1) * bump + rng.uniform(-0.03, 0.03) * (x - x[0]) / np.ptp(x)
    return scored("odmr", x, rng.poisson(5e5 * baseline * (1 - 0.05 * shape)), centres)


def triplet(rng):
    x = np.linspace(2.844e9, 2.856e9, 121)
    centres = 2.85e9 + rng.uniform(-1e6, 1e6) + np.array([-2.16e6, 0, 2.16e6])
    shape = (1 / (1 + ((x[:, None] - centres) / rng.uniform(0.6e6, 1.1e6)) ** 2)).sum(axis=1)
    return scored("odmr", x, rng.poisson([1e4 * (1 - 0.07 * shape), np.full(121, 1e4)]), centres)


def rabi(rng, spoiled=False):
    x, angular, decay = np.linspace(0, 1e-6, 101), np.pi / rng.uniform(60e-9, 200e-9), 1e-6
    values = rng.normal(1 + 0.02 * np.exp(-x / decay) * np.cos(angular * x), 0.002)
    if spoiled:
        values[:2] *= (0, rng.uniform(0.8, 0.97))
    return scored("rabi", x, values, [(np.pi - np.arctan(1 / decay / angular)) / angular])


def white(rng, count):
    return rng.normal(size=count)


def lagging(rng, count):
    """The noise behind a slow amplifier. Neighbours have a correlation of 0.3 to 0.8."""
    memory = rng.uniform(0.3, 0.8)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white(rng, count + 50))[50:]


def wandering(rng, count):
    """White noise on a smooth, random baseline that is one to three times as large."""
    smooth = gaussian_filter1d(white(rng, count), rng.uniform(2, 15), mode="wrap")
    return white(rng, count) + rng.uniform(1, 3) * smooth / smooth.std()


def drifting(rng, count):
    """White noise on a random walk."""
    return white(rng, count) + rng.uniform(0.1, 0.5) * white(rng, count).cumsum()


def shaped(rng, noise=white, gaussian=(0, 0), least=5):
    """One to four Voigt dips, with this range of `gaussian` share in their width. The weakest is
    between `least` and 5,000 times the noise."""
    x, count = np.linspace(2.72e9, 3.02e9, 201), rng.integers(1, 5)
    centres, _ = lines(rng, x, count, 5e6)
    share, heights = rng.uniform(*gaussian), rng.uniform(0.5, 1, count)
    widths = 5e6 * share / 1.18, 5e6 * (1 - share)
    shape = voigt_profile(x[:, None] - centres, *widths) / voigt_profile(0, *widths) @ heights
    size = heights.min() / (least * (5000 / least) ** rng.uniform())
    return scored("odmr", x, 1 - 0.03 * (shape + size * noise(rng, len(x))), centres)


def rough_rabi(rng, noise=white, least=5):
    """The swing is between `least` and 5,000 times the noise."""
    x, angular = np.linspace(0, 600e-9, 61), np.pi / rng.uniform(60e-9, 200e-9)
    size = 2 / (least * (5000 / least) ** rng.uniform())
    values = 1 + 0.02 * (np.exp(-x / 1e-6) * np.cos(angular * x) + size * noise(rng, len(x)))
    return scored("rabi", x, values, [(np.pi - np.arctan(1e6 / angular)) / angular])


CLEAN = {
    "One or two dips": dips,
    "The same, about zero": partial(dips, level=0.0),
    "One to eight lock-in peaks": peaks,
    "The same, on a floor": partial(peaks, floor=0.15),
    "One or two derivatives": derivative,
    "Two to eight dips, curved baseline": curved,
    "Half-resolved triplet": triplet,
    "Rabi": rabi,
    "One to four dips, any signal-to-noise": shaped,
    "Rabi, any signal-to-noise": rough_rabi,
}
TROUBLED = {
    "Dips, first row zero": partial(dips, zero_row=True),
    "Rabi, first row zero and second low": partial(rabi, spoiled=True),
    "Gaussian dips": partial(shaped, gaussian=(1, 1)),
    "Voigt dips": partial(shaped, gaussian=(0.2, 0.8)),
    "Dips, correlated noise": partial(shaped, noise=lagging),
    "Voigt dips, wandering baseline": partial(shaped, noise=wandering, gaussian=(0, 1), least=20),
    "Dips, drifting baseline": partial(shaped, noise=drifting, least=10),
    "Rabi, correlated noise": partial(rough_rabi, noise=lagging),
    "Rabi, wandering baseline": partial(rough_rabi, noise=wandering, least=20),
}


def main() -> None:
    table({"Clean": CLEAN, "Troubled": TROUBLED}, TRIALS)
