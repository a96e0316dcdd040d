import os

import numpy as np
import pytest

from tests.support.stack import MARKS, Stack, fedvi_json, scratch_image
from tests.support.tools import FEDVI, run

pytestmark = MARKS

LABEL = "cost in ${HOME}: 'größer' #1"
OPTIONS = [f"--label={LABEL}", "--param=radius=3", "--intercept"]


@pytest.fixture(scope="module")
def folder(engine, image, tmp_path_factory):
    """Written inside the image, where fedvi came from a wheel, and readable by its owner only."""
    home = tmp_path_factory.mktemp("split")
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 4))
    labels = features @ [1, -1, 0.5, 0] + rng.normal(size=300) > 0
    table = np.column_stack([labels, features])
    np.savetxt(home / "t.csv", table, "%.6g", ",", header=f"{LABEL},a,b,c,d", comments="")

    name = "my shards: $1"
    engine.containers.run(
        image,
        ["split", "t.csv", "--nodes=3", f"--out={name}", *OPTIONS],
        entrypoint=["sh", "-c", 'umask 077 && exec fedvi "$@"', "sh"],
        user=os.getuid(),
        volumes=[f"{home}:/data"],
        working_dir="/data",
        remove=True,
    )
    return home / name


@pytest.fixture(scope="module")
def split_image(engine):
    with scratch_image(engine) as name:
        yield name


@pytest.mark.parametrize("major", [1, 2])
def test_the_split_stack_solves_the_users_shards(major, folder, base, split_image, tmp_path):
    with Stack(folder, major, base, split_image, tmp_path) as stack:
        stack.up()
        result = stack.ask("result", stack.ask("jobs")[0]["id"])

    shards = sorted(folder.glob("shard-*"))
    expected = fedvi_json("solve", *shards, *OPTIONS, "--transport=inprocess")
    assert (result["status"], result["nodes"]) == ("converged", 3)
    assert result["solution"] == pytest.approx(expected["solution"], abs=1e-9)


@pytest.mark.parametrize("major", [1, 2])
def test_stacks_in_folders_of_one_name_share_nothing(major, base, image, tmp_path):
    def stack(owner):
        (home := tmp_path / owner).mkdir()
        (home / "rows").write_text("1 1:1\n-1 2:1\n1 1:2\n-1 2:2\n")
        run(*FEDVI, "split", "rows", "--nodes=2", "--out=shards", cwd=home)
        return Stack(home / "shards", major, base, image, home)

    def running(stack):
        return {site.id for site in stack.sites().values() if site.status == "running"}

    with stack("ana") as first:
        first.up()
        before = running(first)
        with stack("ben") as second:
            second.up()
            assert len(first.ask("jobs")) == len(second.ask("jobs")) == 1
            assert (first.kit / "ca.pem").read_text() != (second.kit / "ca.pem").read_text()
        assert len(before) == 2
        assert running(first) == before
