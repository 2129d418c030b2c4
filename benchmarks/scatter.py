"""Whether a photodiode's errors are honest, against repeated batches simulated gate by gate.

Each batch has two shots at each of two delays, a contrast of 2 %, and white noise of 0.1 % in each
gate. The laser's noise comes on top of that. z is the miss of the measured decay over its error.
"""

import numpy as np

from tests.devices.analog import correlated, drift, hum, pink, quiet, trials

NOISES = {
    "none": quiet,
    "1/f, 0.1 % a decade": pink(1e-3),
    "1/f, 1 % a decade": pink(1e-2),
    "drift of 10 % in 10 s": drift(0.1, 10),
    "drift of 10 % in 0.1 s": drift(0.1, 0.1),
    "1 %, correlated over 0.1 ms": correlated(0.01, 1e-4),
    "1 %, correlated over 50 ms": correlated(0.01, 0.05),
    "hum of 0.1 %": hum(1e-3),
    "hum of 1 %": hum(1e-2),
}
BATCHES = 300


def main() -> None:
    print("| Laser noise | Repetitions | True error over white | Stated over white | Spread of z |")
    print("|---|---|---|---|---|")
    for name, noise in NOISES.items():
        for repetitions in (100, 2000, 12_000):
            miss, z = trials(noise, repetitions, BATCHES)
            stated = np.sqrt(np.mean((miss / z) ** 2))
            true, spread = np.sqrt(np.mean(miss**2)), np.sqrt(np.mean(z**2))
            print(f"| {name} | {repetitions} | {true:.2f} | {stated:.2f} | {spread:.2f} |")
