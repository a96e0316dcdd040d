"""Workers in other processes, as peers and nodes of a federation."""

from fedvi_common.wire.counting import MessageLog
from fedvi_server.remote.connection import Connection, NodeHealth
from fedvi_server.remote.peer import RemotePeer

__all__ = ["Connection", "MessageLog", "NodeHealth", "RemotePeer"]
