"""A kit: the three files with which one site proves who it is and checks who others are.

ca.pem holds one root certificate per role, and each site's certificate is issued by the root of
its role. gRPC shows a caller nothing of the certificate at the far end, so a caller checks the
role by trusting only that role's root.
"""

import functools
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import grpc
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from cryptography.x509.oid import NameOID

from fedvi_common.errors import InputError
from fedvi_common.wire.roles import ROLES, Holder

CA_FILE, CERT_FILE, KEY_FILE = "ca.pem", "cert.pem", "key.pem"


@dataclass(frozen=True)
class Kit:
    directory: Path
    roots: tuple[x509.Certificate, ...]
    certificate: x509.Certificate
    key: bytes = field(repr=False)

    @classmethod
    def load(cls, directory: str | Path) -> Self:
        """Read a kit that is whole and valid today, or say what is wrong with it."""
        kit = cls.read(directory)
        if lapse := out_of_date(kit.certificate):
            raise InputError(f"the certificate in {directory} {lapse}")
        return kit

    @classmethod
    def read(cls, directory: str | Path) -> Self:
        """As `load`, whatever the certificate's dates."""
        folder = Path(directory)
        ca, cert, key = (_contents(folder, name) for name in (CA_FILE, CERT_FILE, KEY_FILE))
        try:
            roots = tuple(x509.load_pem_x509_certificates(ca))
            certificate = x509.load_pem_x509_certificate(cert)
            public_key = load_pem_private_key(key, password=None).public_key()
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError(f"a file in the kit {folder} is damaged; copy the kit again") from None
        if public_key != certificate.public_key() or not issued_by(certificate, roots):
            raise InputError(f"the files in {folder} are from different kits; copy the kit again")
        if {holder_of(root).role for root in roots} != set(ROLES):
            raise InputError(f"{folder / CA_FILE} lacks a role; make kits with `fedvi certs`")
        return cls(folder, roots, certificate, key)

    @property
    def holder(self) -> Holder:
        return holder_of(self.certificate)

    def require_role(self, role: str) -> None:
        if self.holder.role != role:
            raise InputError(
                f"{self.directory} is a {self.holder.role}'s kit, but this needs a {role}'s; "
                f"make one with `fedvi certs DIR --{role} NAME`"
            )

    def channel_credentials(self, role: str) -> grpc.ChannelCredentials:
        """For dialling a process that must have this role."""
        trusted = [root for root in self.roots if holder_of(root).role == role]
        return grpc.ssl_channel_credentials(pem(*trusted), self.key, pem(self.certificate))

    def server_credentials(self) -> grpc.ServerCredentials:
        """Admits every role, so that a caller of the wrong one can be told so."""
        own = [(self.key, pem(self.certificate))]
        return grpc.ssl_server_credentials(own, pem(*self.roots), require_client_auth=True)

    @staticmethod
    def caller(context: grpc.ServicerContext) -> Holder:
        """The holder of the certificate that TLS has verified for this call."""
        return _holder_of_pem(next(iter(context.auth_context()["x509_pem_cert"])))


def pem(*certificates: x509.Certificate) -> bytes:
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in certificates)


def holder_of(certificate: x509.Certificate) -> Holder:
    def attribute(name: x509.Name, oid: x509.ObjectIdentifier) -> str:
        return "".join(str(found.value) for found in name.get_attributes_for_oid(oid))

    return Holder(
        attribute(certificate.subject, NameOID.COMMON_NAME),
        attribute(certificate.issuer, NameOID.ORGANIZATIONAL_UNIT_NAME),
    )


def hosts_of(certificate: x509.Certificate) -> list[str]:
    """The names and IP addresses under which its holder may be dialled."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    return [str(name.value) for name in names.value]


def issued_by(certificate: x509.Certificate, roots: tuple[x509.Certificate, ...]) -> bool:
    for root in roots:
        try:
            certificate.verify_directly_issued_by(root)
        except (ValueError, TypeError, InvalidSignature):
            continue
        return True
    return False


def out_of_date(certificate: x509.Certificate) -> str | None:
    """Why the certificate is not valid now, as the end of a sentence about it."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return (
            f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}; renew it with "
            f"`fedvi certs DIR --renew {holder_of(certificate).name}` and copy the kit again"
        )
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d}; check the clock"
    return None


@functools.lru_cache(maxsize=64)
def _holder_of_pem(certificate: bytes) -> Holder:
    return holder_of(x509.load_pem_x509_certificate(certificate))


def _contents(folder: Path, name: str) -> bytes:
    try:
        return (folder / name).read_bytes()
    except PermissionError:
        raise InputError(f"cannot read {folder / name}; run as the user who owns it") from None
    except OSError as error:
        raise InputError(
            f"cannot read {folder / name}: {error.strerror}; a kit is one site's folder, "
            "DIR/NAME, made by `fedvi certs DIR`"
        ) from None
