"""Three ways of cutting points into classes. Each returns centres, and a point belongs to the nearest."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import distance

from pflow_jax.network.tables import Floats, Ints

_MOST_ROUNDS = 100
_MAP_ROUNDS = 40
_LAST_RADIUS = 0.3


def nearest(points: Floats, centres: Floats) -> Ints:
    return distance.cdist(points, centres, "sqeuclidean").argmin(axis=1)


def k_means(points: Floats, classes: int, rng: np.random.Generator) -> Floats:
    """Lloyd's method: each centre is the mean of its class."""
    return _alternate(points, _spread_out(points, classes, rng), lambda members: members.mean(axis=0))


def k_medoids(points: Floats, classes: int, rng: np.random.Generator) -> Floats:
    """Each centre is the member of its class with the least total distance to the others."""

    def medoid(members: Floats) -> Floats:
        return members[distance.cdist(members, members).sum(axis=1).argmin()]

    return _alternate(points, _spread_out(points, classes, rng), medoid)


def self_organising_map(points: Floats, classes: int, rng: np.random.Generator) -> Floats:
    """Kohonen's map on a square of neurons, trained in batches with a shrinking neighbourhood."""
    side = math.isqrt(classes)
    if side**2 != classes:
        raise ValueError(f"a square map cannot have {classes} neurons")
    places = np.indices((side, side)).reshape(2, -1).T
    apart = distance.cdist(places, places, "sqeuclidean")
    centres = points[rng.choice(len(points), classes)]
    for radius in np.geomspace(side / 2, _LAST_RADIUS, _MAP_ROUNDS):
        pull = np.exp(-apart[:, nearest(points, centres)] / (2 * radius**2))
        centres = pull @ points / pull.sum(axis=1, keepdims=True)
    return centres


ALGORITHMS = {"k-means": k_means, "k-medoids": k_medoids, "som": self_organising_map}


def _spread_out(points: Floats, classes: int, rng: np.random.Generator) -> Floats:
    """Pick the first centres as k-means++ does. There are fewer if the distinct points run out."""
    centres = points[rng.integers(len(points), size=1)]
    while (
        len(centres) < classes and (gaps := distance.cdist(points, centres, "sqeuclidean").min(axis=1)).any()
    ):
        centres = np.vstack([centres, points[rng.choice(len(points), p=gaps / gaps.sum())]])
    return centres


def _alternate(points: Floats, centres: Floats, centre_of: Callable[[Floats], Floats]) -> Floats:
    for _ in range(_MOST_ROUNDS):
        member_of = nearest(points, centres)
        moved = np.array([centre_of(points[member_of == k]) for k in np.unique(member_of)])
        if np.array_equal(moved, centres):
            break
        centres = moved
    return centres
