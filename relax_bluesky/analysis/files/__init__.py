"""Outside files: a reader for each format gives named arrays, and `_roles` gives them roles."""

from ._arrays import Contents
from ._column import Column
from ._curve import Curve, curve_from, read_curve
from ._formats import read_file
from ._points import chosen_points, empty_points, point_numbers, stray_points

__all__ = [
    "Column",
    "Contents",
    "Curve",
    "chosen_points",
    "curve_from",
    "empty_points",
    "point_numbers",
    "read_curve",
    "read_file",
    "stray_points",
]
