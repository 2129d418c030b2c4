"""A rough and quick least-squares fit, for searches."""

from collections.abc import Callable

import numpy as np

from ...physics import Array


def damped_steps(
    residuals: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    values: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array, Array]:
    """A few steps of Levenberg and Marquardt, cut off at the limits: the values, residuals and
    slopes. A search makes hundreds of fits, for which SciPy's bounded solver is too slow."""
    misses, damping = residuals(values), 1e-2
    for _ in range(20):
        changes = slopes(values)
        gradient, misfit = changes.T @ misses, float(misses @ misses)
        free = ~(((values <= low) & (gradient > 0)) | ((values >= high) & (gradient < 0)))
        curvature = (changes.T @ changes) * np.outer(free, free)
        diagonal = np.diag(curvature.diagonal() + 1e-12 * float(curvature.max()) + 1e-300)
        for _ in range(6):
            step = np.linalg.solve(curvature + damping * diagonal, gradient * free)
            trial = np.clip(values - step, low, high)
            after = residuals(trial)
            if after @ after < misfit:
                values, misses, damping = trial, after, max(damping / 10, 1e-7)
                break
            damping *= 10
        negligible = 0.01 if misfit > 5 * len(misses) else 0.2 / len(misses)
        if misfit - misses @ misses <= negligible * misfit:
            break
    return values, misses, changes
