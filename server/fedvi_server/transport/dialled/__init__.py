"""Workers that listen, and that the server dials."""

from fedvi_server.transport.dialled.connection import Connection
from fedvi_server.transport.dialled.member import DialledWorker, dial_workers
from fedvi_server.transport.dialled.peer import RemotePeer

__all__ = ["Connection", "DialledWorker", "RemotePeer", "dial_workers"]
