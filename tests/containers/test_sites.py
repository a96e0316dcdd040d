"""Three hospitals, each on a network of its own, and a hub with no data."""

import json
import os
from contextlib import ExitStack

import pytest

from tests.support.hub import FORMULA, SITES, site_tables
from tests.support.regressions import pooled
from tests.support.stack import MARKS, running, unique_name

pytestmark = MARKS

POLICY = """
columns = ["y", "x", "year", "sex", "stage"]
outcomes = ["y"]
analysts = ["ana"]
min_count = 3
secure_sum = true
"""
LISTENING = "0A"  # the state of a socket in /proc/net/tcp
DOCKERS_RESOLVER = "0B00007F"  # 127.0.0.11


def listening_sockets(container):
    table = container.exec_run(["cat", "/proc/net/tcp", "/proc/net/tcp6"]).output.decode()
    rows = [line.split() for line in table.splitlines()]
    return [row[1] for row in rows if row[3:4] == [LISTENING] and DOCKERS_RESOLVER not in row[1]]


def test_sites_that_accept_no_connection_give_the_pooled_fit_in_secret(
    engine, image, enter, tmp_path
):
    files, table = site_tables(tmp_path)

    def machine(name):
        """It sees only its own folder."""
        (home := tmp_path / name).mkdir(exist_ok=True)
        return {"user": os.getuid(), "volumes": [f"{home}:/here"], "working_dir": "/here"}

    def command(name, *arguments, network="none"):
        return engine.containers.run(
            image, arguments, remove=True, network=network, **machine(name)
        )

    def send(source, target):
        for file in tmp_path.glob(source):
            (tmp_path / target / file.name).write_bytes(file.read_bytes())

    networks = {}
    for name in (*SITES, "ana"):
        networks[name] = engine.networks.create(unique_name(), internal=True)
        enter(ExitStack()).callback(networks[name].remove)
    command("hub", "certs", "kits", "--server=hub", "--client=ana")
    serve = ["server", "--listen=0.0.0.0:7000", "--state=state", "--tls=kits/hub"]
    hub = enter(running(engine, image, serve, **machine("hub")))
    for network in networks.values():
        network.connect(hub, aliases=["hub"])

    workers = []
    for name in SITES:  # three commands for each
        command(name, "certs", "kit", f"--request={name}")
        send(f"{name}/kit/request.pem", "hub")
        command("hub", "certs", "kits", "--sign=request.pem")
        send(f"hub/kits/{name}/*", f"{name}/kit")
        files[name].rename(tmp_path / name / "data.csv")
        (tmp_path / name / "policy.toml").write_text(POLICY)
        work = [
            "worker",
            "data.csv",
            "--connect=hub:7000",
            "--tls=kit",
            "--policy=policy.toml",
            "--audit=audit.log",
        ]
        workers.append(
            enter(running(engine, image, work, network=networks[name].name, **machine(name)))
        )

    (tmp_path / "ana").mkdir()
    send("hub/kits/ana/*", "ana")
    fit = [
        "fit",
        FORMULA,
        "--server=hub:7000",
        "--tls=.",
        f"--sites={','.join(SITES)}",
        "--secure-sum",
        "--json",
    ]
    result = json.loads(command("ana", *fit, network=networks["ana"].name))
    expected = pooled("binomial", table, FORMULA.partition("~")[2])
    for row in result["fit"]["coefficients"]:
        error = expected.errors[row["term"]]
        assert (row["estimate"], row["se"]) == pytest.approx(
            (expected.estimates[row["term"]], error), abs=1e-6 * error
        )
    assert (result["fit"]["secure_sum"], result["ledger"]["agrees"]) == (True, True)

    assert listening_sockets(hub)
    assert not any(map(listening_sockets, workers))
    assert {key.parent.name for key in (tmp_path / "hub").rglob("key.pem")} == {"hub", "ana"}
    [job] = json.loads(command("north", "audit", "audit.log", "--json"))
    assert (job["analyst"], job["model"], job["secure_sum"]) == ("ana", FORMULA, True)

    command("hub", "certs", "kits", "--revoke=west")
    assert workers[-1].wait(timeout=60)["StatusCode"] == 3
