"""A stand-in for the module `Swabian.TimeTagger`, whose own virtual tagger needs a licence.

It follows the vendor's description of each call. Tags reach the measurements late: at the
second look, or on `sync`. An input sees nothing unless its threshold lies within its pulses, and a
threshold out of range is clipped without an error.
"""

import weakref

import numpy as np

DETECTOR, GATE, SYNC = 1, 2, 3


class TimeTagger:
    """The module and its one tagger in one."""

    def __init__(self, bench, width, active_low=()):
        """`width()` is the ns for which the last cycle held each gate open."""
        self.bench, self._width = bench, width
        self._gate = -GATE if "gate" in active_low else GATE
        self._sync = -SYNC if "sync" in active_low else SYNC
        self.extra_gates = self.extra_syncs = self.overflows_per_batch = 0
        self.taken, self.levels = False, {}
        self.lowest_level = -2.5
        self.heights = {DETECTOR: 2.0, GATE: 2.6, SYNC: 2.6}  # of each input's pulses, in volts
        self.detectors = {DETECTOR: 1.0}  # each one's share of the photons
        self._combiners = weakref.WeakValueDictionary()
        self._overflows, self._running, self._in_flight = 3, [], None

    def createTimeTagger(self, serial=""):
        if self.taken:
            raise RuntimeError("No Time Tagger device available.")
        self.taken = True
        self.bench.detectors[:] = [self._detect]
        return self

    def freeTimeTagger(self, tagger):
        self.taken, self._running = False, []

    def getModel(self):
        return "Time Tagger 20"

    def getSerial(self):
        return "1740000ABC"

    def setTriggerLevel(self, channel, voltage):
        assert channel > 0, "a physical input"
        self.levels[channel] = max(voltage, self.lowest_level)

    def getTriggerLevel(self, channel):
        return round(self.levels[channel] / 0.003) * 0.003

    def Combiner(self, tagger, channels):
        combiner = self._combiners[1000] = _Combiner(channels)
        return combiner

    def _triggers(self, channel):
        return 0 < self.levels.get(abs(channel), 0.5) / self.heights.get(abs(channel), 1e-9) < 1

    def _share(self, channel):
        """Of the photons. Only a pulse's leading edge is taken to fall within the gate."""
        if channel in self._combiners:
            return sum(map(self._share, self._combiners[channel].channels))
        leading = channel * self.heights.get(abs(channel), 0) > 0
        return self.detectors.get(abs(channel), 0) * (leading and self._triggers(channel))

    def getInvertedChannel(self, channel):
        return -channel

    def getOverflowsAndClear(self):
        overflows, self._overflows = self._overflows, 0
        return overflows

    def sync(self, timeout=-1):
        self._deliver()
        for measurement in self._running:
            measurement.live = True
        return True

    def TimeDifferences(self, tagger, click, start, following, sync, binwidth, bins, histograms):
        wired = (start, following, sync) == (self._gate, self._gate, self._sync)
        share, window = self._share(click) if wired else 0, binwidth * bins / 1000
        return _Measurement(
            self, share=share, window=window, data=np.zeros((histograms, bins), np.int32)
        )

    def Countrate(self, tagger, channels):
        return _Measurement(self, channels=channels, totals=np.zeros(len(channels), np.int64))

    def _detect(self, photons, repetitions):
        listening = [measurement for measurement in self._running if measurement.live]
        self._in_flight, self._looks = (listening, photons, repetitions, self.bench.noise()), 0

    def look(self):
        if self._in_flight is not None:
            self._looks += 1
            if self._looks > 1:
                self._deliver()

    def _deliver(self):
        if self._in_flight is None:
            return
        (listening, photons, repetitions, random), self._in_flight = self._in_flight, None
        self._overflows += self.overflows_per_batch
        edges = {
            GATE: len(photons) * repetitions + self.extra_gates,
            SYNC: repetitions + self.extra_syncs,
        }
        for measurement in listening:
            if hasattr(measurement, "totals"):
                measurement.totals += [
                    edges.get(abs(c), 0) * self._triggers(c) for c in measurement.channels
                ]
            else:
                share = measurement.share * min(measurement.window / self._width(), 7)
                means = photons[: len(measurement.data)] * share * repetitions
                measurement.data[: len(means), 0] += random.poisson(means).astype(np.int32)


class _Combiner:
    def __init__(self, channels):
        self.channels = channels

    def getChannel(self):
        return 1000


class _Measurement:
    def __init__(self, tagger, **fields):
        self._tagger, self.live = tagger, False
        vars(self).update(fields)
        tagger._running.append(self)

    def stop(self):
        self._tagger._running.remove(self)

    def getCountsTotal(self):
        self._tagger.look()
        return self.totals.copy()

    def getData(self):
        return self.data.copy()
