"""A result's record of its grid, and places on a page for the buses."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Floats, Ints, Names

MOST_BUSES = 3000
"""A map of more buses is unreadable, so a larger grid's result has no `network`."""

_PIVOTS = 60
_ALL_PIVOTS_UP_TO = 200
_STEPS = 120


def network_of(grid: Grid) -> dict[str, Any] | None:
    """Return the bus numbers, those at the ends of each branch row, and any coordinates."""
    if grid.n_bus > MOST_BUSES:
        return None
    columns: dict[str, Any] = {
        "buses": grid.bus_ids,
        "from_bus": grid.branch.from_bus,
        "to_bus": grid.branch.to_bus,
    }
    known = {bus: place for bus, *place in grid.coordinates if np.isfinite(place).all()}
    places = np.array([known.get(bus, (np.nan, np.nan)) for bus in grid.bus_ids.tolist()])
    if np.isfinite(places).mean() >= 0.5 and np.nanstd(places, axis=0).all():  # files often have 0, 0 for all
        columns |= {"x": places[:, 0], "y": places[:, 1]}
    return {key: numbers.tolist() for key, numbers in columns.items()}


def names_of(grid: Grid) -> dict[str, dict[str, str]] | None:
    """Return the file's names by number. One such as `Bus 2 HV` adds nothing to it."""

    def named(numbers: Ints, names: Names) -> dict[str, str]:
        pairs = zip(map(str, numbers.tolist()), (" ".join(name.split()) for name in names), strict=True)
        return {x: name for x, name in pairs if name and not re.fullmatch(rf"{x}|bus ?{x}\b.*", name, re.I)}

    buses, generators = named(grid.bus_ids, grid.bus.name), named(np.arange(grid.n_gen) + 1, grid.gen.name)
    return {"buses": buses, "generators": generators} if buses or generators else None


def places_of(network: Mapping[str, Any], edges: tuple[tuple[int, int], ...]) -> Floats:
    """Return `[bus, 2]`: the case's coordinates, with the buses that lack them among their neighbours."""
    if "x" not in network:
        return lay_out(len(network["buses"]), edges)
    places = np.array([network["x"], network["y"]], float).T
    if np.nanmax(abs(places), initial=0) <= 180 and np.nanmax(abs(places[:, 1])) < 85:  # degrees
        places[:, 0] *= np.cos(np.radians(np.nanmean(places[:, 1])))
    graph = _connected(len(places), np.array(edges, int).reshape(-1, 2))
    while (unknown := np.isnan(places).any(1)).any():
        with np.errstate(invalid="ignore"):
            means = graph @ np.where(unknown[:, None], 0, places) / (graph @ ~unknown)[:, None]
        places[unknown] = means[unknown]
    return places


@functools.lru_cache(maxsize=4)
def lay_out(n_bus: int, edges: tuple[tuple[int, int], ...]) -> Floats:
    """Return `[bus, 2]`, with distances near the numbers of branches between the buses.

    Classical scaling on some pivots gives a start. Stress majorisation then refines it, over each bus's
    distances to the pivots and to its near neighbours, so the cost grows with the grid and not its square.
    """
    if n_bus < 3:
        return np.column_stack([np.arange(n_bus), np.zeros(n_bus)])
    graph = _connected(n_bus, np.array(edges, int).reshape(-1, 2))
    pivots, hops = _pivots(graph, n_bus if n_bus <= _ALL_PIVOTS_UP_TO else _PIVOTS)
    centred = hops**2 - (hops**2).mean(axis=0)
    vectors = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    places = (vectors.Vh[:2].T * np.sqrt(vectors.S[:2])) @ [1, 1j]
    places = places * hops.mean() / np.abs(places[pivots, None] - places).mean()
    places += 0.05 * np.exp(2.4j * np.arange(n_bus))  # separates buses at equal distances from all pivots

    bus, other, wanted, weight = _pairs(graph, pivots, hops)
    pull = sparse.csr_array((weight / np.bincount(bus, weight)[bus], (bus, np.arange(len(bus)))))
    for _ in range(_STEPS):
        gap = places[bus] - places[other]
        places = pull @ (places[other] + gap * (wanted / (np.abs(gap) + 1e-12)))
    page = np.column_stack([places.real, places.imag])
    page -= page.mean(axis=0)
    return page @ np.linalg.svd(page, full_matrices=False).Vh.T  # the long side lies across the page


def _connected(n_bus: int, edges: Ints) -> sparse.csr_array:
    """Chain the islands together, so that they lie side by side."""

    def graph_of(edges: Ints) -> sparse.csr_array:
        graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(n_bus, n_bus))
        return ((graph + graph.T) > 0).astype(float)

    firsts = np.unique(csgraph.connected_components(graph_of(edges))[1], return_index=True)[1]
    return graph_of(np.concatenate([edges, np.column_stack([firsts[:-1], firsts[1:]])]))


def _pivots(graph: sparse.csr_array, count: int) -> tuple[Ints, Floats]:
    """Pick buses that are far apart, and return the hops from each, `[pivot, bus]`."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _pairs(graph: sparse.csr_array, pivots: Ints, hops: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the pairs to keep apart, their distances and their weights. A pivot stands for its region."""
    near = (graph @ graph + graph).tocoo()
    apart = near.row != near.col
    pivot, bus = np.nonzero(hops > 2)
    wanted = np.concatenate([2 - graph[near.row[apart], near.col[apart]], hops[pivot, bus]])
    region = np.concatenate([np.ones(apart.sum()), np.full(len(bus), np.sqrt(hops.shape[1] / len(pivots)))])
    ends = np.concatenate([near.row[apart], bus]), np.concatenate([near.col[apart], pivots[pivot]])
    return *ends, wanted, region / wanted**2
