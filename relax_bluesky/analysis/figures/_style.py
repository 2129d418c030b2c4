"""One look for every figure: colour-blind safe, sized for a journal's page, units on each axis."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...core.quantities import format_measured
from ...core.text import printable
from ...inference import MODELS, PARAMETERS
from .._saving import check_folder, replacing

#: Okabe and Ito's palette. Series also differ in marker, so that they survive a grey print.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

_UNITS = {
    "time": (("ns", 1e-9), ("\u00b5s", 1e-6), ("ms", 1e-3), ("s", 1.0)),
    "lab time": (("s", 1.0), ("min", 60.0), ("h", 3600.0)),
    "rate": (("s$^{-1}$", 1.0), ("ms$^{-1}$", 1e3)),
    "frequency": (("Hz", 1.0), ("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)),
    "number": (("", 1.0),),
}
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.formatter.useoffset": False,
    "figure.titlesize": 9,
    "figure.constrained_layout.w_pad": 0.06,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handletextpad": 0.4,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.2,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "image.cmap": "cividis",
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.fonttype": "none",
}
_LONGEST_NAME = 50  # characters that fit across the narrowest figure
_FORMATS = (".png", ".pdf", ".svg")
_FORMULAS = MathTextParser("path")


@contextmanager
def styled_figure(width: float = 7.0, height: float = 4.5) -> Iterator[Figure]:
    """A new figure, in inches, with the house style in force while it is drawn on.

    It belongs to no window, so it works on any thread and without a screen.
    """
    with style():
        figure = _Figure(figsize=(width, height), dpi=120, layout="constrained")
        yield figure
        make_drawable(figure)


def literal(name: str) -> str:
    """A `name` of the user's for a label, in which dollar signs would start a formula."""
    return re.sub(r"(?<!\\)\$", r"\\$", name)


def typeset(text: str) -> str:
    """Our own printed values, with the symbols that a figure can have."""
    symbols = {"+/-": "\u00b1", "/ms": "ms$^{-1}$", "/s": "s$^{-1}$", " us": " \u00b5s"}
    for plain, nice in symbols.items():
        text = text.replace(plain, nice)
    return text


def under_sample(sample: object, title: str = "") -> str:
    """A `title`, below a line with the name of any `sample`, drawn just as it is written."""
    name = " ".join(printable(str(sample or "")).split())
    name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "\u2026"
    return "\n".join(line for line in (name.replace("$", r"\$"), title) if line)


def make_drawable(figure: Figure) -> None:
    """Write out the control characters in the texts of `figure`, and its broken formulas.

    A text that wraps has no formulas.
    """
    for text in figure.findobj(Text):
        lines = printable(text.get_text()).replace("\t", " ").split("\n")
        is_broken = text.get_parse_math() and not all(map(_can_typeset, lines))
        if is_broken or text.get_wrap():  # wrapping tries each run of words as a formula
            lines = [literal(line) for line in lines]
            text.set_parse_math(True)
        text.set_text("\n".join(lines))


def _can_typeset(line: str) -> bool:
    try:
        if cbook.is_math_text(line):
            _FORMULAS.parse(line)
    except (ValueError, RecursionError):
        return False
    return True


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows the figure even though pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def style() -> Any:
    """A context in which matplotlib draws in the house style."""
    return matplotlib.rc_context(_STYLE)


def series(parameter: str) -> dict[str, Any]:
    """The label, colour and marker that a parameter has in every figure, as `plot` takes them."""
    declared = PARAMETERS[parameter]
    index = next(m.declared.index(declared) for m in MODELS.values() if declared in m.declared)
    return {"label": declared.label, "color": PALETTE[index], "marker": MARKERS[index]}


def by_kind(parameters: Iterable[str]) -> dict[str, list[str]]:
    """Parameters grouped by their kind, so that each group can share an axis."""
    groups: dict[str, list[str]] = {}
    for name in parameters:
        groups.setdefault(PARAMETERS[name].kind, []).append(name)
    return groups


def axis_label(parameters: Sequence[str], unit: str) -> str:
    """The label of an axis for one parameter, or for several of one kind."""
    first = PARAMETERS[parameters[0]]
    what = first.label if len(parameters) == 1 else first.kind
    return f"{what} ({unit})" if unit else what


def signal_label(signal: str) -> str:
    """A signal such as "+0", typeset as in the paper."""
    return "$S_{" + "".join(f"{{{symbol}}}" for symbol in signal) + "}$"


def axis_unit(kind: str, values: ArrayLike) -> tuple[str, float]:
    """The unit that suits SI `values`, and its size. `kind` is time, lab time, rate or frequency.

    >>> axis_unit("time", [1e-4, 3e-3])
    ('ms', 0.001)
    """
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0)
    least = {"rate": 0.1, "lab time": 3.0}.get(kind, 1.0)
    units = _UNITS[kind]
    return next((unit for unit in reversed(units) if largest >= least * unit[1]), units[0])


def log_axis(axes: Axes, which: str, most: int = 6) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers and about `most` of them."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    steps = (1, 2, 5) if 3 * decades <= most + 1 else (1, 3) if 2 * decades <= most + 1 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=most + 3))
    plain_ticks(axis)
    axis.set_minor_formatter(NullFormatter())
    if decades > 3.5:
        axis.set_minor_locator(NullLocator())


def plain_ticks(axis: Axis) -> None:
    """Write the powers of ten on a logarithmic `axis` as plain numbers, where those are short."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick_label(value)))


def _tick_label(value: float) -> str:
    if value <= 0 or 1e-3 <= value < 1e5:
        return f"{value:g}"
    digit, exponent = f"{value:.0e}".split("e")
    factor = "" if digit == "1" else rf"{digit}\times"
    return f"${factor}10^{{{int(exponent)}}}$"


def note(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=axes.transAxes)
    axes.tick_params(left=False, labelleft=False, bottom=False, labelbottom=False)


def caption(figure: Figure, text: str) -> None:
    """Small print under the panels. It has no formulas."""
    figure.supxlabel(text, x=0.01, ha="left", fontsize=6.5, color="0.25", parse_math=False)


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Refuse a file that `save_figure` could not write, before time is spent on its contents."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot save a figure as {path}: end the name in {', '.join(_FORMATS)}")
    check_folder(Path(path))


def save_figure(figure: Figure, path: str | os.PathLike[str], dpi: float = 300) -> None:
    """Write `figure` to `path` as PDF, SVG, or PNG at `dpi`. A failure keeps any earlier file."""
    check_figure_path(path)
    with style(), replacing(Path(path)) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=dpi)


def shape_label(result: Any) -> list[str]:
    """How stretched the decay of a `result` is, if its shape was allowed for."""
    if result.shape_stretch is None:
        return []
    exponent = format_measured(result.shape_stretch, result.sigma_shape_stretch, "number")
    return [f"stretch = {exponent}"]
