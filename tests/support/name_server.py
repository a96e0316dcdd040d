"""A DNS server on loopback that knows one name, for a worker that moves."""

import socket
import socketserver
import struct
import threading
from contextlib import contextmanager

from fedvi_common.wire.address import Address

NAME = "clinic.test"


class Answer(socketserver.BaseRequestHandler):
    def handle(self):
        query, channel = self.request
        question = query[12 : query.index(0, 12) + 5]
        ip, record = self.server.ip, b""
        if ip and question[-4:-2] == b"\0\1":  # it asks for an IPv4 address
            record = struct.pack(">HHHIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(ip)
        flags = 0x8180 if ip else 0x8183  # found, or no such name
        header = query[:2] + struct.pack(">HHHHH", flags, 1, bool(record), 0, 0)
        channel.sendto(header + question + record, self.client_address)


@contextmanager
def name_server(monkeypatch, ip):
    """Answers both gRPC's resolver and Python's. Set `.ip` to move the name, or None to drop it."""
    real = socket.getaddrinfo
    with socketserver.UDPServer(("127.0.0.1", 0), Answer) as server:
        server.ip = ip

        def getaddrinfo(host, *arguments, **options):
            if host == NAME and not server.ip:
                raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
            return real(server.ip if host == NAME else host, *arguments, **options)

        target = f"dns://127.0.0.1:{server.server_address[1]}/"
        monkeypatch.setattr(Address, "target", property(lambda address: f"{target}{address}"))
        monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()
