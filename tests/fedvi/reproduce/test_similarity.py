import numpy as np
import pytest

from fedvi.reproduce import datasets
from fedvi.reproduce.instances import Partition, generated
from fedvi.reproduce.similarity import measure, reference_points
from fedvi_common.problems.site import Site


def differences(operator, z, width=1e-5):
    steps = width * np.eye(len(z))
    return np.column_stack([(operator(z + s) - operator(z - s)) / (2 * width) for s in steps])


def test_beta_is_the_largest_error_of_the_servers_jacobian_on_the_trajectory(stand_ins):
    data = datasets.find(stand_ins, None)["a9a"]
    alike, unlike = (Partition(data, heterogeneity, nodes=5) for heterogeneity in (0.0, 1.0))
    measured = measure([alike, unlike], l1=0.3, checkpoints=4)

    whole = Site(data.read()).operator()
    points = reference_points(alike.build(), 0.3, 4)
    truths = [differences(whole, z) for z in points]
    for split in alike, unlike:
        own = split.build().own
        errors = [differences(own, z) - truth for z, truth in zip(points, truths, strict=True)]
        assert measured[split].beta == pytest.approx(np.linalg.norm(errors, 2, (1, 2)).max(), 1e-5)
        assert measured[split].l0 == pytest.approx(np.linalg.norm(truths, 2, (1, 2)).max(), 1e-5)
    assert measured[unlike].beta > 2 * measured[alike].beta


def test_the_trajectory_runs_from_the_start_to_the_solution():
    instance = generated("controlled-similarity", dimension=6).build()
    first, *_, last = reference_points(instance, 3.0, 5)
    assert np.array_equal(first, instance.start)
    assert np.abs(last).max() < 1e-7  # I3's solution is the origin


def test_the_beta_that_i3_was_built_with_is_found():
    split = generated("controlled-similarity", dimension=6, beta=0.37)
    assert measure([split], 3.0, 3)[split].beta == pytest.approx(0.37)
