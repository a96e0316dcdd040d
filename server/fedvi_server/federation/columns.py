"""The columns that a federation's sites have."""

from collections.abc import Sequence

from fedvi_common.data import DataOptions
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem
from fedvi_common.records import Json
from fedvi_common.regression.columns import list_columns
from fedvi_common.regression.family import summaries
from fedvi_common.regression.options import REGRESSION
from fedvi_server.federation.instance import describe_all
from fedvi_server.federation.local import LocalPeer
from fedvi_server.federation.nodes import Peer


def columns_of(site: Site | None, peers: Sequence[Peer], data: DataOptions) -> Json:
    everyone = [LocalPeer(site), *peers] if site else peers
    return list_columns(summaries(describe_all(everyone, Problem(REGRESSION, data=data))))
