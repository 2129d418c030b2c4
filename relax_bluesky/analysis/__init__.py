"""Reanalysis of stored runs and outside files, and export. Figures are in `figures`."""

from ._curve import Curve, read_curve

__all__ = ["Curve", "read_curve"]
