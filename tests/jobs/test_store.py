import sqlite3
from contextlib import closing

import pytest

import fedvi
from fedvi_common.wire.stubs.server_pb2 import Job, ResultPart
from fedvi_server.jobs.errors import Damaged
from fedvi_server.jobs.store import Store


@pytest.fixture
def database(tmp_path):
    """The file of a store with the finished jobs "a" and "b"."""
    with closing(Store(tmp_path)) as store:
        for id in "ab":
            job = Job(id=id, state=Job.FINISHED, status="converged", message=f"message of {id}")
            store.add(job, "")
            store.update(job, ResultPart(details_json=f"details of {id}"))
    return tmp_path / "jobs.sqlite"


def test_a_second_server_cannot_use_the_folder_until_the_first_ends(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(fedvi.InputError, match="another server"):
        Store(tmp_path)
    Store(tmp_path).close()


def test_a_newer_schema_is_refused(database):
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(fedvi.InputError, match="upgrade fedvi"):
        Store(database.parent)


def test_another_programs_database_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as connection:
        connection.execute("CREATE TABLE theirs (x)")
    with pytest.raises(fedvi.InputError, match="not fedvi's"):
        Store(tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"no database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + b"\xff" * 4096 + data[8192:],
    ],
)
def test_a_damaged_database_is_named_and_not_touched(database, damage):
    database.write_bytes(damaged := damage(database.read_bytes()))
    with pytest.raises(fedvi.InputError, match=r"jobs\.sqlite is damaged"):
        Store(database.parent)
    assert database.read_bytes() == damaged


def test_one_changed_byte_spoils_only_its_own_record(database):
    database.write_bytes(database.read_bytes().replace(b" of a", b" of x"))
    with closing(Store(database.parent)) as store:
        assert [job.state for job in store.newest(9)] == [Job.FINISHED, Job.FAILED]
        assert "damaged" in store.job("a").message
        assert store.result("b").details_json == "details of b"
        with pytest.raises(Damaged, match="result of job a"):
            store.result("a")
