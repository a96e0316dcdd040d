import itertools

import pytest

from fedvi.cli import main
from fedvi_common.data import DataOptions, agree, read_shard


@pytest.fixture
def file(tmp_path):
    """Writes text or bytes to a new file with no telling name."""
    numbers = itertools.count(1)

    def write(content):
        path = tmp_path / f"file{next(numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def federate(file):
    """The schema and the encoded data of a federation with one node for each content."""

    def run(*contents, **choices):
        options = DataOptions(**choices)
        shards = [read_shard(file(content), options) for content in contents]
        schema = agree({f"node{n}": s.summary(options) for n, s in enumerate(shards, 1)}, options)
        return schema, [
            shard.prepared(options).encode(schema, node) for node, shard in enumerate(shards)
        ]

    return run


@pytest.fixture
def fedvi(capsys):
    """Runs a command in this process, and returns its exit code, stdout and stderr."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
