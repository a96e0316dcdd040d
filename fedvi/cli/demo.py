import tempfile
from pathlib import Path
from typing import Annotated

import typer

from fedvi.cli.cluster import Cluster, open_cluster
from fedvi.cli.interrupt import handling_signals, interrupt
from fedvi.cli.options import AsJson
from fedvi.cli.plan import Plan
from fedvi.cli.shard_files import refuse_used_folder, write_shards
from fedvi.display import console, count, live_progress, print_comparison, print_data, print_result
from fedvi.terminal import say
from fedvi_common.data import demo_shard, split_shard
from fedvi_common.problems.spec import Problem
from fedvi_server import loop
from fedvi_server.result import Result
from fedvi_server.settings import Settings
from fedvi_server.strict_json import strict_json

METHODS = ("adaptive", "certified", "exact-jacobian")


def demo(
    nodes: Annotated[int, typer.Option(metavar="N", help="The server and its workers.")] = 5,
    write: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Only write the demo's shards there.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Solve a built-in problem with real worker processes, by three methods side by side."""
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
        f"shared by a server and {nodes - 1} worker process{'' if nodes == 2 else 'es'}.\n"
    )
    with handling_signals(interrupt), tempfile.TemporaryDirectory(prefix="fedvi-") as folder:
        paths = [str(path) for path in write_shards(shards, Path(folder))]
        with open_cluster(Plan.new(paths, Problem(), {}, {})) as cluster:
            if overview := cluster.instance().overview:
                print_data(overview, out)
            results = [_solve(cluster, Settings.parse({"method": method})) for method in METHODS]
    for result in results:
        print_result(result, out)
        out.print()
    print_comparison(results, out)
    if as_json:
        print(strict_json({result.method: result.to_dict() for result in results}))
    raise typer.Exit(0 if all(result.status == "converged" for result in results) else 1)


def _solve(cluster: Cluster, settings: Settings) -> Result:
    with live_progress(settings.method, settings.tol) as show:
        return loop.solve(
            cluster.instance(), settings, watch=lambda now: show(now.rounds, now.relative_gap)
        )
