"""The outputs of an emulated pulser, wired to the simulated bench."""

import time


class Outputs:
    """Plays steps on the bench, then rests at a final level. It starts with everything low."""

    def __init__(self, bench):
        self.bench = bench
        self.played = []
        self.hold(0)

    def hold(self, levels):
        self._ends, self.bench.levels = None, levels

    def play(self, steps, repetitions, final):
        self.played.append((steps, repetitions))
        self.bench.levels, self._final = None, final
        self.bench.clock.advance(1.0)  # the time that real instruments take to get going
        self._ends = time.monotonic() + self.bench.play(steps, repetitions)

    @property
    def playing(self):
        if self._ends is not None and time.monotonic() >= self._ends:
            self.hold(self._final)
        return self._ends is not None
