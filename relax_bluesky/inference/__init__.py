"""Likelihoods, posteriors and the model check."""

from ._estimate import PARAMETERS, Estimate

__all__ = ["PARAMETERS", "Estimate"]
