"""The posterior: a density for one parameter, and contours for each pair of several."""

from itertools import combinations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import RectBivariateSpline

from ...inference import PARAMETERS, Posterior
from ...physics import Array
from ._style import axis_label, axis_unit, log_axis

_SHADES = {"95 %": "#C6DBEA", "68 %": "#5B9BC5"}


def draw_posterior(figure: Figure, place: SubplotSpec, posterior: Posterior) -> Axes:
    """Fill `place` with one panel, or with a corner of three. Returns the first."""
    count = len(posterior.parameters)
    if count == 1:
        return _density(figure.add_subplot(place), posterior)
    grid = place.subgridspec(count - 1, count - 1)
    panels = []
    for across, up in combinations(range(count), 2):
        axes = figure.add_subplot(grid[up - 1, across])
        _contours(axes, posterior, across, up)
        if across:
            axes.set_ylabel("")
            axes.tick_params(labelleft=False, which="both")
        if up < count - 1:
            axes.set_xlabel("")
            axes.tick_params(labelbottom=False, which="both")
        panels.append(axes)
    key: list[Artist] = [Patch(color=c, label=label) for label, c in reversed(_SHADES.items())]
    key.append(Line2D([], [], color="k", marker="+", markersize=5, linestyle="", label="mean"))
    if count == 2:
        panels[0].legend(
            handles=key, loc="upper right", handlelength=1, frameon=True, edgecolor="none"
        )
    else:
        corner = figure.add_subplot(grid[0, -1])
        corner.set_axis_off()
        corner.legend(handles=key, loc="center", handlelength=1)
    return panels[0]


def _prepare(axes: Axes, which: str, posterior: Posterior, index: int) -> tuple[float, str]:
    """Label and limit one axis. Returns the size and the name of its unit."""
    name, values = posterior.parameters[index], posterior.axes[index]
    low, high = posterior.quantiles([-3.8, 3.8])[index].clip(values[0], values[-1])
    low, high = (low, high) if high > low else (values[0], values[-1])
    unit, size = axis_unit(PARAMETERS[name].kind, posterior.mean[index])
    label = axis_label([name], unit)
    axes.set(**{f"{which}label": label, f"{which}lim": (low / size, high / size)})
    ticks = 4 if len(posterior.axes) > 2 else 6
    if high > 10 * low:
        log_axis(axes, which, ticks - 1)
    else:
        getattr(axes, f"{which}axis").set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    return size, unit


def _density(axes: Axes, posterior: Posterior) -> Axes:
    size, unit = _prepare(axes, "x", posterior, 0)
    values = posterior.axes[0] / size
    density = posterior.probability / np.gradient(values)
    axes.plot(values, density)
    for (label, color), score in zip(_SHADES.items(), (1.96, 0.9945), strict=True):
        low, high = posterior.quantiles([-score, score])[0] / size
        inside = np.geomspace(low, high, 100)
        axes.fill_between(inside, np.interp(inside, values, density), color=color, label=label)
    axes.set_ylabel(f"probability density (1/{unit})" if unit else "probability density")
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper right", handlelength=1, reverse=True)
    return axes


def _contours(axes: Axes, posterior: Posterior, across: int, up: int) -> None:
    others = tuple(set(range(len(posterior.axes))) - {across, up})
    x, y, mass = _refined(
        posterior.axes[across], posterior.axes[up], posterior.probability.sum(axis=others)
    )
    x_size, _ = _prepare(axes, "x", posterior, across)
    y_size, _ = _prepare(axes, "y", posterior, up)
    ranked = np.sort(mass, axis=None)[::-1]
    enclosed = np.cumsum(ranked) / ranked.sum()
    levels = ranked[np.searchsorted(enclosed, [0.95, 0.68])] * [1 - 2e-9, 1 - 1e-9]
    axes.contourf(x / x_size, y / y_size, mass.T, [*levels, 2], colors=list(_SHADES.values()))
    axes.plot(posterior.mean[across] / x_size, posterior.mean[up] / y_size, "k+", markersize=5)


def _refined(x: Array, y: Array, mass: Array) -> tuple[Array, Array, Array]:
    """The grid is as coarse as sums allow, which is too coarse for a smooth contour."""
    logs = np.log(mass / mass.max() + 1e-12)
    fine = [np.geomspace(axis[0], axis[-1], 200) for axis in (x, y)]
    spline = RectBivariateSpline(np.log(x), np.log(y), logs, kx=2, ky=2)
    return fine[0], fine[1], np.exp(np.minimum(spline(*map(np.log, fine)), 0.5))
