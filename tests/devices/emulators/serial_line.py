"""A serial port with a generator at its far end, for the real PyVISA and pySerial. POSIX only."""

import os
import termios
import threading
import tty
from contextlib import contextmanager, suppress


@contextmanager
def serial_line(generator, baud_rate):
    """Gives the port's path. At any other rate than `baud_rate`, the generator hears nothing."""
    far, near = os.openpty()
    tty.setraw(near)

    def serve():
        with suppress(OSError), os.fdopen(far, "rb", buffering=0) as lines:
            for line in lines:
                if termios.tcgetattr(far)[5] == getattr(termios, f"B{baud_rate}"):
                    os.write(far, generator.answer(line))

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield os.ttyname(near)
    finally:
        os.close(near)
