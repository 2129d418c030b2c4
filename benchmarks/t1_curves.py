"""Whether the errors of a T1 fitted to a curve are honest, over simulated curves."""

import numpy as np

from relax_bluesky.analysis import Curve, analyze

T1 = 1e-3
TRIALS = 500
#: Points over 5 T1, traces, noise over the decay's size, errors in the file, stretch exponent.
CASES = {
    "30 points, with errors": (30, 1, 0.03, True, 1.0),
    "30 points, two traces": (30, 2, 0.03, False, 1.0),
    "8 points": (8, 1, 0.02, False, 1.0),
    "6 points": (6, 1, 0.01, False, 1.0),
    "30 points, stretch 0.7 fitted": (30, 1, 0.01, False, 0.7),
}


def main() -> None:
    print("| Curve | Mean z | Spread of z | Inside the 95 % interval | Warned |")
    print("|---|---|---|---|---|")
    for name, (points, traces, noise, with_errors, stretch) in CASES.items():
        rng = np.random.default_rng(0)
        delays = np.linspace(0, 5 * T1, points)
        clean = 3 + np.outer([1.0, 0.0][:traces], np.exp(-((delays / T1) ** stretch)))
        errors = np.full(clean.shape, noise) if with_errors else None
        curves = (Curve(name, delays, rng.normal(clean, noise), errors) for _ in range(TRIALS))
        fits = [analyze(curve, stretch=stretch != 1).estimate for curve in curves]
        z = np.array([(fit.t1 - T1) / fit.sigma_t1 for fit in fits])
        inside = np.mean([fit.interval_95["t1"][0] < T1 < fit.interval_95["t1"][1] for fit in fits])
        warned = np.mean([bool(fit.warnings) for fit in fits])
        shares = f"{100 * inside:.1f} % | {100 * warned:.1f} %"
        print(f"| {name} | {z.mean():.2f} | {z.std():.2f} | {shares} |", flush=True)
