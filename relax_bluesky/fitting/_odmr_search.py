"""Which spectrum explains an ODMR scan: the kind and number of its lines, and its baseline.

Every choice goes to the higher `_score`. What the lines do not explain is left to the noise.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from ..physics import NITROGEN, Array, Defect
from ._scan import REAL, Scan
from ._spectrum import LOBES, SHAPES, Shape, Spectrum

_SEARCHED_POINTS, MOST_LINES = 400, 12
_WIDEST = 75e6  # Hz, as a half width; anything wider is the antenna's or the cable's
#: How many times a line must exceed the bumps that the baseline makes by itself.
_CLEAR = 7


def best_spectrum(scan: Scan, lines: Collection[str], defect: Defect) -> Spectrum:
    """The best fit with one of these kinds of `lines`. It may have no line at all."""
    best = _searched(_starts(scan.binned(_SEARCHED_POINTS), lines, defect))
    if len(scan.x) > _SEARCHED_POINTS:
        starts = _starts(scan, lines, defect)
        if len(best.lines):
            best = _race([best.fitted(best.lines, scan=starts[0].scan, floor=starts[0].floor)])
        else:  # binning may have hidden narrow lines
            best = _searched(starts)
    return _pruned(best, is_final=True)


def _searched(starts: list[Spectrum]) -> Spectrum:
    """The kind of line, then side lobes, then the baseline, and then any lines that this shows."""
    best = _race(starts)
    if best.shape in LOBES and len(best.lines):  # side lobes may have been taken for weak lines
        strong = best.lines[best.lines[:, 2] >= best.lines[:, 2].max() / 3]
        best = _best([best, best.fitted(strong, shape=LOBES[best.shape])])
    highest = best.highest_degree if best.solution.noise.wander else 1
    other = _best(best.fitted(best.lines, degree=n) for n in {1, min(highest, 4), highest})
    return _race([other]) if _score(other) > _score(best) else best


def _score(spectrum: Spectrum) -> float:
    """The evidence, less a price for each line. Among others, a line is less of a surprise.

    Dips are the rule, and other kinds cost more.
    """
    count = len(spectrum.lines)
    is_unusual = count > 0 and spectrum.shape.line != "dip"
    price = REAL * (count * len(spectrum.offsets) + is_unusual) - math.lgamma(count + 1)
    return spectrum.solution.evidence - price


def _best(trials: Iterable[Spectrum]) -> Spectrum:
    return max(trials, key=_score)


def _starts(scan: Scan, lines: Collection[str], defect: Defect) -> list[Spectrum]:
    """An empty spectrum for each shape, and each hyperfine structure that the scan could show."""
    floor, lowest = -np.inf, scan.y.min()
    if "peak" in lines and len(scan.y) / 4 < np.sum(scan.y == lowest) < len(scan.y) - 4:
        floor, lines = lowest, ["peak"]  # a lock-in shows nothing below it, not even noise
        scan = replace(scan, robust=False).where(np.convolve(scan.y > floor, [1] * 7, "same") > 0)
    elif len(lines) > 1 and 0 <= lowest <= np.median(scan.y) < np.quantile(scan.y, 0.95) / 3:
        lines = ["peak", "magnitude"]  # a signal that rests on zero can only rise
    elif len(lines) > 1 and not 0 <= lowest < np.ptp(scan.y) / 2:  # it would reach zero
        lines = [line for line in lines if line != "magnitude"]
    kinds: list[tuple[Shape, tuple[float, ...]]] = [(shape, (0.0,)) for shape in SHAPES]
    if scan.step < 1.5e6 * defect.hyperfine_scale and scan.span > defect.hyperfine_width:
        kinds += [(shape, defect.hyperfine_lines(name)) for shape in LOBES for name in NITROGEN]
    flat = Spectrum(scan, SHAPES[0], scan.flat(), floor=floor, is_told=len(lines) == 1)
    empty = _best([flat, flat.fitted(flat.lines, degree=1)])
    return [replace(empty, shape=shape, offsets=x) for shape, x in kinds if shape.line in lines]


def _race(starts: list[Spectrum]) -> Spectrum:
    """Give each a line in turn, for as long as it may still win."""
    paths = running = [[start] for start in starts]
    while running:
        for path in running:
            path.append(_with_another(path[-1]))
        leader = max(chain(*paths), key=lambda each: (not each.is_lifted, _score(each)))
        running = [path for path in running if _may_win(path, leader)]
    sound = [each for each in chain(*paths) if not _is_false(each).any()]
    best = _best(sound or [_pruned(starts[0])])
    for other in sorted(map(_best, paths), key=_score, reverse=True):
        if _score(other) > _score(best):
            best = _best([best, _pruned(other)])
    return best


def _may_win(path: list[Spectrum], leader: Spectrum) -> bool:
    """Lines that are still missing look like wander, and so one more of them may gain nothing."""
    last, score = path[-1], _score(path[-1])
    room = min(MOST_LINES, (len(last.scan.x) - 2 - last.degree) // 4)
    false, most_false = _is_false(last).sum(), 3 if leader in path else int(last.is_lifted)
    if len(last.lines) >= room or false > most_false:
        return False
    gain, lead = score - _score(path[0]), _score(leader) - _score(path[0])
    if len(path) > 2 and lead > 0 and leader not in path and gain < lead / 3 - 10:
        return False
    return score > _score(path[-2]) - (2 * REAL if last.solution.noise.wander and not false else 0)


def _with_another(spectrum: Spectrum) -> Spectrum:
    """With one more line. A run of strays may be a narrow one, but a pair may be a glitch."""
    trials = _trials(spectrum, spectrum.runs_of_strays(3))
    pairs = spectrum.runs_of_strays(2) & (spectrum.shape.sign * spectrum.solution.residuals > 0)
    if (pairs & ~spectrum.runs_of_strays(3)).any():
        trials += _trials(spectrum, pairs)
    return max(trials, key=lambda each: (not each.glitches.any(), _score(each)))


def _trials(spectrum: Spectrum, trusted: np.ndarray) -> list[Spectrum]:
    """With a new line where the data fall short, and with any line there split in two."""
    lines, new = spectrum.lines, _likeliest(spectrum.trusting(trusted))
    is_near = np.abs(spectrum.scan.x - new[0]) < 4 * np.exp(new[1])
    spectrum = spectrum.trusting(trusted & is_near)
    trials = [np.vstack([lines, new])]
    apart = np.abs(lines[:, 0] - new[0]) / spectrum.half_widths(lines)
    if apart.min(initial=np.inf) < 3:
        centre, log_width, height = lines[apart.argmin()]
        shift = np.exp(log_width) / 2
        halves = [(centre + side * shift, log_width - 0.6, 0.8 * height) for side in (-1, 1)]
        trials.append(np.vstack([np.delete(lines, apart.argmin(), axis=0), halves]))
    return [spectrum.fitted(each) for each in trials]


def _likeliest(spectrum: Spectrum) -> Array:
    """A matched filter: the line, of any width, that would explain most of the residuals."""
    scan, noise, count = spectrum.scan, spectrum.solution.noise, len(spectrum.scan.x)
    widths = scan.step * 2 ** np.arange(-0.5, np.log2(np.clip(_WIDEST / scan.step, 2, count / 3)))
    lines = np.outer(np.log(widths), [0, 1, 0])
    grid = scan.step * (np.arange(count) - count // 2)
    shapes = spectrum.folded(spectrum.profiles(grid, lines, spectrum.shape.parameter.centre))
    centred = shapes - shapes.mean(axis=0)
    norms = (centred * replace(noise, extra=np.zeros(count)).weighted(centred)).sum(axis=0)
    residuals = noise.weighted(spectrum.solution.residuals[:, None])
    ours, theirs = (np.fft.rfft(each, 2 * count, axis=0) for each in (shapes[::-1], residuals))
    matches = np.fft.irfft(ours * theirs, axis=0)[(count - 1) // 2 :][:count]
    point, width = np.unravel_index((matches / np.sqrt(norms)).argmax(), matches.shape)
    height = matches[point, width] / norms[width] * scan.errors[point]
    return np.array([scan.x[point], lines[width, 1], height])


def _pruned(spectrum: Spectrum, is_final: bool = False) -> Spectrum:
    """Without what is no resonance, and without the lines that do not pay their price."""
    while len(spectrum.lines):
        is_false = _is_false(spectrum, is_final)
        weakest = np.lexsort([spectrum.lines[:, 2] / spectrum.sigmas[:, 2], ~is_false])[0]
        fewer = spectrum.fitted(np.delete(spectrum.lines, weakest, axis=0))
        if not is_false.any() and _score(fewer) < _score(spectrum):
            break
        spectrum = fewer
    return spectrum


def _is_false(spectrum: Spectrum, is_final: bool = False) -> np.ndarray:
    """Which lines are a glitch or a part of the baseline, or only mend a neighbour's shape."""
    if not len(spectrum.lines):
        return np.zeros(0, dtype=bool)
    centres, _, heights = spectrum.lines.T
    widths = spectrum.half_widths(spectrum.lines)
    widest = min(_WIDEST, 6 * np.quantile(widths, 0.5, method="lower"))
    if len(spectrum.offsets) > 1:  # its hyperfine structure would not show
        widest = 0.75 * np.diff(spectrum.offsets)[0]
    apart = np.abs(centres[:, None] - centres) / np.maximum(widths[:, None], widths)
    wings = heights * np.where(apart < spectrum.shape.closest, 1.0, 0.5 / (1 + apart**2))
    np.fill_diagonal(wings, 0.0)
    least = (wings * (widths <= widest)).max(axis=1)
    if is_final and spectrum.solution.noise.wander > 1:  # it is not from missing lines any more
        doubt = np.minimum(spectrum.sigmas[:, 2], least)
        least = np.maximum(least, _CLEAR * np.maximum(spectrum.bumps(), doubt))
    return spectrum.glitches | (widths > widest) | (heights <= least) | spectrum.is_lifted
