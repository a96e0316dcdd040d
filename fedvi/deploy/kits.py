"""The folder that `fedvi certs` keeps: ca.key and ca.pem, and one kit per site beside them."""

import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from fedvi.deploy.authority import Authority, Key, key_pem, pem
from fedvi_common.errors import InputError
from fedvi_common.files.atomic import write_files
from fedvi_common.wire.address import as_ip, is_host
from fedvi_common.wire.tls.certificate import renewal
from fedvi_common.wire.tls.kit import CA_FILE, CERT_FILE, KEY_FILE, Kit, roots_by_role

CA_KEY_FILE = "ca.key"
DEFAULT_DAYS = 825
# Health probes dial a process from its own machine.
LOOPBACK = ("localhost", "127.0.0.1", "::1")

Action = Literal["made", "kept", "renewed"]


@dataclass(frozen=True)
class Request:
    name: str
    role: str
    hosts: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, role: str) -> Self:
        """From NAME or NAME=HOST,HOST."""
        name, _, listed = text.partition("=")
        hosts = (host.strip().strip("[]").rstrip(".").lower() for host in listed.split(","))
        return cls(name.strip(), role, tuple(filter(None, hosts)))

    def __post_init__(self) -> None:
        _check_name(self.name)
        if self.role == "client" and self.hosts:
            raise InputError(f"nobody dials a client, so write --client {self.name} with no hosts")
        for host in self.hosts:
            ip = as_ip(host)
            if not is_host(host) or (ip and ip.is_unspecified):
                raise InputError(
                    f"'{host}' is not a host that others can dial; give the DNS name or the IP "
                    f"address of {self.name}, with no port and no wildcard"
                )

    @property
    def all_hosts(self) -> list[str]:
        if self.role == "client":
            return []
        own = [self.name.lower()] if is_host(self.name.lower()) else []
        hosts = (str(as_ip(host) or host) for host in (*own, *self.hosts, *LOOPBACK))
        return list(dict.fromkeys(hosts))


def make_kits(
    directory: Path,
    requests: Sequence[Request],
    renew: Collection[str] = (),
    days: int = DEFAULT_DAYS,
) -> list[tuple[Action, Kit]]:
    """Make the kits that are missing, and replace those named in `renew`. Others are kept."""
    wanted = _by_name(requests)
    try:
        for name in renew:
            if name not in wanted:
                wanted[name] = _as_before(directory, name)
        authority = _authority(directory)
        # Every objection comes before the first kit is written.
        actions = {
            name: _action(directory / name, request, authority, name in renew)
            for name, request in wanted.items()
        }
        end = datetime.now(UTC) + timedelta(days=days)
        for name, request in wanted.items():
            if actions[name] != "kept":
                files = authority.issue(name, request.role, request.all_hosts, end)
                _install(directory / name, files)
    except OSError as error:
        raise InputError(f"cannot use {error.filename or directory}: {error.strerror}") from None
    return [(action, Kit.read(directory / name)) for name, action in actions.items()]


def _check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name) or name in (CA_FILE, CA_KEY_FILE):
        raise InputError(
            f"'{name}' cannot name a kit: use up to 64 letters, digits, dots and dashes, and put "
            "hosts after it, as in clinic=clinic.example.org"
        )


def _by_name(requests: Sequence[Request]) -> dict[str, Request]:
    names = [request.name.lower() for request in requests]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the name '{name}' is given twice; each site needs its own")
    return {request.name: request for request in requests}


def _as_before(directory: Path, name: str) -> Request:
    _check_name(name)
    if not (directory / name).is_dir():
        raise InputError(f"there is no kit {directory / name} to renew; {_name_it(name)}")
    try:
        kit = Kit.read(directory / name)
    except InputError:
        raise InputError(f"{directory / name} is not a whole kit; {_name_it(name)}") from None
    return Request(name, kit.holder.role, kit.certificate.hosts)


def _name_it(name: str) -> str:
    return f"to make it anew, add its role and all its hosts, as in --worker {name}=HOST,HOST"


def _action(folder: Path, request: Request, authority: Authority, renew: bool) -> Action:
    if not folder.exists() or not any(folder.iterdir()):
        return "made"
    if renew:
        return "renewed"
    replace = f"to replace it, add --renew {request.name}"
    try:
        kit = Kit.read(folder)
    except InputError:
        raise InputError(f"{folder} exists, but is not a whole kit; {replace}") from None
    if kit.holder.role != request.role:
        raise InputError(
            f"{folder} is a {kit.holder.role}'s kit; choose another name or, {replace}"
        )
    # A renewed kit has only the hosts that are given, so the advice repeats those that it has.
    hosts = [*kit.certificate.hosts, *request.hosts]
    command = f"fedvi certs {shlex.quote(str(folder.parent))} {renewal(kit.holder, hosts)}"
    replace = f"to replace it and keep its hosts, run `{command}`"
    if kit.roots != roots_by_role(pem(*authority.roots)):
        raise InputError(f"the kit {folder} is from another CA; {replace}")
    if missing := [host for host in request.all_hosts if host not in kit.certificate.hosts]:
        raise InputError(f"the kit {folder} does not name {', '.join(missing)}; {replace}")
    return "kept"


def _authority(directory: Path) -> Authority:
    key_file, roots_file = directory / CA_KEY_FILE, directory / CA_FILE
    if roots_file.exists():
        return _read_authority(key_file, roots_file)
    if any(directory.glob(f"*/{CERT_FILE}")):
        raise InputError(
            f"{directory} has kits, but not their CA, and kits from a new one would not work with "
            f"them; restore {CA_KEY_FILE} and {CA_FILE}, or start again in a new folder"
        )
    if key_file.exists():
        raise InputError(f"{key_file} exists without its {CA_FILE}; use a new folder")
    authority = Authority.create()
    _install(directory, {CA_KEY_FILE: key_pem(authority.key), CA_FILE: pem(*authority.roots)})
    return authority


def _read_authority(key_file: Path, roots_file: Path) -> Authority:
    if not key_file.exists():
        raise InputError(f"{key_file} is missing; give the folder in which the CA was made")
    try:
        key = load_pem_private_key(key_file.read_bytes(), password=None)
        roots = tuple(x509.load_pem_x509_certificates(roots_file.read_bytes()))
    except (ValueError, TypeError, UnsupportedAlgorithm):
        pass
    else:
        if isinstance(key, Key) and all(root.public_key() == key.public_key() for root in roots):
            return Authority(key, roots)
    raise InputError(f"{key_file} or {roots_file} is damaged; restore both, or use a new folder")


def _install(folder: Path, files: dict[str, bytes]) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    keys = folder / KEY_FILE, folder / CA_KEY_FILE
    write_files({folder / name: content for name, content in files.items()}, private=keys)
