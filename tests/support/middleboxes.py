"""What stands between a hospital and the outside: a web proxy, and a box that cuts idle lines."""

import select
import socket
import threading
from contextlib import suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer


class Middlebox(ThreadingTCPServer):
    """It leads only to `target`. With `tunnels`, a connection starts with HTTP's CONNECT."""

    daemon_threads = True
    block_on_close = False

    def __init__(self, target, tunnels=False, idle_seconds=None):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.tunnels, self.idle_seconds = target, tunnels, idle_seconds
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.requests, self.connections = [], 0

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Relay(StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        box, near = self.server, self.connection
        box.connections += 1
        if box.tunnels:
            box.requests.append(b"".join(iter(self.rfile.readline, b"\r\n")).decode())
            near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        host, _, port = box.target.rpartition(":")
        with suppress(OSError), socket.create_connection((host, port)) as far:
            while ready := select.select([near, far], [], [], box.idle_seconds)[0]:
                if not (data := ready[0].recv(1 << 16)):
                    return
                (far if ready[0] is near else near).sendall(data)
