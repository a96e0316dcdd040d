import re
import shutil

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from fedvi.deploy.issued import Issued
from fedvi_common.wire.probe import complaint
from fedvi_common.wire.tls.kit import Kit
from fedvi_common.wire.tls.revocation import RevocationList, read_revoked
from tests.support.commands import started
from tests.support.deployment import until
from tests.support.hub import FORMULA, Hub, site_tables


@pytest.fixture
def ca(tmp_path):
    return tmp_path / "kits"


def fingerprint(outcome):
    assert outcome.code == 0, outcome.err
    return re.search("sha256:[0-9a-f]{64}", outcome.out)[0]


def signed(fedvi, ca, kit, *options):
    made = fedvi("certs", kit, "--request=north")
    answered = fedvi("certs", ca, "--sign", kit / "request.pem", *options)
    shutil.copytree(ca / "north", kit, dirs_exist_ok=True)
    return made, answered


def test_a_site_joins_with_a_key_that_the_hub_never_sees(fedvi, enter, ca, tmp_path):
    hub, kit, (files, _) = enter(Hub(tmp_path)), tmp_path / "mine", site_tables(tmp_path)
    made, answered = signed(fedvi, ca, kit)
    assert fingerprint(made) == fingerprint(answered)
    assert not any(b"PRIVATE" in path.read_bytes() for path in (ca / "north").iterdir())
    assert (kit / "key.pem").stat().st_mode & 0o077 == 0
    health = tmp_path / "health"
    options = f"--connect={hub.address}", f"--tls={kit}", f"--health-file={health}"
    worker = enter(started("worker", files["north"], *options))
    until(lambda: hub.connected() == {"north"} and complaint(str(health), "connected") is None)
    assert fedvi("fit", FORMULA, *hub.flags()).code == 0

    assert "revoked.txt" in fedvi("certs", ca, "--revoke=north").out
    assert worker.wait(30) == 3
    assert "has been revoked" in worker.stderr.read()


def test_the_signer_chooses_the_role_and_the_hosts(fedvi, ca, tmp_path):
    signed(fedvi, ca, tmp_path / "a", "--server=north=north.example.org")
    kit = Kit.load(tmp_path / "a")
    assert kit.holder.role == "server"
    assert "north.example.org" in kit.certificate.hosts


def test_a_renewal_keeps_a_sites_own_key(fedvi, ca, tmp_path):
    made, _ = signed(fedvi, ca, tmp_path / "a")
    assert fingerprint(fedvi("certs", ca, "--renew=north")) == fingerprint(made)
    assert fedvi("certs", ca, "--worker=north").out.startswith("kept")
    assert not (ca / "north/key.pem").exists()


def test_a_request_cannot_take_over_a_name(fedvi, ca, tmp_path):
    signed(fedvi, ca, tmp_path / "a")
    assert signed(fedvi, ca, tmp_path / "b")[1].refused(2, "for another key", "--renew north")
    assert fedvi("certs", tmp_path / "a", "--request=north").refused(2, "has a key already")


def test_a_request_must_be_whole_and_signed_by_its_key(fedvi, ca, tmp_path, file):
    fedvi("certs", tmp_path / "a", "--request=north")
    request = x509.load_pem_x509_csr((tmp_path / "a/request.pem").read_bytes())
    renamed = x509.load_der_x509_csr(request.public_bytes(Encoding.DER).replace(b"north", b"south"))
    for content in renamed.public_bytes(Encoding.PEM), b"", (tmp_path / "a/key.pem").read_bytes():
        assert fedvi("certs", ca, "--sign", file(content)).refused(2, "no signing request")


def test_half_a_kit_says_what_is_left_to_do(fedvi, ca, tmp_path, data):
    fedvi("certs", tmp_path / "a", "--request=north")
    fedvi("certs", ca, "--sign", tmp_path / "a")
    assert fedvi("worker", data, f"--tls={tmp_path / 'a'}").refused(2, "send its request.pem")
    assert fedvi("worker", data, f"--tls={ca / 'north'}").refused(2, "copy these files")


def test_revoking_covers_every_earlier_kit_of_a_name_and_no_later_one(fedvi, ca, tmp_path):
    signed(fedvi, ca, tmp_path / "a", "--server=hub")
    fedvi("certs", ca, "--renew=north")
    earlier = [Issued.read(tmp_path / "a"), Issued.read(ca / "north")]
    assert fedvi("certs", ca, "--revoke=nroth").refused(2, "no kit 'nroth'")
    fedvi("certs", ca, "--revoke=north")
    assert fedvi("certs", ca, "--worker=north").refused(2, "is revoked")
    assert fedvi("certs", ca, "--renew=north").refused(2, "the key of north is revoked")
    signed(fedvi, ca, tmp_path / "b", "--renew=north")
    revoked = read_revoked(ca / "hub")
    assert [kit.is_among(revoked) for kit in (*earlier, Issued.read(tmp_path / "b"))] == [
        True,
        True,
        False,
    ]


def test_a_damaged_list_leaves_the_last_one_in_force(fedvi, ca):
    fedvi("certs", ca, "--worker=north")
    fedvi("certs", ca, "--revoke=north")
    revoked = RevocationList(ca)
    (ca / "revoked.txt").write_text("# fedvi rev")
    assert "north" in revoked.now()
