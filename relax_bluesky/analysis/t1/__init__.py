"""T1 from a curve that was measured elsewhere."""

from ._fit import CurveFit, fit_curve

__all__ = ["CurveFit", "fit_curve"]
