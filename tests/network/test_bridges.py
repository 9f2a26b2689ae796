import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array, csgraph

from pflow_jax.network.bridges import on_a_loop

NODES = 9


def pieces(edges):
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(NODES, NODES))
    return csgraph.connected_components(graph, directed=False)[0]


@given(st.lists(st.tuples(*[st.integers(0, NODES - 1)] * 2), max_size=14))
def test_an_edge_is_on_a_loop_exactly_when_taking_it_out_splits_nothing(edges):
    edges = np.array(edges, int).reshape(-1, 2)
    expected = [pieces(np.delete(edges, k, axis=0)) == pieces(edges) for k in range(len(edges))]
    assert on_a_loop(NODES, *edges.T).tolist() == expected
