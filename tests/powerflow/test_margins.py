"""Nodal margins, against the two-bus identity and reference values."""

import jax
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from pflow_jax.powerflow.layout import layout_of
from pflow_jax.powerflow.margins import nodal_margins
from pflow_jax.powerflow.solution import Solution
from pflow_jax.powerflow.state import GenNodeFlag, state_like
from pflow_jax.sparse import lu
from pflow_jax.sparse.inverse import selected_inverse
from pflow_jax.sparse.pattern import analyse
from tests.powerflow.grids import copies

pytestmark = pytest.mark.unoptimised

# Without reactive limits, from an independent dense implementation. Bus 13 is the slack.
RTS79_MARGINS = [
    *(0.9783164, 0.9742404, 0.8658475, 0.9329780, 0.9477542, 0.8863105, 0.7977207, 0.8745919),
    *(0.9252489, 0.9164282, 1.0, 1.0, np.nan, 0.9239423, 0.9706535, 0.9882090),
    *(1.0, 0.9763035, 0.9538373, 0.9755329, 0.9112870, 0.8133654, 0.7989017, 1.0),
]


def test_on_two_buses_the_margin_follows_from_the_ratio_of_the_impedances():
    line, bus = 0.05 + 0.3j, BusTable.of(id=[1, 2], type=[3, 1])
    branch = BranchTable.of(from_bus=[1], to_bus=2, r_pu=line.real, x_pu=line.imag)
    grid = pf.Grid("two buses", 100.0, bus, GenTable.of(bus=[1]), branch)
    k = np.array([0.1, 0.5, 0.9, 1.0, 1.1, 2.0, 30.0])
    load = k * abs(line) * np.exp(0.4j)
    v = np.column_stack([np.ones(len(k)), load / (load + line)])
    points, power = copies(grid, len(k)), 100 * abs(v[:, 1]) ** 2 / load.conj()
    points.load_p_mw[:, 1], points.load_q_mvar[:, 1] = power.real, power.imag

    # Newton's method would not find the lower half of the curve, so the solutions are written down.
    layout = layout_of(grid)
    state = jax.tree.map(lambda x: np.stack([x] * len(k)), state_like(layout, pf.Newton()))
    state = state._replace(
        v_real=v.real,
        v_imag=v.imag,
        flags=state.flags + np.int8(GenNodeFlag.REGULATED | GenNodeFlag.REFERENCE),
    )
    margins = nodal_margins(Solution(layout, pf.Newton(), state, points))
    np.testing.assert_allclose(margins[:, 1], np.where(k > 1, 1 - 1 / k, k - 1), atol=1e-12)


def test_the_margins_of_rts79_are_the_reference_values():
    grid, point = pf.load_case("rts79")
    np.testing.assert_allclose(nodal_margins(pf.solve(grid, point)), RTS79_MARGINS, atol=1e-7)
    assert np.isnan(nodal_margins(pf.solve(grid, point.replace(load_p_mw=9 * point.load_p_mw)))).all()


def test_a_dc_solution_is_refused():
    grid, _ = pf.load_case("rts79")
    layout = layout_of(grid)
    with pytest.raises(pf.InputError, match="need an AC solution"):
        nodal_margins(Solution(layout, pf.Dc(), state_like(layout, pf.Dc()), stored_values(grid)))


@pytest.mark.parametrize("bundle", [1, 4])
def test_the_selected_inverse_is_part_of_the_dense_one(bundle):
    random, n = np.random.default_rng(0), 30
    pattern = analyse(n, *random.integers(n, size=(2, 60)), bundle)
    rows, cols = pattern.rows[:-1], pattern.cols[:-1]
    matrix = np.zeros((pattern.n_factor_slots, 2, 2, 1))
    matrix[: len(rows)] = random.normal(size=(len(rows), 2, 2, 1))
    matrix[:n, :, :, 0] += 8 * np.eye(2)
    dense = np.zeros((n, 2, n, 2))
    dense[rows, :, cols] = matrix[: len(rows), :, :, 0]
    inverse = np.linalg.inv(dense.reshape(2 * n, 2 * n)).reshape(n, 2, n, 2)
    selected = jax.jit(lambda matrix: selected_inverse(pattern, lu.factor(pattern, matrix)))(matrix)
    np.testing.assert_allclose(selected[:-1, :, :, 0], inverse[cols, :, rows], atol=1e-13)
