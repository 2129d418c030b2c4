"""A Pulse Streamer on loopback, for the vendor's real client: JSON-RPC and binary upload."""

import json
import socketserver
import struct
import threading
from http.server import BaseHTTPRequestHandler

from relax_bluesky.devices import Steps

from .outputs import Outputs
from .servers import Server


class _Calls(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        device = self.server.instrument
        if request["method"] in device.ignores:
            device.closed.wait()
            return
        result = getattr(device, request["method"])(*request.get("params", []))
        body = json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


class _Uploads(socketserver.StreamRequestHandler):
    def handle(self):
        while header := self.rfile.read(32):
            magic, number, command, _, length, _ = struct.unpack("<4I2Q", header)
            assert (magic, command) == (0x53504953, 0)
            body = self.rfile.read(length)
            runs, count, *analog, final = struct.unpack_from("<qQ2hB", body)
            rows = list(struct.iter_unpack("<IBhh", body[32 : 32 + 9 * count]))
            self.server.instrument.receive(rows, runs, final, analog)
            self.wfile.write(struct.pack("<4I2Q", magic, number, 0, 0, 0, 0))


def _volts(codes):
    return tuple(round(code / 32767, 3) for code in codes)


class PulseStreamer:
    def __init__(self, bench):
        self.outputs = Outputs(bench)
        self.ignores, self.closed = set(), threading.Event()
        self._immediate, self._sequence, self._started = True, None, False
        for host in range(1, 50):  # the ports are fixed, and another test run may have them
            self.address = f"127.0.0.{host}"
            try:
                self.calls = Server((self.address, 8050), _Calls, self)
                break
            except OSError:
                continue
        self.uploads = Server((self.address, 21328), _Uploads, self)

    def close(self):
        self.closed.set()
        self.uploads.close()
        self.calls.close()

    def receive(self, rows, runs, final, final_analog):
        durations, levels, *_ = map(list, zip(*rows, strict=True))
        self._analog = ({_volts(row[2:]) for row in rows}, _volts(final_analog))
        durations[-1] += -sum(durations) % 8
        assert runs > 0
        self._sequence, self._started = (Steps(durations, levels), runs, final), False
        if self._immediate:
            self.startNow()

    def getSerial(self):
        return "00:26:32:f0:00:01"

    def getFirmwareVersion(self):
        return "2.1.0"

    def setTrigger(self, start, rearm):
        self._immediate = start == 0
        return 0

    def constant(self, state):
        self._sequence, self._started = None, False
        self.outputs.hold(state[1])
        self.volts_idle = _volts(state[2:])
        return 0

    def startNow(self):
        if self._sequence is not None:
            self.outputs.play(*self._sequence)
            self.volts_played, self.volts_idle = self._analog
            self._started = True
        return 0

    def hasFinished(self):
        return int(self._started and not self.outputs.playing)
