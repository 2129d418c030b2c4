"""Likelihoods, posteriors and the model check."""

from ._budget import budget_cells
from ._contrast import Contrast, polarity
from ._decays import Decay
from ._estimate import Estimate, model_check_text, renumbered
from ._estimator import Estimator
from ._models import MODELS, PARAMETERS, Model, SingleRate, TwoRate, with_errors
from ._posterior import Posterior
from ._ratio import Measurement, measurements, reciprocal
from ._warnings import ALL_OPTICAL

__all__ = [
    "ALL_OPTICAL",
    "MODELS",
    "PARAMETERS",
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
    "with_errors",
]
