from contextlib import ExitStack
from typing import Annotated

from threadpoolctl import threadpool_limits

from fedvi.cli.options.command import Argument
from fedvi.cli.options.common import Insecure, MessageLogPath, Tls
from fedvi.cli.options.problem import OwnProblem
from fedvi_common.logs import log_as_json
from fedvi_common.options import Option
from fedvi_common.problems.site import Site
from fedvi_common.wire.address import WORKER_PORT, listen_address
from fedvi_common.wire.counting import MessageLog
from fedvi_common.wire.listener import idle, until_signalled
from fedvi_common.wire.tls.kit import Kit
from fedvi_worker.listen import Worker


def worker(
    shard: Annotated[
        str, Argument("This node's data file; or 3/8 for a share of a generated problem.", "SHARD")
    ],
    problem: OwnProblem,
    listen: Annotated[
        str, Option("Use 0.0.0.0:PORT to serve other machines.", "HOST:PORT")
    ] = f"127.0.0.1:{WORKER_PORT}",
    tls: Tls = None,
    insecure: Insecure = False,
    allow: Annotated[
        tuple[str, ...],
        Option(
            "Answer only the certificates with these names, in place of any server's.", commas=True
        ),
    ] = (),
    no_jacobian: Annotated[bool, Option("Refuse to send the Jacobian.")] = False,
    message_log: MessageLogPath = None,
) -> None:
    """Serve one shard until SIGTERM or Ctrl-C. Its rows never leave this process.

    Examples:
        fedvi worker patients.csv --label died --ignore name --listen 0.0.0.0:7070 --tls kit
    """
    log_as_json("worker")
    with until_signalled(), ExitStack() as stack:
        node = Worker(
            listen_address(listen, WORKER_PORT),
            Kit.if_given(tls),
            insecure=insecure,
            allow=[name.strip() for name in allow],
            jacobian=not no_jacobian,
            message_log=stack.enter_context(MessageLog(message_log)) if message_log else None,
        )
        stack.enter_context(node)
        site = Site(shard, problem, discreet=True)
        # Sums come out the same to the last bit only with the same number of threads.
        stack.enter_context(threadpool_limits(1))
        node.serve(site)
        idle()
