from contextlib import ExitStack

import pytest

from fedvi.certs import Request, make_kits
from fedvi_common.data import demo_shard
from fedvi_common.wire.tls import Kit


@pytest.fixture
def enter():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture(scope="session")
def shards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for seed in range(3):
        demo_shard(rows=150 + seed, features=8, seed=seed).write(folder / f"shard-{seed}")
    return sorted(map(str, folder.iterdir()))


@pytest.fixture(scope="session")
def kits(tmp_path_factory):
    """By name. "foreign" is a server of another CA; the "stale" ones have expired."""
    ours, theirs = tmp_path_factory.mktemp("ours"), tmp_path_factory.mktemp("theirs")
    roles = {"hub": "server", "clinic": "worker", "rival": "worker", "analyst": "client"}
    make_kits(ours, [Request(name, role) for name, role in roles.items()])
    make_kits(ours, [Request("stale-hub", "server"), Request("stale-clinic", "worker")], days=-1)
    make_kits(theirs, [Request("foreign", "server")])
    folders = [path for path in (*ours.iterdir(), *theirs.iterdir()) if path.is_dir()]
    return {folder.name: Kit.read(folder) for folder in folders}
