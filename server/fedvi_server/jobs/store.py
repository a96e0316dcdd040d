"""Jobs, checkpoints and results in SQLite. Each write is one transaction, synced to disk."""

import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fedvi_common.errors import InputError
from fedvi_common.wire.stubs.server_pb2 import Job, ResultPart
from fedvi_server.folder_lock import locked
from fedvi_server.jobs.errors import Damaged, Full, NoSuchJob

SCHEMA_VERSION = 1

# A job is a serialised `Job`, and a result is one `ResultPart` that holds all of it.
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    request_id TEXT UNIQUE,
    request_digest TEXT NOT NULL,
    state INTEGER NOT NULL,
    job BLOB NOT NULL
);
CREATE TABLE checkpoints (
    id TEXT PRIMARY KEY,
    problem_digest TEXT NOT NULL,
    checkpoint BLOB NOT NULL
);
CREATE TABLE results (id TEXT PRIMARY KEY, result BLOB NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""


class Store:
    """Safe to share between threads. Only one process at a time can open a folder."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "jobs.sqlite"
        self._lock = threading.Lock()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {folder} as --state: {error.strerror}") from None
        with ExitStack() as opened:
            taken = f"another server uses {folder}; give each its own --state"
            opened.enter_context(locked(folder, taken))
            try:
                with self._explained():
                    self._database = sqlite3.connect(self.path, check_same_thread=False)
                opened.callback(self._database.close)
                self._prepare()
            except (Damaged, Full) as error:
                raise InputError(str(error)) from None
            self._opened = opened.pop_all()

    def close(self) -> None:
        with self._lock:
            self._opened.close()

    def add(self, job: Job, request_digest: str) -> None:
        row = job.id, job.request_id or None, request_digest, job.state, _seal(job)
        with self._transaction() as database:
            database.execute("INSERT INTO jobs VALUES (NULL, ?, ?, ?, ?, ?)", row)

    def update(self, job: Job, result: ResultPart | None = None) -> None:
        """Record a job's state, and its result or that it has none."""
        with self._transaction() as database:
            if job.state == Job.FINISHED:  # first, so that its pages can hold the result
                database.execute("DELETE FROM checkpoints WHERE id = ?", [job.id])
            if result is not None:
                database.execute("REPLACE INTO results VALUES (?, ?)", [job.id, _seal(result)])
            elif not job.status:
                database.execute("DELETE FROM results WHERE id = ?", [job.id])
            row = job.state, _seal(job), job.id
            database.execute("UPDATE jobs SET state = ?, job = ? WHERE id = ?", row)

    def save_checkpoint(self, job: Job, problem_digest: str, checkpoint: bytes) -> None:
        """Also records the job's progress, unless a cancel has been recorded meanwhile."""
        with self._transaction() as database:
            saved = job.id, problem_digest, checkpoint
            database.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", saved)
            row = _seal(job), job.id, Job.CANCELLED
            database.execute("UPDATE jobs SET job = ? WHERE id = ? AND state != ?", row)

    def job(self, id: str) -> Job:
        for (sealed,) in self._select("SELECT job FROM jobs WHERE id = ?", id):
            return self._job(id, sealed)
        raise NoSuchJob(f"there is no job '{id[:40]}'; `fedvi jobs` lists them")

    def request(self, request_id: str) -> tuple[str, str] | None:
        """The job id and the request's digest, if this request was seen before."""
        query = "SELECT id, request_digest FROM jobs WHERE request_id = ?"
        return next(iter(self._select(query, request_id)), None)

    def newest(self, limit: int, before: str = "") -> list[Job]:
        """The newest jobs, or those that came before the job with the id `before`."""
        older = "WHERE number < (SELECT number FROM jobs WHERE id = ?)" if before else ""
        query = f"SELECT id, job FROM jobs {older} ORDER BY number DESC LIMIT {limit:d}"
        return [self._job(*row) for row in self._select(query, *([before] if before else []))]

    def unfinished(self) -> list[Job]:
        query = "SELECT id, job FROM jobs WHERE state IN (?, ?) ORDER BY number"
        jobs = [self._job(*row) for row in self._select(query, Job.QUEUED, Job.RUNNING)]
        return [job for job in jobs if job.state != Job.FAILED]

    def checkpoint(self, id: str) -> tuple[str, bytes] | None:
        """The digest of the problem that the job was solving, and its checkpoint."""
        query = "SELECT problem_digest, CAST(checkpoint AS BLOB) FROM checkpoints WHERE id = ?"
        return next(iter(self._select(query, id)), None)

    def result(self, id: str) -> ResultPart:
        rows = self._select("SELECT result FROM results WHERE id = ?", id)
        data = _unseal(rows[0][0]) if rows else None
        if data is None:
            raise Damaged(f"the result of job {id} is damaged in {self.path}; submit it again")
        return ResultPart.FromString(data)

    def _job(self, id: str, sealed: bytes) -> Job:
        """One damaged record must not hide the others from a listing."""
        data = _unseal(sealed)
        if data is None:
            message = f"its record in {self.path} is damaged; submit it again"
            return Job(id=id, state=Job.FAILED, message=message)
        return Job.FromString(data)

    def _prepare(self) -> None:
        [(version,)] = self._select("PRAGMA user_version")
        if version > SCHEMA_VERSION:
            raise InputError(
                f"{self.path} has format {version}, and this fedvi reads format "
                f"{SCHEMA_VERSION}; upgrade fedvi"
            )
        with self._transaction() as database:
            if version == 0:
                if database.execute("SELECT 1 FROM sqlite_master").fetchone():
                    raise InputError(f"{self.path} is not fedvi's; choose another --state")
                database.executescript(_SCHEMA)
            elif database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("it fails SQLite's integrity check")

    def _select(self, query: str, *values: object) -> list[Any]:
        with self._transaction() as database:
            return database.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained(), self._database:
            yield self._database

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _CANNOT_WRITE:
                raise Full(
                    f"the server cannot write to {self.path} ({error}); "
                    "check that its disk has room and that it is writable"
                ) from None
            raise Damaged(
                f"{self.path} is damaged ({error}); restore it from a backup, salvage it with "
                "sqlite3's .recover, or move it away to start with no jobs"
            ) from None


_CANNOT_WRITE = {
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_TOOBIG,
}


def _seal(message: Job | ResultPart) -> bytes:
    """SQLite checks its structure but not its contents, so each record carries a checksum."""
    data = message.SerializeToString()
    return zlib.crc32(data).to_bytes(4) + data


def _unseal(sealed: object) -> bytes | None:
    if isinstance(sealed, bytes) and zlib.crc32(sealed[4:]).to_bytes(4) == sealed[:4]:
        return sealed[4:]
    return None
