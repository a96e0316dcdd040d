from contextlib import closing

import docker
import pytest

from containers.stack import Stack, scratch_image
from deploy.tools import ROOT, run


@pytest.fixture(scope="session")
def engine():
    with closing(docker.from_env(timeout=300)) as client:
        yield client


@pytest.fixture(scope="session")
def base(engine):
    known = {tag for image in engine.images.list() for tag in image.tags}
    name = run(ROOT / "scripts/base-image.sh").stdout.strip()
    yield name
    if name not in known:
        engine.images.remove(name)


@pytest.fixture(scope="session")
def image(engine, base):
    with scratch_image(engine) as name:
        engine.images.build(
            path=str(ROOT), tag=name, buildargs={"BASE_IMAGE": base}, rm=True, forcerm=True
        )
        yield name


@pytest.fixture(scope="session")
def demo(base, image, tmp_path_factory):
    """The checkout's stack, running. Tests leave it as they found it."""
    with Stack(ROOT, 2, base, image, tmp_path_factory.mktemp("demo")) as stack:
        stack.up()
        yield stack
