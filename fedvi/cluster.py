"""A cluster on this machine: one worker process per shard, on loopback."""

import json
import os
import resource
import selectors
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from google.protobuf.json_format import MessageToJson

from fedvi_common.errors import InputError, NodeError
from fedvi_common.problems.spec import Problem
from fedvi_common.wire.messages import problem_to_proto
from fedvi_server.remote import Connection

# The workers are the parallelism. Threads within each would only fight over the same cores.
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
# Two pipes, a file for stderr, a socket and gRPC's own, with some to spare.
_FILES_PER_WORKER = 8


@contextmanager
def local_workers(shards: Sequence[str], problem: Problem) -> Iterator[list[Connection]]:
    """Start the workers side by side. None outlives the context, or this process."""
    _allow_open_files(256 + _FILES_PER_WORKER * len(shards))
    shards = [str(shard) for shard in shards]
    with ExitStack() as stack:
        children: list[_Child] = []
        stack.callback(_stop, children)
        try:
            children.extend(_Child(shard, problem) for shard in shards)
        except OSError as error:
            raise NodeError(
                f"cannot start {len(shards)} worker processes: {error.strerror}; "
                "use fewer nodes, or --transport inprocess"
            ) from None
        addresses = _addresses(children)
        yield [
            stack.enter_context(Connection(addresses[child], name=name, obituary=child.obituary))
            for child, name in zip(children, _names(shards), strict=True)
        ]


class _Child:
    """A subprocess, never a fork: a copy of a process that has started gRPC hangs."""

    def __init__(self, shard: str, problem: Problem) -> None:
        self.shard = shard
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115
        # With our import path, so that it finds a user's module wherever we did.
        path = os.pathsep.join(entry or "." for entry in map(str, sys.path))
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fedvi_worker.child", shard],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            env={**os.environ, **_ONE_THREAD, "PYTHONPATH": path},
            start_new_session=True,  # Ctrl-C is for this process, which then ends the workers
        )
        assert self.process.stdin and self.process.stdout
        self._orders, self.reports = self.process.stdin, self.process.stdout
        with suppress(BrokenPipeError):  # `address` tells of a child that is dead already
            self._orders.write(MessageToJson(problem_to_proto(problem), indent=None).encode())
            self._orders.write(b"\n")
            self._orders.flush()

    def address(self) -> str:
        """Wait until the shard is loaded."""
        line = self.reports.readline()
        if not line:
            self.process.wait()
            raise NodeError(self.obituary())
        report = json.loads(line)
        if "error" in report:
            kind = InputError if report["exit_code"] == InputError.exit_code else NodeError
            raise kind(report["error"])
        return report["address"]

    def obituary(self) -> str | None:
        code = self.process.poll()
        if code is None:
            return None
        how = f"exited with code {code}" if code >= 0 else f"was ended by signal {-code}"
        if code == -signal.SIGKILL:
            how = "was killed, perhaps for lack of memory"
        last_words = self._last_line()
        return f"the worker for {self.shard} {how}" + (f": {last_words}" if last_words else "")

    def release(self) -> None:
        self.process.wait()
        for file in (self._orders, self.reports, self._stderr):
            with suppress(BrokenPipeError):
                file.close()

    def _last_line(self) -> str:
        self._stderr.seek(max(0, self._stderr.seek(0, os.SEEK_END) - 1000))
        return self._stderr.read().decode(errors="replace").strip().rpartition("\n")[2]


def _addresses(children: list[_Child]) -> dict[_Child, str]:
    """In the order in which they report, so that a bad shard need not wait for a slow one."""
    addresses: dict[_Child, str] = {}
    with selectors.DefaultSelector() as selector:
        for child in children:
            selector.register(child.reports, selectors.EVENT_READ, child)
        while len(addresses) < len(children):
            for key, _ in selector.select():
                selector.unregister(key.fileobj)
                addresses[key.data] = key.data.address()
    return addresses


def _stop(children: list[_Child]) -> None:
    """A worker has nothing to save, and only a kill ends one that is frozen."""
    for child in children:
        child.process.kill()
    for child in children:
        child.release()


def _names(shards: list[str]) -> list[str]:
    """Short, distinct, and the same when a run is resumed with other ports and folders."""
    files = [Path(shard).name if os.path.isfile(shard) else shard for shard in shards]  # noqa: PTH113
    for names in (files, shards):
        if len(set(names)) == len(names):
            return names
    return [f"{shard} (node {number})" for number, shard in enumerate(shards, start=2)]


def _allow_open_files(needed: int) -> None:
    """The usual soft limit of 256 or 1024 is too low for a few hundred workers."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < needed:
        with suppress(ValueError, OSError):
            allowed = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
