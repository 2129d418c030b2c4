"""Rate equations, the measurement model, and the shots and batches that probe them."""

from ._rates import Rates
from ._shots import Batch, Shot
from ._signals import Readout, photons_per_shot

__all__ = ["Batch", "Rates", "Readout", "Shot", "photons_per_shot"]
