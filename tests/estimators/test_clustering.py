import numpy as np
import pytest

from pflow_jax.estimators.clustering import ALGORITHMS, k_medoids, nearest, self_organising_map

CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], float)


def blobs():
    blob = np.repeat(np.arange(4), 50)
    return CORNERS[blob] + 0.03 * np.random.default_rng(0).normal(size=(200, 2)), blob


@pytest.mark.parametrize("name", ALGORITHMS)
def test_no_class_mixes_distant_blobs(name):
    points, blob = blobs()
    classes = nearest(points, ALGORITHMS[name](points, 9, np.random.default_rng(1)))
    assert all(len(set(blob[classes == k])) == 1 for k in set(classes))


def test_medoids_are_members_and_resist_an_outlier():
    points = np.array([[0.0], [1.0], [2.0], [3.0], [100.0]])
    assert k_medoids(points, 1, np.random.default_rng(0)).tolist() == [[2.0]]


def test_the_map_keeps_neighbours_together():
    square = np.random.default_rng(0).random((1000, 2))
    centres = self_organising_map(square, 16, np.random.default_rng(0)).reshape(4, 4, 2)
    assert max(np.linalg.norm(np.diff(centres, axis=axis), axis=-1).max() for axis in (0, 1)) < 0.35


@pytest.mark.parametrize("name", ALGORITHMS)
def test_fewer_distinct_points_than_classes(name):
    points = np.repeat(CORNERS[:2], 5, axis=0)
    centres = ALGORITHMS[name](points, 25, np.random.default_rng(0))
    assert centres[nearest(points, centres)] == pytest.approx(points, abs=0.01)
