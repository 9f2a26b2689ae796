"""Which branches a grid can lose without splitting."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pflow_jax.network.tables import Flags, Ints


def on_a_loop(n_node: int, ends: Ints, other_ends: Ints) -> Flags:
    """Return which edges of a graph lie on a loop. The others are its bridges.

    In a depth-first tree, the edge above a node is a bridge unless another edge leaves the node's subtree.
    """
    graph = sparse.coo_array((np.ones(len(ends)), (ends, other_ends)), shape=(n_node + 1,) * 2).tolil()
    components = csgraph.connected_components(graph, directed=False)[1][:n_node]
    graph[n_node, np.unique(components, return_index=True)[1]] = 1  # one root above every component
    order, parent = csgraph.depth_first_order(graph.tocsr(), n_node, directed=False)
    preorder = np.argsort(order)
    lower, upper = np.where(preorder[ends] > preorder[other_ends], [ends, other_ends], [other_ends, ends])

    # Every edge joins a node to an ancestor, so the sum over a subtree counts the edges that leave it.
    leaving = np.bincount(lower, minlength=n_node + 1) - np.bincount(upper, minlength=n_node + 1)
    for node in order[:0:-1].tolist():
        leaving[parent[node]] += leaving[node]
    return (parent[lower] != upper) | (leaving[lower] > 1)
