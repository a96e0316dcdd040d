import json

import pandas as pd
import pytest

import fedvi
from fedvi import NodeError
from fedvi_common.problems.spec import Problem
from fedvi_worker.audit import AuditLog
from tests.support.hub import FORMULA, Hub, site_tables
from tests.support.workers import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def files(tmp_path):
    return site_tables(tmp_path)[0]


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs/audit.log"


@pytest.fixture
def hub(enter, tmp_path, files, log):
    hub = enter(Hub(tmp_path))
    hub.join({"north": files["north"]}, audit=log, outcomes=("y",))
    hub.join({name: files[name] for name in ("south", "west")})
    return hub


@pytest.mark.parametrize("secure", [False, True])
def test_the_log_has_each_job_and_each_refusal(secure, hub, log, fedvi):
    result = hub.ana.fit(FORMULA, secure_sum=secure).result
    with pytest.raises(NodeError):
        hub.client("ben").fit("dose ~ x")
    job, refusal = fedvi("audit", log, "--json").json
    assert (job["event"], job["analyst"], job["server"]) == ("job", "ana", "hub")
    assert (job["job"], job["model"], job["secure_sum"]) == (result.fit["job"], FORMULA, secure)
    assert set(job["columns"]) == {"y", "x", "year", "sex", "stage"}
    assert job["rounds"] == result.ledger.total.rounds
    in_rounds = sum(traffic.scalars_up for traffic in result.ledger.workers["north"].values())
    assert in_rounds < job["numbers"] < in_rounds + 150  # and the summaries
    assert [refusal[key] for key in ("event", "analyst", "rule", "model")] == [
        "refusal",
        "ben",
        "outcomes",
        "dose ~ x",
    ]
    assert all(word in fedvi("audit", log).out for word in ("ana", FORMULA, "(outcomes)"))


def test_the_log_holds_no_cell(hub, log, files):
    table = pd.read_csv(files["north"]).astype({"dose": object})
    table.loc[3, "dose"] = "Mrs Okafor"
    table.to_csv(files["north"], index=False)
    hub.leave("north")
    hub.join({"north": files["north"]}, audit=log)
    hub.ana.fit(FORMULA, sites="north")
    for formula in "y ~ log(x)", "y ~ sqrt(dose)":
        with pytest.raises(fedvi.InputError):
            hub.ana.fit(formula, sites="north")
    assert not any(
        cell in log.read_text() for cell in ("Okafor", "female", f"{table.x[0]:.4f}"[:-1])
    )
    assert log.stat().st_mode & 0o077 == 0


def test_a_worker_that_cannot_write_its_log_does_not_answer(hub, log):
    log.unlink()
    log.parent.rmdir()
    with pytest.raises(NodeError, match="north: it cannot write its audit log"):
        hub.ana.fit(FORMULA)
    assert not any(counts.get("bytes_up") for counts in hub.sites["north"].meter.counts().values())
    log.parent.mkdir()
    assert hub.ana.fit(FORMULA).result.status == "converged"


def test_a_worker_does_not_start_without_its_log(fedvi, files, tmp_path):
    outcome = fedvi(
        "worker", files["north"], "--listen=127.0.0.1:0", "--audit", tmp_path / "no/log"
    )
    assert outcome.refused(2, "cannot write the audit log")


def test_a_caller_that_is_turned_away_is_recorded(enter, files, kits, log):
    worker = enter(serving(Problem(), str(files["north"]), kit=kits["clinic"], audit=AuditLog(log)))
    with pytest.raises(NodeError):
        fedvi.fit(FORMULA, fedvi.connect(worker.address, tls=kits["analyst"].directory))
    entry = json.loads(log.read_text().splitlines()[-1])
    assert (entry["event"], entry["analyst"]) == ("refusal", "analyst")


def test_a_line_cut_short_costs_only_itself(hub, log, fedvi, file):
    with log.open("a") as text:
        text.write('{"format": 1, "ti')
    hub.ana.fit(FORMULA)
    shown = fedvi("audit", log, "--json")
    assert (len(shown.json), "cannot be read: 2" in shown.err) == (1, True)
    assert fedvi("audit", file("age,sex\n")).refused(2, "not an audit log")
