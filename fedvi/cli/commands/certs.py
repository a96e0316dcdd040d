from pathlib import Path
from typing import Annotated

from fedvi.cli.options.command import Argument
from fedvi.deploy.kits import CA_KEY_FILE, DEFAULT_DAYS, Request, make_kits
from fedvi.report.terminal import say
from fedvi_common.errors import InputError
from fedvi_common.options import Option

_SITE = "NAME[=HOST,...]"


def certs(
    directory: Annotated[Path, Argument("The folder for the CA and the kits.", "DIR")],
    server: Annotated[
        tuple[str, ...], Option("The server, with the hosts that clients dial.", _SITE)
    ] = (),
    worker: Annotated[
        tuple[str, ...], Option("A worker, with the hosts that the server dials.", _SITE)
    ] = (),
    client: Annotated[tuple[str, ...], Option("Someone who submits jobs.")] = (),
    renew: Annotated[
        tuple[str, ...], Option("Replace this kit. The old one works until it expires.")
    ] = (),
    days: Annotated[
        int, Option("How long the new kits are valid.", least=1, most=3650)
    ] = DEFAULT_DAYS,
) -> None:
    """Make a certificate authority, and one kit per site for mutual TLS.

    Give each site its folder DIR/NAME, for --tls. Run this again to add sites; the kits that exist
    are kept. Repeat an option to name several sites.

    Examples:
        fedvi certs kits --server hub=hub.example.org --worker clinic=10.0.0.7 --client ana
        fedvi certs kits --renew clinic
    """
    sites = {"server": server, "worker": worker, "client": client}
    requests = [Request.parse(text, role) for role, texts in sites.items() for text in texts]
    if not (requests or renew):
        raise InputError(
            f"name the sites, as in: fedvi certs {directory} --server hub=hub.example.org "
            "--worker clinic=10.0.0.7 --client analyst"
        )
    for action, kit in make_kits(directory, requests, renew, days):
        until = f"valid until {kit.certificate.end:%Y-%m-%d}"
        hosts = ", ".join(kit.certificate.hosts)
        role = f"{kit.holder.role} at {hosts}" if hosts else kit.holder.role
        say(f"{action} {kit.directory}: {role}; {kit.certificate.lapse() or until}")
    say(f"Give each site its own folder. Keep {directory / CA_KEY_FILE}: it can make any kit.")
