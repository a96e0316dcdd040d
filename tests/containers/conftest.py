from contextlib import closing

import docker
import pytest

from tests.support import ROOT
from tests.support.stack import Stack, scratch_image
from tests.support.tools import run


def build_cache(engine):
    return {layer["ID"] for layer in engine.df()["BuildCache"] or []}


@pytest.fixture(scope="session")
def engine():
    with closing(docker.from_env(timeout=300)) as client:
        known = build_cache(client)
        yield client
        # A layer goes only after those built on it, so go round until no more do.
        while [
            layer
            for layer in build_cache(client) - known
            if client.api.prune_builds(filters={"id": [layer]}, all=True)["CachesDeleted"]
        ]:
            pass


@pytest.fixture(scope="session")
def base(engine):
    known = {tag for image in engine.images.list() for tag in image.tags}
    name = run(ROOT / "scripts/base-image.sh").stdout.strip()
    yield name
    if name not in known:
        engine.images.remove(name)


@pytest.fixture(scope="session")
def demo(engine, base, tmp_path_factory):
    """The checkout's stack, built and running. Tests leave it as they found it."""
    scratch = tmp_path_factory.mktemp("demo")
    with scratch_image(engine) as image, Stack(ROOT, 2, base, image, scratch) as stack:
        stack.up()
        yield stack


@pytest.fixture(scope="session")
def image(demo):
    return demo.environment["FEDVI_IMAGE"]
