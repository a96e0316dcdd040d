"""A worker of a local cluster, which lives as long as its parent keeps stdin open.

The parent writes the problem to stdin as a JSON line, and reads an address or an error back.
"""

import json
import os
import sys
import threading
from typing import TextIO

from google.protobuf.json_format import Parse

from fedvi_common.errors import FedviError
from fedvi_common.problems.site import Site
from fedvi_common.wire.address import Address
from fedvi_common.wire.messages import problem_from_proto
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_worker.worker import Worker


def main(shard: str) -> None:
    orders, report = _take_pipes()
    line = orders.readline()
    if not line:
        return
    threading.Thread(target=_exit_with_parent, args=[orders], daemon=True).start()
    try:
        site = Site(shard, problem_from_proto(Parse(line, pb.Problem())))
        with Worker(Address("127.0.0.1", 0)) as worker:
            worker.serve(site)
            print(json.dumps({"address": worker.address}), file=report, flush=True)
            threading.Event().wait()
    except FedviError as error:
        failure = {"error": str(error), "exit_code": error.exit_code}
        print(json.dumps(failure), file=report, flush=True)


def _take_pipes() -> tuple[TextIO, TextIO]:
    """Move the parent's pipes out of the way of a user's code, which may read and print."""
    pipes = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipes


def _exit_with_parent(orders: TextIO) -> None:
    """The system closes the pipe however the parent ends, even by SIGKILL."""
    orders.read()
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
