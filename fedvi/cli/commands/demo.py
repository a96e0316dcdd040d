import tempfile
from pathlib import Path
from typing import Annotated

from fedvi.cli.interrupt import handling_signals, interrupt
from fedvi.cli.options.common import AsJson
from fedvi.report.display import (
    console,
    count,
    live_progress,
    print_comparison,
    print_data,
    print_result,
)
from fedvi.report.terminal import say
from fedvi.runs.cluster import Cluster, open_cluster
from fedvi.runs.plan import Plan
from fedvi.runs.shard_files import refuse_used_folder, write_shards
from fedvi_common.data import demo_shard, split_shard
from fedvi_common.options import Option
from fedvi_common.problems.spec import Problem
from fedvi_common.records import strict_json
from fedvi_server.solver import loop
from fedvi_server.solver.result import Result
from fedvi_server.solver.settings import Settings

METHODS = ("adaptive", "certified", "exact-jacobian")


def demo(
    nodes: Annotated[int, Option("The server and its workers.")] = 5,
    write: Annotated[Path | None, Option("Only write the demo's shards there.", "DIR")] = None,
    as_json: AsJson = False,
) -> None:
    """Solve a built-in problem with real worker processes, by three methods side by side.

    Examples:
        fedvi demo
        fedvi demo --write shards --nodes 3
    """
    data = demo_shard()
    shards = split_shard(data, nodes)
    if write:
        refuse_used_folder(write)
        write_shards(shards, write)
        say(f"Wrote {count(nodes, 'shard')} in {write}.")
        return

    out = console(stderr=as_json)
    out.print(
        f"Robust logistic regression on {count(data.rows, 'generated row')}, "
        f"shared by a server and {count(nodes - 1, 'worker')}.\n"
    )
    with handling_signals(interrupt), tempfile.TemporaryDirectory(prefix="fedvi-") as folder:
        paths = [str(path) for path in write_shards(shards, Path(folder))]
        with open_cluster(Plan.new(paths, Problem(), {}, {})) as cluster:
            cluster.site.name = Path(paths[0]).name  # as the workers are named
            if overview := cluster.instance().overview:
                print_data(overview, out)
            results = [_solve(cluster, Settings.parse({"method": method})) for method in METHODS]
    for result in results:
        print_result(result, out)
        out.print()
    print_comparison(results, out)
    if as_json:
        print(strict_json({result.method: result.to_dict() for result in results}))
    raise SystemExit(0 if all(result.status == "converged" for result in results) else 1)


def _solve(cluster: Cluster, settings: Settings) -> Result:
    with live_progress(settings.method, settings.tol) as show:
        return loop.solve(
            cluster.instance(), settings, watch=lambda now: show(now.rounds, now.relative_gap)
        )
