"""The recommender for a camera: suggest a batch, ingest its frames, read the map."""

from collections.abc import Sequence
from functools import cached_property
from math import inf, nan, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.caveats import Caveat, with_warnings
from ..core.errors import InputError
from ..core.quantities import parse_positive, parse_whole
from ..inference import ALL_OPTICAL
from ..options import MapOptions, spelled_out
from ..physics import Batch
from ._batches import RISING
from ._design import Designer, around, population_of
from ._estimate import GOOD, MapEstimate, Region
from ._image import MapFit
from ._pools import Pools
from ._shift import about_shift, middle, shift_between
from ._tile import Floats

#: Each cycle keeps frames of its own, so a new one must be this much better, and there are few.
_WORTH_CHANGING, _MOST_CYCLES = 1.08, 5
#: Relative errors of T1 at which the whole field, and then the median pixel, can guide the delays.
_FIELD_KNOWN, _PIXELS_KNOWN = 0.15, 0.4
#: A run goes on for at most this many times as long as its noise alone would need.
_MOST_LONGER = 1.5


@spelled_out(MapOptions.declared, (), optional=False)
class MapAgent:
    """Chooses the delays for a whole field of view, and estimates T1 in each pixel.

    `shape` is the rows and columns of a frame. In its batches, one frame sums the `repeats` of
    one shot, and `repetitions` is the number of frames of each.

    >>> agent = MapAgent((4, 6), precision="10%")
    >>> batch = agent.suggest()
    >>> light = [1e5 * (1 - 0.02 * s.prepare * np.exp(-s.delay / 1e-3)) for s in batch.shots]
    >>> agent.ingest(batch, np.multiply.outer(light * batch.readouts, np.ones((4, 6))))
    >>> print(f"{agent.estimate.t1[0, 0]:.1e} s", agent.done)
    1.0e-03 s True
    """

    def __init__(self, shape: Sequence[int], **options: Any) -> None:
        if not isinstance(shape, Sequence) or isinstance(shape, str) or len(shape) != 2:
            raise InputError(f"shape must be the rows and columns of a frame, not {shape!r}")
        self.shape = (parse_whole(shape[0], "shape's rows"), parse_whole(shape[1], "its columns"))
        #: How many batches have been ingested.
        self.batches = 0
        settings = self._settings = MapOptions(**options)
        self._pools = Pools(self.shape, settings.read_noise)
        self._designer = Designer(settings)
        delays = settings.delays
        self._cycles = [self._designer.sweep(delays) if delays else self._designer.scouting()]
        self._overhead = settings.overhead
        self._played = self._designed_at = 0.0
        self._useful = 0.0  # the seconds in which the present cycle would have learnt as much
        self._levels: tuple[Floats, ...] = ()  # of the last batch
        self._memory: Floats | None = None
        self._first_image: Floats | None = None
        self._largest_shift: tuple[tuple[float, float], int] = ((0.0, 0.0), 0)
        self._suggested: Batch | None = None

    def suggest(self) -> Batch:
        """The batch to measure next. It stays the same until something is ingested."""
        if self._suggested is None:
            self._redesign()
            shots = self._designer.shots(self._cycles[-1])
            repetitions = self._batch_time() / self.duration(Batch(shots, 1))
            self._suggested = Batch(shots, max(int(repetitions), 1))
        return self._suggested

    def ingest(self, batch: Batch, frames: ArrayLike) -> None:
        """Add any `batch`. ``frames[k]`` is the photoelectrons over all readouts of its shot k.

        NaN in the `frames` marks a saturated pixel. An error changes nothing.
        """
        if not isinstance(batch, Batch):
            raise InputError(f"ingest takes a Batch and its frames, not {type(batch).__name__}")
        checked = _checked(frames, len(batch.shots), self.shape)
        self._follow_image(checked)
        self._pools.add(self.batches + 1, batch, checked)
        self._levels = self._pools.levels(batch, checked)
        self.batches += 1
        self._played += self.duration(batch)
        self._useful += self.duration(batch)
        self._forget()

    @property
    def estimate(self) -> MapEstimate:
        """The map from every batch. It fits every pixel, once after each `ingest`."""
        return self._estimate

    def review(self) -> MapEstimate:
        """The `estimate`, whose checks are always up to date."""
        return self.estimate

    def region(self, where: Any = None) -> Region:
        """The fit to the summed data of the pixels `where`; by default, of all usable pixels.

        `where` is text like ``"10:20,30:40"`` for rows and columns, two slices, or a mask of
        booleans. Pixels flagged saturated, misfit or memory are left out.
        """
        return self._fit.region(where)

    @property
    def width(self) -> float:
        """The relative error that `share` of the usable pixels has reached, in a sample of them."""
        errors = self._sampled_errors
        share = self._settings.share
        return float(np.quantile(errors, share, method="higher")) if errors.size else inf

    @property
    def done(self) -> bool:
        """Whether `precision` was given, and `share` of all the usable pixels has reached it.

        If a misfit or an unknown shape keeps the errors above it, their noise alone must be below.
        """
        goal = self._settings.precision
        if goal is None or self.width > goal * self._slack:
            return False
        if self._slack > 1:
            return True
        estimate = self._fit.estimate
        usable = estimate.pixels["good"] + estimate.pixels["undetermined"]
        reached = np.count_nonzero(estimate.sigma_t1 <= goal * estimate.t1)
        return bool(reached >= self._settings.share * usable and usable + estimate.pixels["misfit"])

    @property
    def progress(self) -> dict[str, float]:
        """The median `t1` and `sigma_t1` of some pixels, the `share` of them that has the
        precision, and their `brightness` and `contrast` in the last batch. NaN is not known yet."""
        found = dict.fromkeys(("t1", "sigma_t1", "share", "brightness", "contrast"), nan)
        if not (errors := self._sampled_errors).size:
            return found
        pixels, _ = self._fit.sampled
        light, signal = (each[pixels.usable] for each in self._levels)
        found["brightness"] = float(np.median(light))
        if light.sum() > 0:
            found["contrast"] = float(signal.sum() / light.sum())
        if (goal := self._settings.precision) is not None:
            found["share"] = float(np.mean(errors <= goal))
        if np.median(errors) < inf:
            known = pixels.usable & np.isfinite(pixels.errors[0])
            found["t1"] = float(np.median(pixels.values[0, known]))
            found["sigma_t1"] = found["t1"] * float(np.median(errors))
        return found

    @property
    def time_left(self) -> float | None:
        """The expected lab seconds to `precision`; None without one, or while it is unknown."""
        goal, width = self._settings.precision, self.width
        if goal is None or width == inf:
            return None
        return self._useful * max((width / goal / self._slack) ** 2 - 1, 0.0)

    @property
    def no_contrast(self) -> bool:
        """Whether to give up: there is too little contrast or light, or no pixel is usable."""
        if self.batches < 3 or not self._fit.can_fit:
            return False
        return not self._sampled_errors.size or self._fit.no_contrast

    @property
    def overhead(self) -> float:
        """The seconds lost per batch. Set it to what you measure."""
        return self._overhead

    @overhead.setter
    def overhead(self, value: float | str) -> None:
        self._overhead = parse_positive(value, "time", "overhead", or_zero=True)
        self._suggested = None

    @property
    def memory(self) -> Floats | None:
        """The share of the spin that a laser pulse leaves, if you have measured it.

        Set it to a number, or to an array over the field, which may be coarse. Pixels where it
        exceeds `memory_limit` are flagged. NaN stands for a measurement that could not decide.
        """
        return self._memory

    @memory.setter
    def memory(self, left: ArrayLike | None) -> None:
        shares = None if left is None else np.array(left, dtype=float, ndmin=2)
        if shares is not None and (shares.ndim != 2 or not shares.size):
            raise InputError(f"memory is a number or an image, not of shape {shares.shape}")
        self._memory = shares
        self._forget()

    @property
    def memory_limit(self) -> float:
        """The most memory that shortens T1 by under a third of `precision`, or of 10 %."""
        return (self._settings.precision or 0.1) / 2

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that this agent was made with, but for `shape`, as JSON would hold them."""
        return self._settings.as_dict()

    def duration(self, batch: Batch) -> float:
        """The seconds for which `batch` plays, with the readouts of its frames."""
        return self._designer.duration(batch)

    def __repr__(self) -> str:
        return "<MapAgent of {} x {} pixels, after {} batches>".format(*self.shape, self.batches)

    def _forget(self) -> None:
        self._suggested = None
        for name in ("_fit", "_estimate", "_sampled_errors", "_slack"):
            vars(self).pop(name, None)

    @cached_property
    def _fit(self) -> MapFit:
        settings, memory = self._settings, self._has_memory()
        shift, batch = self._largest_shift
        warnings = about_shift(shift, "by batch {batch}", batch=batch)
        if not self.batches:
            warnings.append(Caveat("no-data", "no data yet"))
        if memory is not None:
            text = (
                f"in {100 * memory.mean():.0f} % of the field the laser pulse leaves enough of the "
                "spin to shorten T1, and those pixels are flagged; lengthen the laser pulse"
            )
            warnings.append(Caveat("memory", text, share=float(memory.mean())))
        elif self._memory is not None and np.isnan(self._memory).mean() > 0.5:
            text = (
                "flicker or too few frames left it open whether the laser pulse resets the spin; "
                "if it does not, T1 is too short. A longer run can tell"
            )
            warnings.append(Caveat("memory", text, share=0.0))
        if not self._pools.cancel_drift:
            text = (
                "some batches have too few delays to measure their own contrast, so any drift "
                "between them goes into T1; put all the delays in each batch"
            )
            warnings.append(Caveat("drift", text))
        if self._pools.are_all_optical:
            warnings.append(ALL_OPTICAL)
        return MapFit(
            self._pools,
            settings.stretch,
            precision=settings.precision,
            memory=memory,
            warnings=warnings,
        )

    @cached_property
    def _estimate(self) -> MapEstimate:
        """With the warnings that compare its batches and its frames."""
        estimate, precision = self._fit.estimate, self._settings.precision or 0.1
        if not self._fit.can_fit or not (field := self._fit.field[1]).has_signal[0]:
            return estimate
        with np.errstate(all="ignore"):
            found = self._pools.comparison.about_change(precision)
            found += self._pools.about_charge(float(np.exp(field.parameters[0, 0])), precision)
        if self._pools.are_all_optical and field.amplitudes[field.layout.main][0] < 0:
            found.append(RISING)
        return with_warnings(estimate, found)

    @cached_property
    def _slack(self) -> float:
        """How far above the precision the errors may stay, since more data would not help."""
        if not self._sampled_errors.size:
            return 1.0
        (pixels, fit), survey = self._fit.sampled, self._fit.survey
        if not (known := pixels.usable & np.isfinite(pixels.errors[0])).any():
            return 1.0
        variances = pixels.errors[0, known] ** 2
        noise = variances - survey.doubt(fit)[known]
        ratio = np.quantile(variances / noise * survey.misfit, self._settings.share)
        return max(float(np.sqrt(ratio / _MOST_LONGER)), 1.0)

    def _has_memory(self) -> NDArray[np.bool_] | None:
        """For each pixel, if any has too much."""
        if self._memory is None or not (too_much := self._memory > self.memory_limit).any():
            return None
        sizes = zip(self.shape, too_much.shape, strict=True)
        return too_much[np.ix_(*(np.arange(fine) * coarse // fine for fine, coarse in sizes))]

    @cached_property
    def _sampled_errors(self) -> Floats:
        """The relative errors of T1 in the sample's usable pixels."""
        if not self._fit.can_fit:
            return np.zeros(0)
        pixels, _ = self._fit.sampled
        errors = np.where(pixels.flags == GOOD, pixels.errors[0], pixels.errors.max(axis=0))
        memory = self._has_memory()
        return errors[pixels.usable & (memory is None or ~memory[self._pools.sampled])]

    def _follow_image(self, frames: Sequence[Floats]) -> None:
        centre = middle(self.shape[0]), middle(self.shape[1])
        with np.errstate(all="ignore"):
            image = np.array([frame[centre] for frame in frames], np.float32).sum(axis=0)
        if self._first_image is None:
            self._first_image = image
            return
        shift = shift_between(self._first_image, image)
        if np.hypot(*shift) > np.hypot(*self._largest_shift[0]):
            self._largest_shift = shift, self.batches + 1

    def _redesign(self) -> None:
        """Take a better cycle, each time that the run has grown by half."""
        is_due = self._played > 1.5 * self._designed_at and len(self._cycles) < _MOST_CYCLES
        if self._settings.delays or not is_due or not self._fit.can_fit:
            return
        errors, (total, field) = self._sampled_errors, self._fit.field
        pixels, fit = self._fit.sampled
        if errors.size and np.median(errors) < _PIXELS_KNOWN:
            population = population_of(pixels, fit, self._settings.share)
        elif field.has_signal[0] and field.information[0, 0] > _FIELD_KNOWN**-2:
            population = around(np.exp(field.parameters[0, 0]), total.light[0] / len(pixels.light))
        else:
            return
        self._designed_at = self._played
        if self._settings.stretch is not True:
            population = population._replace(
                shape=self._fit.survey.common.shape, pixels=errors.size
            )
        best = self._designer.best(population)
        now, then = (self._designer.cost(cycle, population) for cycle in (self._cycles[-1], best))
        if now > _WORTH_CHANGING * then:
            self._cycles.append(best)
            self._useful *= then / now

    def _batch_time(self) -> float:
        """A batch trebles the run at most, and the last ones aim just past the precision."""
        seconds, left = max(2 * self._played, 2 * self._overhead, 1.0), self.time_left
        if left is not None:
            least = max(0.02 * self._played, sqrt(self._overhead * self._played) / 2)
            seconds = min(seconds, max(0.9 * left, least))
        return min(seconds, self._settings.max_batch_time)


def _checked(frames: Any, shots: int, shape: tuple[int, int]) -> list[Floats]:
    """One array for each shot. They are not copied, since they may be large."""
    try:
        listed = [np.asarray(frame) for frame in frames]
    except (TypeError, ValueError):
        raise InputError(f"frames must be one image for each shot, not {frames!r:.60}") from None
    if len(listed) != shots:
        raise InputError(f"expected {shots} frames, one per shot, but got {len(listed)}")
    for index, frame in enumerate(listed):
        if frame.shape != shape:
            raise InputError(f"frame {index} has shape {frame.shape}, but the map has {shape}")
        if frame.dtype.kind not in "iuf":
            raise InputError(f"frames must hold photoelectrons as numbers, not {frame.dtype}")
        if not np.isfinite(frame[0, 0]) and not np.isfinite(frame).any():
            raise InputError(f"every pixel of frame {index} is saturated or NaN")
    return listed
