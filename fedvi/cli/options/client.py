"""The options of the commands that talk to a server."""

from dataclasses import dataclass
from typing import Annotated

from fedvi.cli.options.command import Argument, Group
from fedvi.cli.options.common import Insecure, Tls
from fedvi.client import DEFAULT_SERVER, Client
from fedvi_common.options import Given, Option, Options

JobId = Annotated[str, Argument("The job's id, from `fedvi submit` or `fedvi jobs`.", "JOB")]


@dataclass(frozen=True)
class ClientOptions(Options):
    server: Annotated[str, Option("The server to call.", "HOST:PORT")] = DEFAULT_SERVER
    tls: Tls = None
    insecure: Insecure = False


def _connect(given: Given) -> Client:
    chosen = ClientOptions.parse(given)
    return Client(chosen.server, tls=chosen.tls, insecure=chosen.insecure)


Connected = Annotated[Client, Group({"Server": ClientOptions.declared().values()}, _connect)]
