"""Rate equations, the measurement model, and the shots and batches that probe them."""

from ._rates import Rates
from ._shots import Batch, Shot
from ._signals import Readout, photons_per_shot
from ._terms import (
    OPTICAL,
    Array,
    Terms,
    incidence,
    rate_terms,
    t1_terms,
    timed_incidence,
    with_timing,
)

__all__ = [
    "OPTICAL",
    "Array",
    "Batch",
    "Rates",
    "Readout",
    "Shot",
    "Terms",
    "incidence",
    "photons_per_shot",
    "rate_terms",
    "t1_terms",
    "timed_incidence",
    "with_timing",
]
