"""A PulseBlaster in place of SpinCore's C library, under the real `spinapi` wrapper.

It runs the instructions that it is given, refuses what a board would, and has the unkind
firmware that pulls every output low when it stops. Its `status` may also be "never waiting" or
"inverted".
"""

import ctypes

from relax_bluesky.devices import Steps

from .outputs import Outputs

CONTINUE, STOP, LOOP, END_LOOP, BRANCH, LONG_DELAY, WAIT = 0, 1, 2, 3, 6, 7, 8


class PulseBlaster:
    def __init__(self, bench, clock, esr_pro, memory=4096, shortest=5):
        self.outputs = Outputs(bench)
        self.program, self.boards, self.status = [], 1, "as documented"
        self._cycle, self._esr_pro = 1e9 / clock, esr_pro
        self._memory, self._shortest = memory, shortest
        self._error, self._rests_in, self._open, self._reset = b"", None, False, True

    def library(self):
        """What ctypes would load: functions that take C values and have a `restype`."""

        def export(method):
            def function(*args):
                assert all(isinstance(arg, ctypes._SimpleCData) for arg in args)
                try:
                    return method(*(arg.value for arg in args)) or 0
                except AssertionError as error:
                    self._error = str(error).encode()
                    return -1

            return staticmethod(function)

        names = [name for name in dir(self) if name.startswith("pb_")]
        return type("Library", (), {name: export(getattr(self, name)) for name in names})

    def pb_get_error(self):
        return self._error

    def pb_count_boards(self):
        return self.boards

    def pb_select_board(self, board):
        assert board < self.boards, "no such board"

    def pb_init(self):
        self._open = True

    def pb_close(self):
        self._open = False

    def pb_get_firmware_id(self):
        return 0x1B02

    def pb_core_clock(self, megahertz):
        self._told = megahertz

    def pb_start_programming(self, target):
        assert self._open and target == 0, "not initialised"
        self.program = []

    def pb_inst_pbonly(self, flags, opcode, data, nanoseconds):
        cycles = round(nanoseconds * self._told / 1000)
        assert self._shortest <= cycles < 2**32, f"a delay of {cycles} cycles"
        assert opcode != LOOP or 1 <= data < 2**20, f"a loop of {data}"
        assert opcode != LONG_DELAY or 2 <= data < 2**20, f"a long delay times {data}"
        assert opcode != WAIT or self.program, "WAIT cannot come first"
        assert len(self.program) < self._memory, "out of memory"
        if self._esr_pro:
            flags = flags & (2**21 - 1) if flags >> 21 == 0b111 else 0
        self.program.append((flags, opcode, data, cycles))
        return len(self.program) - 1

    def pb_stop_programming(self):
        pass

    def pb_stop(self):
        self._rests_in = STOP
        self.outputs.hold(0)

    def pb_reset(self):
        self.pb_stop()
        self._reset = True

    def pb_start(self):
        assert self._reset, "it would start from wherever it stopped"
        self._reset, steps, loop, repetitions = False, None, None, 0
        for address, (flags, opcode, data, cycles) in enumerate(self.program):
            if opcode in (STOP, WAIT):
                break
            assert opcode != BRANCH, "it would never come to rest"
            if opcode == LOOP:
                steps, loop, repetitions = Steps([], []), address, data
            if loop is not None:
                duration = cycles * self._cycle * (data if opcode == LONG_DELAY else 1)
                assert abs(duration - round(duration)) < 1e-3, "the bench counts whole ns"
                steps.durations.append(round(duration))
                steps.levels.append(flags)
            if opcode == END_LOOP:
                assert data == loop, "END_LOOP does not point at its LOOP"
                loop = None
        else:
            raise AssertionError("it ran off the end of the program")
        self._rests_in, final = opcode, flags if opcode == WAIT else 0
        if steps is None:
            self.outputs.hold(final)
        else:
            self.outputs.play(steps, repetitions, final)

    def pb_read_status(self):
        bits = 0b0100 if self.outputs.playing else 0b1000 if self._rests_in == WAIT else 0b0001
        if self.status == "never waiting" and bits == 0b1000:
            bits = 0b0100
        reserved = 0x7FFFFFE0
        return reserved | (bits ^ 0b1111 if self.status == "inverted" else bits)
