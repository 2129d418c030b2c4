"""Microwave sources: text commands on a loopback socket, and a SynthHD's serial port."""

import re
import socketserver

from .servers import Server

_SCPI = {
    "frequency": r":?(SOUR:)?FREQ",
    "power": r":?(SOUR:)?POW",
    "output": r":?OUTP(:STAT)?",
    "error": r":?SYST:ERR",
    "mode": r":?(SOUR:)?(FREQ|POW):MODE",
}
_SRS = {"frequency": "FREQ", "power": "AMPR", "output": "ENBR", "error": "LERR"}
_MODELS = {
    "srs": ("Stanford Research Systems,SG384,s/n001234,ver1.21", _SRS, 4.05e9),
    "rohde-schwarz": ("Rohde&Schwarz,SMB100A,1406.6000k03/100001,3.1", _SCPI, 6e9),
    "keysight": ("Agilent Technologies, N5171B, MY00000001, B.01.70", _SCPI, 6e9),
}


class _Lines(socketserver.StreamRequestHandler):
    def handle(self):
        generator = self.server.instrument
        for line in self.rfile:
            if generator.silent:
                continue
            answers = [generator.obey(command) for command in line.decode().strip().split(";")]
            if answer := ";".join(answer for answer in answers if answer is not None):
                self.wfile.write(f"{answer}\r\n".encode())


class Generator:
    """Found as another program left it: on, at a high power, with an error in its queue."""

    def __init__(self, bench, key, dialect):
        self.bench, self._key = bench, key
        self._identity, self._headers, self._top = _MODELS[dialect]
        self.state = {"frequency": 1e9, "power": 15.0, "output": 1}
        self.silent, self.lowest_power, self.powers_emitted = False, -110.0, []
        self._errors = [113]
        bench.tones[key] = (1e9, 15.0)
        self.server = Server(("127.0.0.1", 0), _Lines, self)
        self.address = f"TCPIP::127.0.0.1::{self.server.server_address[1]}::SOCKET"

    def close(self):
        self.server.close()

    def obey(self, command):
        header, _, value = command.partition(" ")
        if header == "*CLS":
            return self._errors.clear()
        if header in ("*IDN?", "*OPC?"):
            return self._identity if header == "*IDN?" else "1"
        names = [n for n, form in self._headers.items() if re.fullmatch(rf"{form}\??", header)]
        if not names:
            return self._errors.append(113)
        if names == ["error"]:
            code = self._errors.pop(0) if self._errors else 0
            return str(code) if self._headers is _SRS else f'{-code:+d},"some words"'
        if header.endswith("?"):
            return f"{self.state[names[0]]:+.13E}" if names != ["output"] else self._output()
        if names != ["mode"]:
            self._set(names[0], float(value.removesuffix(" dBm")))
        return None

    def _output(self):
        return str(int(self.state["output"]))

    def _set(self, name, value):
        if name == "frequency" and value > self._top:
            self._errors.append(222)
            return
        self.state[name] = max(value, self.lowest_power) if name == "power" else value
        self.bench.tones.pop(self._key, None)
        if self.state["output"]:
            self.bench.tones[self._key] = (self.state["frequency"], self.state["power"])
            self.powers_emitted.append(self.state["power"])


class SynthHD:
    """Takes the place of `serial.Serial` under the real `windfreak` package."""

    def __init__(self, bench, keys):
        self.bench, self._keys = bench, keys
        self.locks = self.levels = True
        self.taken = self.silent = False
        self._channels = [{"f": 1000.0, "W": 15.0, "h": 0, "E": 0, "r": 0} for _ in keys]
        self._selected, self._answer = 0, b""

    def __call__(self, port, timeout):
        if self.taken:
            raise OSError(f"could not open port {port!r}: Access is denied.")
        self.taken = True
        return self

    def close(self):
        self.taken = False

    def write(self, data):
        command, value = data.decode()[0], data.decode()[1:]
        channel = self._channels[self._selected]
        answers = {"v1": "Hardware Version 2.06", "v2": "HD", "-": 1234}
        answers |= {"p": int(self.locks and channel["E"]), "V": int(self.levels)}
        if data.decode() in answers:
            self._answer = f"{answers[data.decode()]}\n".encode()
        elif value == "?":
            self._answer = f"{channel[command]:g}\n".encode()
        elif command == "C":
            self._selected = int(value)
        elif command in channel:
            channel[command] = float(value)
            key = self._keys[self._selected]
            self.bench.tones.pop(key, None)
            if channel["h"] and channel["E"] and channel["r"]:
                self.bench.tones[key] = (channel["f"] * 1e6, channel["W"])

    def readline(self):
        answer, self._answer = self._answer, b""
        return b"" if self.silent else answer
