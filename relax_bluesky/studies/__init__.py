"""Monte Carlo comparisons that drive the product's own agent."""

from ._trial import combined_width, simulate

__all__ = ["combined_width", "simulate"]
