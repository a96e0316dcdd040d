"""From a plan to its nodes: in this process, in local worker processes, or already running."""

import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fedvi.runs.plan import Layout, Plan
from fedvi.runs.processes import local_workers
from fedvi.runs.shard_files import write_shards
from fedvi_common.data import Shard
from fedvi_common.problems.rows import RowFamily
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Description
from fedvi_common.wire.counting import MessageLog
from fedvi_common.wire.tls.kit import Kit
from fedvi_server.federation.instance import Instance, assemble
from fedvi_server.federation.local import LocalPeer
from fedvi_server.federation.nodes import Peer
from fedvi_server.transport.dialled import Connection, RemotePeer, dial_workers


@dataclass(frozen=True)
class Cluster:
    plan: Plan
    site: Site
    others: Sequence[Site | Connection]
    whole: Mapping[str, Description]  # the file that was split, if one was
    closed: threading.Event

    def instance(self, log: MessageLog | None = None) -> Instance:
        """The problem over these nodes, with traffic counts that start at zero."""
        remote = partial(RemotePeer, wait=self.plan.layout.wait, cancel=self.closed, log=log)
        peers: list[Peer] = [
            LocalPeer(node) if isinstance(node, Site) else remote(node) for node in self.others
        ]
        return assemble(self.site, peers, self.plan.problem, whole=self.whole)


@contextmanager
def open_cluster(plan: Plan) -> Iterator[Cluster]:
    with ExitStack() as stack:
        whole: dict[str, Description] = {}
        pieces: list[Shard] = []
        if plan.splits:
            file = Site(plan.shards[0], plan.problem)
            whole, pieces = {file.name: file.describe()}, split_file(file, plan.layout)
            del file
        cluster = Cluster(plan, *_nodes(plan, pieces, stack), whole, threading.Event())
        pieces.clear()  # the nodes have them now
        stack.callback(cluster.closed.set)  # lets go of any call that still waits for a worker
        yield cluster


def _nodes(
    plan: Plan, pieces: list[Shard], stack: ExitStack
) -> tuple[Site, Sequence[Site | Connection]]:
    problem, layout = plan.problem, plan.layout
    if layout.worker:
        workers = dial_workers(layout.worker, Kit.if_given(plan.tls), plan.insecure)
        running = stack.enter_context(workers)
        return Site(plan.shards[0], problem), running
    own, *others = pieces or plan.shards
    site = Site(own, problem)
    if layout.transport == "inprocess":
        return site, [Site(shard, problem) for shard in others]
    if not pieces:
        return site, stack.enter_context(local_workers(plan.shards[1:], problem))
    # The copies go as soon as the workers have read them, so that even a kill leaves none behind.
    with tempfile.TemporaryDirectory(prefix="fedvi-") as folder:
        paths = [str(path) for path in write_shards(pieces, Path(folder))]
        return site, stack.enter_context(local_workers(paths[1:], problem))


def split_file(file: Site, layout: Layout) -> list[Shard]:
    family = file.family(file.problem)
    assert isinstance(family, RowFamily) and layout.nodes
    return family.split(file.content, layout.nodes, layout.heterogeneity, layout.seed)
