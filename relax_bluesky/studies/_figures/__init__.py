"""Each study's figure, drawn from its report's tables alone. Importing this loads matplotlib."""

from matplotlib.figure import Figure

from ...analysis.figures import styled_figure
from .._rows import Row, Tables
from . import _lab, _paper

#: How each study is drawn, and the figure's width and height in inches.
_FIGURES = {
    "cost": (_paper.cost, 7.0, 2.9),
    "protocols": (_paper.protocols, 7.0, 3.6),
    "convergence": (_paper.convergence, 7.0, 7.5),
    "speedup": (_paper.speedup, 7.0, 3.4),
    "bias": (_paper.bias, 7.0, 2.9),
    "coverage": (_lab.coverage, 7.0, 2.7),
    "forecast": (_lab.forecast, 7.0, 2.9),
    "reanalyze": (_lab.reanalyze, 7.0, 3.0),
}


def draw(study: str, tables: Tables, settings: Row) -> Figure:
    function, width, height = _FIGURES[study]
    with styled_figure(width, height) as figure:
        function(figure, tables, settings)
    return figure
