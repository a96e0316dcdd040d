import pytest

from fedvi.cli.shard_files import write_shards
from fedvi_common.data import demo_shard, split_shard


@pytest.fixture(scope="session")
def shards(tmp_path_factory):
    return write_shards(split_shard(demo_shard(300, 8), 3), tmp_path_factory.mktemp("shards"))
