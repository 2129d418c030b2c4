"""A loopback server that a test can unplug and plug in again."""

import socket
import socketserver
import threading
from contextlib import suppress


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, address, handler, instrument):
        super().__init__(address, handler)
        self.instrument, self.plugged_in, self._connections = instrument, True, set()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def verify_request(self, request, client_address):
        self._connections.add(request)
        return self.plugged_in

    def close_request(self, request):
        self._connections.discard(request)
        super().close_request(request)

    def handle_error(self, request, client_address):
        """A client that hangs up is no error; any other shows as a missing answer."""

    def unplug(self):
        self.plugged_in = False
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.unplug()
        self.shutdown()
        self.server_close()
