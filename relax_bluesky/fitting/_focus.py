"""Focus: where along one axis the NV centre is brightest."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..physics import Array
from ._scan import REAL, Fit, Scan, misfit_notes
from ._solver import Prior, solve


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FocusFit(Fit):
    """The peak's position and full width, in the positioner's own unit."""

    position: float | None = None
    sigma_position: float | None = None
    width: float | None = None

    def _lines(self) -> list[str]:
        return [f"position = {self.position:.6g} +/- {self.sigma_position:.2g}"]


def fit_focus(scan: Scan) -> FocusFit:
    """Fit one Gaussian peak on a flat background.

    >>> x = np.linspace(-1, 1, 11)
    >>> counts = np.rint(50 + 2000 * np.exp(-(((x - 0.2) / 0.4) ** 2)))
    >>> round(fit_focus(Scan.of(x, counts)).position, 2)
    0.2
    """

    def model(values: Array, position: Array = scan.x) -> Array:
        background, height, centre, log_width = values
        return background + height * 0.5 ** (((position - centre) / np.exp(log_width)) ** 2)

    size = scan.level.width
    priors = [
        Prior(scan.y.min(), size),
        Prior(size, size),
        Prior(scan.x[scan.y.argmax()], scan.span / 2),
        Prior(np.log(scan.span / 5), 0.7, low=np.log(0.3 * scan.step)),
    ]
    solution = solve(scan, model, priors, robust=scan.robust)
    (_, height, centre, log_width), sigma = solution.values, float(solution.sigmas[2])
    if solution.evidence < scan.flat().evidence + REAL or height < 0:
        return FocusFit(scan=scan, problem="there is no peak above the noise")
    verdict = partial(FocusFit, scan=scan, curve=partial(model, solution.values))
    problem, warnings = misfit_notes(scan, solution, height / 5)
    width = 2 * float(np.exp(log_width))
    if not scan.x[0] + scan.step / 2 < centre < scan.x[-1] - scan.step / 2:
        problem = "the peak is at or beyond the end of the scan"
    elif sigma > width / 8:
        problem = problem or "the scan has too few points or counts to place the peak"
    if problem:
        return verdict(problem=problem)
    return verdict(
        warnings=tuple(warnings), position=float(centre), sigma_position=sigma, width=width
    )
