"""Likelihoods, posteriors and the model check."""

from ._counts import Contrast
from ._decays import Decay
from ._estimate import PARAMETERS, Estimate
from ._estimator import LIKELIHOODS, Estimator
from ._models import MODELS, Model, SingleRate, TwoRate
from ._posterior import PRIORS, Posterior
from ._ratio import Measurement, measurements, reciprocal

__all__ = [
    "LIKELIHOODS",
    "MODELS",
    "PARAMETERS",
    "PRIORS",
    "Contrast",
    "Decay",
    "Estimate",
    "Estimator",
    "Measurement",
    "Model",
    "Posterior",
    "SingleRate",
    "TwoRate",
    "measurements",
    "reciprocal",
]
