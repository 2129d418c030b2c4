"""The rate equations of the NV ground state. Populations are ordered (-1, 0, +1)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..quantities import parse_positive

ZERO_FIELD_SPLITTING = 2.87e9  # Hz, at room temperature
GYROMAGNETIC_RATIO = 28.025e9  # Hz/T


@dataclass(frozen=True)
class Rates:
    """Relaxation rates in 1/s.

    `gamma_plus` is for 0 <-> +1, `gamma_minus` for 0 <-> -1, and `gamma_dq` for +1 <-> -1.

    >>> Rates("3/ms", "1/ms").gamma_plus
    3000.0
    """

    gamma_plus: float
    gamma_minus: float
    gamma_dq: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            rate = parse_positive(value, "rate", name, or_zero=name == "gamma_dq")
            object.__setattr__(self, name, rate)

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The matrix that gives d(populations)/dt from the populations."""
        plus, minus, dq = self.gamma_plus, self.gamma_minus, self.gamma_dq
        return np.array(
            [
                [-minus - dq, minus, dq],
                [minus, -minus - plus, plus],
                [dq, plus, -plus - dq],
            ]
        )

    def propagator(self, delay: ArrayLike) -> NDArray[np.float64]:
        """The paper's P(delay), with one 3 x 3 matrix for each `delay` given."""
        exponents, modes = np.linalg.eigh(self.matrix)
        decay = np.exp(np.multiply.outer(delay, np.minimum(exponents, 0.0)))
        return (modes * decay[..., None, :]) @ modes.T
