import pytest

from cli.commands import in_this_process
from fedvi.cli.shard_files import write_shards
from fedvi_common.data import demo_shard, split_shard


@pytest.fixture
def fedvi(capfd):
    return lambda *arguments: in_this_process(capfd, *arguments)


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "rows"
    demo_shard(300, 8).write(path)
    return path


@pytest.fixture(scope="session")
def shards(tmp_path_factory):
    return write_shards(split_shard(demo_shard(300, 8), 3), tmp_path_factory.mktemp("shards"))
