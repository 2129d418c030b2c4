"""Likelihoods, posteriors and the model check."""

from ._estimate import Estimate, model_check_text, renumbered, shape_fields
from ._estimator import Estimator
from ._models import MODELS, PARAMETERS, Model, SingleRate, TwoRate, with_errors
from ._posterior import Posterior
from .checks._warnings import ALL_OPTICAL, SMALL_DOUBT, budget_cells, untested_shape
from .likelihood._counts import Contrast, polarity
from .likelihood._decays import Decay
from .likelihood._ratio import Measurement, measurements, reciprocal

__all__ = [
    "ALL_OPTICAL",
    "MODELS",
    "PARAMETERS",
    "SMALL_DOUBT",
    "Contrast",
    "Decay",
    "Estimate",
    "Estimator",
    "Measurement",
    "Model",
    "Posterior",
    "SingleRate",
    "TwoRate",
    "budget_cells",
    "measurements",
    "model_check_text",
    "polarity",
    "reciprocal",
    "renumbered",
    "shape_fields",
    "untested_shape",
    "with_errors",
]
