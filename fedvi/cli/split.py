import shlex
from pathlib import Path
from typing import Annotated

import typer

from fedvi.cli.cluster import split_file
from fedvi.cli.plan import Layout
from fedvi.cli.problem_options import problem_arguments, with_problem
from fedvi.cli.shard_files import refuse_used_folder, write_shards
from fedvi.cli.solver_options import Given, options_of
from fedvi.compose import write_compose
from fedvi.display import count
from fedvi.terminal import say
from fedvi_common.errors import InputError
from fedvi_common.problems.catalogue import takes_rows
from fedvi_common.problems.site import Site
from fedvi_common.problems.spec import Problem


@with_problem
@options_of(Layout, "layout", "Split", only=["nodes", "heterogeneity", "seed"])
def split(
    data: Annotated[str, typer.Argument(help="A LIBSVM file or a table.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    problem: Problem,
    layout: Given,
) -> None:
    """Split a data file into DIR/shard-01 ..., with a compose file that solves over them.

    The shards are those that `fedvi solve DATA --nodes N` would use.
    """
    if "nodes" not in layout:
        raise InputError("say how many shards to make, with --nodes N")
    if not takes_rows(problem.name):
        raise InputError(f"only labelled rows can be split, and {problem.name} reads none")
    refuse_used_folder(out, "docker-compose.yml", "image")
    nodes, file = Layout.parse(layout), Site(data, problem)
    shards = split_file(file, nodes)
    names = [path.name for path in write_shards(shards, out)]
    try:
        write_compose(out, names, problem_arguments(problem))
    except OSError as error:
        raise InputError(f"cannot write the compose file in {out}: {error.strerror}") from None

    rows = sum(shard.rows for shard in shards)
    folder = shlex.quote(str(out))
    say(f"Wrote {count(rows, 'row')} as {count(len(names), 'shard')} in {out}. To solve:")
    say(f"  fedvi solve {folder}/shard-* {shlex.join(problem_arguments(problem))}".rstrip())
    say(f"  cd {folder} && docker compose up")
