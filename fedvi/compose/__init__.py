"""A Docker Compose stack for a folder of shards."""

from collections.abc import Sequence
from pathlib import Path

from fedvi.compose.context import write_context
from fedvi.compose.stack import split_stack

CONTEXT = "image"


def write_compose(
    directory: str | Path, shard_names: Sequence[str], problem_arguments: list[str]
) -> Path:
    """Write docker-compose.yml and its build context beside the shards; return the file's path.

    The first shard is the server's. `problem_arguments` are the problem options of the command
    line, such as `["--label=outcome"]`, and must name no file: the containers would not see it.
    """
    digest = write_context(Path(directory) / CONTEXT)
    # Compose builds only a missing image, so other code has to mean another tag.
    text = split_stack(shard_names, problem_arguments, context=CONTEXT, tag=digest[:12])
    path = Path(directory) / "docker-compose.yml"
    path.write_text(text, encoding="utf-8")
    return path
