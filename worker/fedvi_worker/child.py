"""Workers of a local cluster, which live as long as their parent keeps stdin open.

The parent names the shards as arguments, and writes the problem to stdin as a JSON line. It reads
back one line, with the workers' addresses or an error.
"""

import json
import os
import sys
import threading
from contextlib import ExitStack
from typing import TextIO

from google.protobuf.json_format import Parse

from fedvi_common.errors import FedviError
from fedvi_common.problems.site import Site
from fedvi_common.wire.address import Address
from fedvi_common.wire.messages import problem_from_proto
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_worker.listen import Worker


def main(shards: list[str]) -> None:
    orders, report = _take_pipes()
    line = orders.readline()
    if not line:
        return
    threading.Thread(target=_exit_with_parent, args=[orders], daemon=True).start()
    try:
        problem = problem_from_proto(Parse(line, pb.Problem()))
        with ExitStack() as stack:
            addresses = []
            for shard in shards:
                site = Site(shard, problem)
                worker = stack.enter_context(Worker(Address("127.0.0.1", 0)))
                worker.serve(site)
                addresses.append(worker.address)
            print(json.dumps({"addresses": addresses}), file=report, flush=True)
            threading.Event().wait()
    except FedviError as error:
        failure = {"error": str(error), "exit_code": error.exit_code}
        print(json.dumps(failure), file=report, flush=True)


def _take_pipes() -> tuple[TextIO, TextIO]:
    """Move the parent's pipes out of the way of a user's code, which may read and print."""
    pipes = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipes


def _exit_with_parent(orders: TextIO) -> None:
    """The system closes the pipe however the parent ends, even by SIGKILL."""
    orders.read()
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1:])
