"""A simulated camera: its sensor, and the frames that it takes of the specimen."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from ...core.errors import InputError
from ...core.system import require_ram
from ..detectors._camera import Camera, Frame, FrameSums
from ._bench import Bench, Played
from ._nv import GATE, LIGHT, Stretches
from ._propagation import Array
from ._settings import CameraTruth
from ._specimen import Scattered, Specimen
from ._spins import Spins
from ._twins import Twin

_LARGEST_COUNT = 2**16 - 1
_PIXEL_SPREAD = 0.02  # of the sensitivity, from pixel to pixel
_OFFSET_SPREAD = 1.5  # counts
_HOT_RATE = 1e4  # electrons a second, typically
_SPECK = 10.0  # times as bright as the layer
_BAND = 4096  # pixels times kinds of NV that are followed together: each needs some kilobytes
_BYTES_PER_PIXEL = 3000  # for the spins, the drawing of a batch, and a map of it
_BYTES_PER_KIND = 800  # more in each pixel of a layer, for each further kind of NV


class SimulatedCamera(Twin, Camera):
    transfer_time = 0.0

    def stand_on(self, bench: Bench, key: str) -> None:
        super().stand_on(bench, key)
        truth, binning = self._truth, self.options.binning
        height, width = (length // binning for length in truth.shape)
        top, left, rows, columns = self.options.region or (0, 0, height, width)
        if not 0 < rows <= height - top or not 0 < columns <= width - left:
            raise InputError(
                f"counter.region: with a binning of {binning}, the sensor has {height} rows and "
                f"{width} columns"
            )
        if truth.shutter != "global" and truth.rolling_time > self.options.readout_time:
            raise InputError("simulator.camera.rolling_time must not exceed counter.readout_time")
        advice = "choose a smaller simulator.camera.shape"
        more = 0 if truth.particles else _BYTES_PER_KIND * (len(bench.kinds.share) - 1)
        require_ram((rows, columns), _BYTES_PER_PIXEL + more, "a simulated camera", advice)
        down, across = (
            binning * (first + np.arange(n) + 0.5) for first, n in ((top, rows), (left, columns))
        )
        if truth.particles:
            specimen: Specimen = Scattered(truth, down, across, truth.particles, binning)
        else:
            specimen = Specimen(truth, down, across)
        bench.specimen = self._specimen = specimen
        self._batches = 0
        rolling_time = 0.0 if truth.shutter == "global" else truth.rolling_time
        self._closes_late = np.rint(1e9 * rolling_time * np.arange(rows) / rows).astype(int)
        self._opens_late = self._closes_late * (truth.shutter == "rolling")

        window = np.s_[top : top + rows, left : left + columns]
        random = np.random.default_rng([bench.settings.seed, 3])
        sensitivity, offset, heat = (a[window] for a in random.normal(size=(3, height, width)))
        is_hot, is_speck = (a[window] for a in random.random(size=(2, height, width)))
        self._sensitivity = binning**2 * (1 + _PIXEL_SPREAD * sensitivity)
        self._offset = truth.offset + _OFFSET_SPREAD * offset
        self._dark_rate = binning**2 * (truth.dark_rate + truth.room_light * specimen.light)
        self._dark_rate += (is_hot < truth.hot_pixels) * _HOT_RATE * np.exp(heat / 2)
        self._specks = (is_speck < truth.saturated_pixels) * _SPECK

    @property
    def _truth(self) -> CameraTruth:
        return self.bench.settings.camera or CameraTruth()

    @cached_property
    def _bands(self) -> list[tuple[slice, Spins]]:
        """Bands of rows, and the spins that light them. The rows of one are exposed together."""
        truth, (rows, columns) = self._truth, self.frame_shape
        step = rows if truth.particles else max(_BAND // columns // len(self.bench.kinds.share), 1)
        step = step if truth.shutter == "global" else 1
        bands = [slice(top, top + step) for top in range(0, rows, step)]
        places = self._specimen.places
        return [(band, Spins(places(band), self.bench, truth.pumping_time)) for band in bands]

    @property
    def frame_shape(self) -> tuple[int, int]:
        rows, columns = self._specimen.t1.shape
        return rows, columns

    @property
    def largest_count(self) -> int:
        return _LARGEST_COUNT

    def open(self) -> str:
        return "simulated camera"

    def off(self) -> None:
        self.bench.cameras.clear()

    def begin(self, frames: int, longest: int) -> None:
        self._waiting = list[Played]()
        self.bench.cameras[:] = [self._waiting.append]

    def new_frames(self) -> Iterator[Frame]:
        while self._waiting:
            played, sink, lost = self._waiting.pop(0), self._rig_sink, None
            if isinstance(sink, FrameSums):
                self._batches += 1
                lost = 1 if self._batches in self._truth.lose_frame_in else None
                if lost is None and not self._truth.frame_by_frame:
                    self._draw_sums(played, sink)
                    continue
            yield from (frame for frame in self._draw_frames(played) if frame.number != lost)

    def _rig_known_overrun(self) -> Array:
        if self._truth.shutter == "global":  # it follows the gate exactly: spend no lab time on it
            return np.array([-self.options.extra_exposure])
        return super()._rig_known_overrun()

    def _mean_electrons(self, played: Played) -> tuple[Array, Array]:
        """From the laser and without it, each as [gate, row, column]."""
        truth, specimen, cycle = self._truth, self._specimen, played.cycle
        widths = _in_each_gate(cycle, GATE)
        image = np.empty((len(widths), *self.frame_shape))
        for rows, spins in self._bands:
            seen = _with_late_gate(cycle, self._opens_late[rows][0], self._closes_late[rows][0])
            lit = _in_each_gate(seen, GATE | LIGHT) / 1e9
            glow = lit[:, None] - spins.lost_seconds(seen, played.tones, played.conditions)
            image[:, rows] = specimen.image(rows, glow, lit)
        image *= specimen.density + self._specks
        image *= specimen.light
        if any(truth.image_drift):
            from scipy.ndimage import shift

            pixels = np.array(truth.image_drift) * played.time / 60 / self.options.binning
            image = shift(image, (0, *pixels), order=1, mode="nearest")
        dimming = played.conditions["f0"] / (self.bench.settings.f0 or 1)
        exposures = widths[:, None] + self._closes_late - self._opens_late
        dark = exposures[:, :, None] / 1e9 * self._dark_rate
        return np.maximum(image, 0) * truth.brightness * dimming * self._sensitivity, dark

    def _draw_frames(self, played: Played) -> Iterator[Frame]:
        truth, random = self._truth, self.bench.noise()
        light, dark = self._mean_electrons(played)
        for number in range(len(light) * played.repetitions):
            gate, flicker = number % len(light), max(random.normal(1, truth.flicker), 0)
            electrons = random.poisson(flicker * light[gate] + dark[gate])
            read = random.normal(electrons, truth.read_noise)
            counts = np.clip(np.rint(read / truth.gain + self._offset), 0, _LARGEST_COUNT)
            yield Frame(counts.astype(np.uint16), number)

    def _draw_sums(self, played: Played, sink: FrameSums) -> None:
        """What `_draw_frames` would add up to, in the time of one cycle."""
        truth, random, repetitions = self._truth, self.bench.noise(), played.repetitions
        light, dark = self._mean_electrons(played)
        read_variance = truth.read_noise**2 + truth.gain**2 / 12
        flicker = np.maximum(random.normal(1, truth.flicker, (repetitions, len(light))), 0)
        electrons = random.poisson(flicker.sum(axis=0)[:, None, None] * light + repetitions * dark)
        read = random.normal(electrons, np.sqrt(repetitions * read_variance))
        sums = np.minimum(
            read / truth.gain + repetitions * self._offset, repetitions * _LARGEST_COUNT
        )

        variance = light + dark + read_variance
        room = (sink.response.saturation - self._offset) * truth.gain - light - dark
        below = log_ndtr(room / np.sqrt(variance + (truth.flicker * light) ** 2))
        saturated = random.random(light.shape) > np.exp(repetitions * below)

        flickering = (light * ~saturated).sum(axis=(1, 2))
        totals = random.normal(flicker * flickering, np.sqrt(variance.sum(axis=(1, 2))))
        totals = (totals - totals.mean(axis=0)) / truth.gain + sums.sum(axis=(1, 2)) / repetitions
        sink.add_summed(sums, saturated, totals.ravel())
        self._rig_frames += totals.size


def _in_each_gate(cycle: Stretches, bits: int) -> Array:
    """For how many ns all these `bits` are on."""
    gate, so_far = cycle.on & GATE > 0, np.cumsum(cycle.nanoseconds * (cycle.on & bits == bits))
    return np.diff(so_far[gate & ~np.roll(gate, -1)], prepend=0)


def _with_late_gate(cycle: Stretches, opens_late: int, closes_late: int) -> Stretches:
    """The `cycle` for a row whose exposure begins and ends so many ns after the gate does."""
    if not closes_late:
        return cycle
    ends, gate = np.cumsum(cycle.nanoseconds), cycle.on & GATE > 0
    opens = (ends - cycle.nanoseconds)[gate & ~np.roll(gate, 1)] + opens_late
    closes = ends[gate & ~np.roll(gate, -1)] + closes_late
    edges = np.sort(np.concatenate([opens, closes]))
    # It now starts with the first exposure, so that the last one ends within it.
    start, period = opens[0], ends[-1]
    begins = start + np.unique((np.concatenate([ends, edges]) - start) % period)
    on = cycle.on[ends.searchsorted(begins % period, "right")] & ~GATE
    is_exposed = edges.searchsorted(begins, "right") % 2
    return Stretches(np.diff(begins, append=start + period), on | GATE * is_exposed)
