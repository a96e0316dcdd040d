"""`fedvi certs`."""

from pathlib import Path
from typing import Annotated

import typer

from fedvi.certs import CA_KEY_FILE, DEFAULT_DAYS, Request, make_kits
from fedvi.terminal import say
from fedvi_common.errors import InputError

_SITE = "NAME[=HOST,...]"


def certs(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder for the CA and the kits.")
    ],
    server: Annotated[
        list[str] | None,
        typer.Option(metavar=_SITE, help="The server, with the hosts that clients dial."),
    ] = None,
    worker: Annotated[
        list[str] | None,
        typer.Option(metavar=_SITE, help="A worker, with the hosts that the server dials."),
    ] = None,
    client: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Someone who submits jobs.")
    ] = None,
    renew: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Replace this kit. The old one works until it expires."),
    ] = None,
    days: Annotated[
        int, typer.Option(min=1, max=3650, help="How long the new kits are valid.")
    ] = DEFAULT_DAYS,
) -> None:
    """Make a certificate authority, and one kit per site for mutual TLS.

    Give each site its folder DIR/NAME, for --tls. Run this again to add sites; the kits that exist
    are kept. Repeat an option to name several sites.
    """
    sites = {"server": server, "worker": worker, "client": client}
    requests = [Request.parse(text, role) for role, texts in sites.items() for text in texts or []]
    if not (requests or renew):
        raise InputError(
            f"name the sites, as in: fedvi certs {directory} --server hub=hub.example.org "
            "--worker clinic=10.0.0.7 --client analyst"
        )
    for action, kit in make_kits(directory, requests, renew or (), days):
        until = f"valid until {kit.certificate.end:%Y-%m-%d}"
        hosts = ", ".join(kit.certificate.hosts)
        role = f"{kit.holder.role} at {hosts}" if hosts else kit.holder.role
        say(f"{action} {kit.directory}: {role}; {kit.certificate.lapse() or until}")
    say(f"Give each site its own folder. Keep {directory / CA_KEY_FILE}: it can make any kit.")
