"""Workers that open no port, and dial the server."""

from fedvi_server.transport.dialling_in.hub import Hub
from fedvi_server.transport.dialling_in.member import DiallingSites

__all__ = ["DiallingSites", "Hub"]
