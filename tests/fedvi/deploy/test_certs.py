import re
import shlex
import shutil
import stat

import pytest

from fedvi.checks.worker import diagnose_worker
from fedvi.cli import main
from fedvi.deploy.kits import Request, make_kits
from fedvi_common.errors import InputError
from fedvi_common.wire.tls.kit import Kit
from tests.support.workers import serving

SITES = ["--server=hub=Hub.example.org", "--worker=clinic=10.0.0.7,[fd00::7]", "--client=ana"]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "certs"


@pytest.fixture
def certs(folder, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main(["certs", str(folder), *arguments])
        return end.value.code, "".join(capsys.readouterr())

    assert run(*SITES)[0] == 0
    return run


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_site_gets_its_role_its_hosts_and_a_private_key(certs, folder):
    kits = {name: Kit.load(folder / name) for name in ("hub", "clinic", "ana")}
    assert [kit.holder.role for kit in kits.values()] == ["server", "worker", "client"]
    hosts = ["clinic", "10.0.0.7", "fd00::7", "localhost", "127.0.0.1", "::1"]
    assert kits["clinic"].certificate.hosts == tuple(hosts)
    keys = {path: text for path, text in contents(folder).items() if b"PRIVATE KEY" in text}
    assert set(keys) == {folder / "ca.key", *(folder / name / "key.pem" for name in kits)}
    assert len(set(keys.values())) == 4
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys} == {0o600}


def test_running_again_changes_nothing_and_can_add_a_site(certs, folder):
    before = contents(folder)
    code, output = certs(*SITES, "--worker=late")
    assert (code, output.count("kept "), output.count("made ")) == (0, 3, 1)
    assert before.items() < contents(folder).items()
    assert Kit.load(folder / "late").roots == Kit.load(folder / "hub").roots


def test_renewing_keeps_the_role_and_hosts_unless_they_are_given(certs, folder):
    old = Kit.load(folder / "clinic")
    assert certs("--renew=clinic")[0] == 0
    new = Kit.load(folder / "clinic")
    assert (new.holder, new.certificate.hosts) == (old.holder, old.certificate.hosts)
    assert new.key_pair != old.key_pair
    assert certs("--renew=clinic", "--worker=clinic=10.0.0.8")[0] == 0
    assert "10.0.0.8" in Kit.load(folder / "clinic").certificate.hosts


def advised(message):
    """The options of the `fedvi certs` command in a message."""
    return shlex.split(re.search("`fedvi certs (.*?)`", message)[1])[1:]


def test_the_advice_for_a_wrong_name_keeps_the_names_that_worked(certs, folder):
    def findings():
        with serving(listen="127.0.0.2:0", kit=Kit.load(folder / "clinic")) as worker:
            return diagnose_worker(worker.address, Kit.load(folder / "hub"))

    before = Kit.load(folder / "clinic").certificate.hosts
    assert certs(*advised(findings()[-1].detail))[0] == 0
    assert set(Kit.load(folder / "clinic").certificate.hosts) == {*before, "127.0.0.2"}
    assert all(finding.ok for finding in findings())


def test_the_advice_for_one_more_host_keeps_the_others(certs, folder):
    before = Kit.load(folder / "clinic").certificate.hosts
    assert certs(*advised(certs("--worker=clinic=10.0.0.8")[1]))[0] == 0
    assert set(Kit.load(folder / "clinic").certificate.hosts) == {*before, "10.0.0.8"}


def test_the_advice_for_a_kit_of_another_ca_keeps_its_hosts(certs, folder, tmp_path):
    make_kits(tmp_path / "other", [Request("lab", "worker", ("10.0.0.9",))])
    shutil.copytree(tmp_path / "other/lab", folder / "lab")
    assert certs(*advised(certs("--worker=lab")[1]))[0] == 0
    renewed = Kit.load(folder / "lab")
    assert renewed.roots == Kit.load(folder / "hub").roots
    assert "10.0.0.9" in renewed.certificate.hosts


def test_a_damaged_kit_is_renewed_by_naming_its_hosts(certs, folder):
    (folder / "clinic/key.pem").unlink()
    assert "--worker clinic=HOST" in certs("--renew=clinic")[1]
    assert certs("--renew=clinic", "--worker=clinic=10.0.0.7")[0] == 0
    assert "10.0.0.7" in Kit.load(folder / "clinic").certificate.hosts


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ([], "name the sites"),
        (["--client=new", "--worker=clinic=10.0.0.8"], "--renew clinic"),
        (["--server=clinic"], "is a worker's kit"),
        (["--worker=new", "--client=NEW"], "given twice"),
        (["--worker=../outside"], "cannot name a kit"),
        (["--worker=site:7070"], "cannot name a kit"),
        (["--worker=new=site:7070"], "no port"),
        (["--worker=new=0.0.0.0"], "not a host"),
        (["--client=new=laptop"], "no hosts"),
        (["--renew=nobody"], "no kit"),
    ],
)
def test_a_mistake_is_explained_and_nothing_is_written(certs, folder, arguments, saying):
    before = contents(folder.parent)
    code, output = certs(*arguments)
    assert code == 2
    assert saying in output
    assert contents(folder.parent) == before


def test_a_lost_or_damaged_ca_is_never_replaced_silently(certs, folder):
    (folder / "ca.key").write_text("oops")
    assert "damaged" in certs("--worker=new")[1]
    (folder / "ca.key").unlink()
    assert "missing" in certs("--worker=new")[1]
    (folder / "ca.pem").unlink()
    assert "not their CA" in certs("--worker=new")[1]


def test_a_kit_that_is_not_whole_is_explained(certs, folder, kits):
    with pytest.raises(InputError, match="a kit is one site's folder"):
        Kit.load(folder)
    shutil.copy(folder / "hub/key.pem", folder / "ana")
    shutil.copy(kits["foreign"].directory / "ca.pem", folder / "hub")
    for name in ("ana", "hub"):
        with pytest.raises(InputError, match="different kits"):
            Kit.load(folder / name)
    (folder / "clinic/cert.pem").write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        Kit.load(folder / "clinic")
    with pytest.raises(InputError, match=r"expired on .* --renew stale-hub"):
        Kit.load(kits["stale-hub"].directory)
