"""Which spectrum explains an ODMR scan: the kind and number of its lines, and its baseline.

Every choice goes to the higher `_score`. What the lines do not explain is left to the noise.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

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
    best = _race(_starts(scan.binned(_SEARCHED_POINTS), lines, defect))
    if len(scan.x) > _SEARCHED_POINTS:
        starts = _starts(scan, lines, defect)
        found = len(best.lines) > 0
        best = _race([best.fitted(best.lines, scan=starts[0].scan)] if found else starts)
    if best.shape in LOBES and len(best.lines):  # side lobes may have been taken for weak lines
        strong = best.lines[best.lines[:, 2] >= best.lines[:, 2].max() / 3]
        best = _best([best, best.fitted(strong, shape=LOBES[best.shape])])
    highest = best.highest_degree if best.solution.noise.wander else 1
    other = _best(best.fitted(best.lines, degree=n) for n in {1, min(highest, 4), highest})
    if _score(other) > _score(best):
        best = _race([other])
    return _pruned(best.fitted(best.lines, rounds=8), is_final=True)


def _score(spectrum: Spectrum) -> float:
    """The evidence, less a price for each line. Dips are the rule, and other kinds cost more."""
    count = len(spectrum.lines) * len(spectrum.offsets)
    is_unusual = count > 0 and spectrum.shape.line != "dip"
    return spectrum.solution.evidence - REAL * (count + is_unusual)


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
    flat = scan.flat()
    return [Spectrum(scan, shape, flat, 0, x, floor) for shape, x in kinds if shape.line in lines]


def _race(starts: list[Spectrum]) -> Spectrum:
    """Give each a line in turn, for as long as it may still win."""
    paths = running = [[start] for start in starts]
    while running:
        for path in running:
            path.append(_with_another(path[-1]))
        leader = _best(map(_best, paths))
        running = [path for path in running if _may_win(path, leader)]
    first, *others = sorted(map(_best, paths), key=_score, reverse=True)
    best = _pruned(first)
    for other in others:
        if _score(other) > _score(best):
            best = _best([best, _pruned(other)])
    return best


def _may_win(path: list[Spectrum], leader: Spectrum) -> bool:
    """Lines that are still missing look like wander, and so one more of them may gain nothing."""
    last, score = path[-1], _score(path[-1])
    room = min(MOST_LINES, (len(last.scan.x) - 2 - last.degree) // 4)
    if len(last.lines) >= room or _is_false(last).sum() > (leader in path):
        return False
    if len(path) > 2 and score + 10 < (_score(leader) + _score(path[0])) / 2:
        return False  # it has not gained half as much as the leader
    return score >= _score(_best(path)) - (2 * REAL if last.solution.noise.wander else 0)


def _with_another(spectrum: Spectrum) -> Spectrum:
    """With a new line where the data fall short, or else with the line there split in two."""
    # A run of strays may be a narrow line, so the filter sees them, and the new line may take them.
    strays, lines = np.pad(spectrum.solution.strays, 1), spectrum.lines
    in_run = (strays[:-2] | strays[2:]) & ~np.logical_and.accumulate(strays[1:-1])
    new = _likeliest(spectrum.trusting(in_run))
    spectrum = spectrum.trusting(in_run & (np.abs(spectrum.scan.x - new[0]) < 4 * np.exp(new[1])))
    trials = [np.vstack([lines, new])]
    apart = np.abs(lines[:, 0] - new[0]) / spectrum.half_widths(lines)
    if apart.min(initial=np.inf) < 3:
        centre, log_width, height = lines[apart.argmin()]
        shift = np.exp(log_width) / 2
        halves = [(centre + side * shift, log_width - 0.6, 0.8 * height) for side in (-1, 1)]
        trials.append(np.vstack([np.delete(lines, apart.argmin(), axis=0), halves]))
    return _best(map(spectrum.fitted, trials))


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
        is_false = _is_false(spectrum, is_final) | spectrum.is_lifted
        weakest = np.lexsort([spectrum.lines[:, 2] / spectrum.sigmas[:, 2], ~is_false])[0]
        fewer = spectrum.fitted(np.delete(spectrum.lines, weakest, axis=0))
        if not is_false.any() and _score(fewer) < _score(spectrum):
            break
        spectrum = fewer
    return spectrum


def _is_false(spectrum: Spectrum, is_final: bool = False) -> np.ndarray:
    """Which lines are a part of the baseline, or only mend the shape of a taller neighbour."""
    centres, _, heights = spectrum.lines.T
    widths = spectrum.half_widths(spectrum.lines)
    widest = min(_WIDEST, 6 * np.quantile(widths, 0.5, method="lower"))
    if len(spectrum.offsets) > 1:  # its hyperfine structure would not show
        widest = 0.75 * np.diff(spectrum.offsets)[0]
    apart = np.abs(centres[:, None] - centres) / widths
    wings = heights * np.where(apart < spectrum.shape.closest, 1.0, 0.5 / (1 + apart**2))
    np.fill_diagonal(wings, 0.0)
    least = (wings * (widths <= widest)).max(axis=1)
    if is_final and spectrum.solution.noise.wander > 1:  # it is not from missing lines any more
        doubt = np.minimum(spectrum.sigmas[:, 2], least)
        least = np.maximum(least, _CLEAR * np.maximum(spectrum.bumps(), doubt))
    return (widths > widest) | (heights <= least)
