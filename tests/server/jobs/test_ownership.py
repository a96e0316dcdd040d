import sqlite3
from contextlib import closing

import pytest

from fedvi import InputError, NodeError
from tests.support.hub import Hub
from tests.support.jobs import ENDLESS, advance, ended


@pytest.fixture
def hub(enter, tmp_path, shards):
    return enter(Hub(tmp_path, shards[0]))


def test_the_server_remembers_who_submitted_and_who_cancelled(hub, fedvi):
    id = hub.ana.submit(**ENDLESS).id
    advance(hub.ana, id)
    hub.client("ben").cancel(id)
    ended(hub.ana, id)
    hub.stop()
    hub.start()
    [job] = fedvi("jobs", *hub.flags(), "--json").json
    assert (job["submitted_by"], job["cancelled_by"]) == ("ana", "ben")
    assert f"{id} was cancelled by ben" in fedvi("jobs", *hub.flags()).out


def test_each_client_has_its_own_request_ids(hub):
    ben = hub.client("ben")
    first, second = hub.ana.submit(request_id="1"), ben.submit(request_id="1", tol=1e-3)
    assert first.id != second.id
    assert hub.ana.submit(request_id="1").id == first.id
    assert ben.submit(request_id="1", tol=1e-3).id == second.id
    with pytest.raises(InputError, match="has other options"):
        hub.ana.submit(request_id="1", sites="server")


def test_only_its_own_client_deletes_a_job_and_then_nothing_is_left(hub, fedvi, tmp_path):
    id = hub.ana.submit(request_id="a telling name", **ENDLESS).id
    advance(hub.ana, id)
    with pytest.raises(InputError, match="cancel it first"):
        hub.ana.delete(id)
    hub.ana.cancel(id)
    ended(hub.ana, id)
    with pytest.raises(NodeError, match="is ana's, and nobody else may delete it"):
        hub.client("ben").delete(id)
    assert fedvi("delete", id, *hub.flags()).code == 0
    assert fedvi("delete", id, *hub.flags()).refused(2, "there is no job")
    assert all(
        b"a telling name" not in path.read_bytes() for path in (tmp_path / "state").iterdir()
    )
    with closing(sqlite3.connect(tmp_path / "state/jobs.sqlite")) as database:
        for table in ("jobs", "checkpoints", "results", "pieces"):
            assert not database.execute(f"SELECT * FROM {table}").fetchall()
