"""The least-shed programme by HiGHS: the fallback of exact shedding, and the tests' reference."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pflow_jax.network.tables import Floats
from pflow_jax.operation.dc.problem import DcProblem, dcline_nodes
from pflow_jax.powerflow.layout import Layout

_TOLERANCE = 1e-9
_SECONDS_PER_SOLVE = 60.0


class HighsShedding:
    """One model whose bounds follow the state, so that each solve starts from the last one's basis.

    Its columns are the outputs, the loads served, the flows, the flows that phase shifts take away, and
    the angles. Its rows are each node's balance and then each branch's law. A branch that is out has no
    flow, and any phase shift. The last columns are the shares of their schedules that DC lines carry.
    """

    def __init__(self, layout: Layout) -> None:
        n_node, n_branch = layout.grid.n_node, layout.grid.n_branch
        self._ends = np.stack(layout.branch_nodes)
        entries = np.repeat([1.0, -1.0], n_branch), (np.tile(np.arange(n_branch), 2), self._ends.ravel())
        incidence = sparse.coo_array(entries, shape=(n_branch, n_node))
        nodes, branches = sparse.eye_array(n_node), sparse.eye_array(n_branch)
        rows = [[nodes, -nodes, -incidence.T, None, None], [None, None, -branches, -branches, incidence]]
        matrix = sparse.block_array(rows).tocsr()
        n_rows, n_columns = matrix.shape
        self._n_node, self._susceptance = n_node, np.ones(n_branch)
        self._bounded = np.arange(n_columns - n_node, dtype=np.int32)
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)  # or each thread that calls it would start a pool of its own
        highs.setOptionValue("primal_feasibility_tolerance", _TOLERANCE)
        highs.setOptionValue("dual_feasibility_tolerance", _TOLERANCE)
        highs.addVars(n_columns, np.full(n_columns, -np.inf), np.full(n_columns, np.inf))
        highs.changeColsCost(n_node, self._bounded[n_node : 2 * n_node], -np.ones(n_node))
        zeros = np.zeros(n_rows)
        highs.addRows(n_rows, zeros, zeros, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        n_dcline = len(layout.grid.dcline)
        highs.addVars(n_dcline, np.zeros(n_dcline), np.ones(n_dcline))
        self._dcline_nodes, self._first_dcline = dcline_nodes(layout), n_columns

    def shed(self, problem: DcProblem) -> Floats | None:
        """Return each node's shed in per unit, or None if no solution was found in time, even afresh."""
        self._set_dclines(problem.dcline_draw)
        highs, live, problem = self._highs, problem.susceptance != 0, self.without_dclines(problem)
        self._set_susceptances(np.where(live, problem.susceptance, self._susceptance))
        limit = np.where((problem.rating > 0) | ~live, problem.rating, np.inf)
        shifted, free = problem.susceptance * problem.shift_rad, np.where(live, 0, np.inf)
        lower = np.concatenate([np.zeros(2 * self._n_node), -limit, shifted - free])
        upper = np.concatenate([problem.supply, problem.demand, limit, shifted + free])
        highs.changeColsBounds(len(lower), self._bounded, lower, upper)
        if not (self._solves() or self._solves_afresh()):
            return None
        served = np.array(highs.getSolution().col_value[self._n_node : 2 * self._n_node])
        return np.clip(problem.demand - served, 0, problem.demand)

    def without_dclines(self, problem: DcProblem) -> DcProblem:
        def less(whole: Any, at_ends: Any) -> Any:
            return (whole - np.bincount(self._dcline_nodes, at_ends.clip(min=0), self._n_node)).clip(min=0)

        draw = problem.dcline_draw
        return problem._replace(supply=less(problem.supply, -draw), demand=less(problem.demand, draw))

    def _set_dclines(self, draw: Any) -> None:
        for line, (f, t) in enumerate(self._dcline_nodes.reshape(2, -1).T.tolist()):
            at_from, at_to = draw.reshape(2, -1)[:, line]
            self._highs.changeCoeff(f, self._first_dcline + line, -at_from)
            self._highs.changeCoeff(t, self._first_dcline + line, -at_to - at_from * (f == t))

    def _solves(self) -> bool:
        highs = self._highs
        # Its clock adds up all the solves of a model.
        highs.setOptionValue("time_limit", highs.getRunTime() + _SECONDS_PER_SOLVE)
        if highs.run() == highspy.HighsStatus.kError:
            # It refuses one thread where the caller's own use of HiGHS has left a pool. 0 accepts that pool.
            highs.setOptionValue("threads", 0)
            highs.run()
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    def _solves_afresh(self) -> bool:
        self._highs.clearSolver()
        self._highs.setOptionValue("solver", "ipm")
        solved = self._solves()
        self._highs.setOptionValue("solver", "choose")
        return solved

    def _set_susceptances(self, susceptance: Floats) -> None:
        joins_two_nodes = self._ends[0] != self._ends[1]
        for branch in np.flatnonzero((susceptance != self._susceptance) & joins_two_nodes).tolist():
            for column, sign in zip(len(self._bounded) + self._ends[:, branch], (1, -1), strict=True):
                self._highs.changeCoeff(self._n_node + branch, column, sign * susceptance[branch])
        self._susceptance = susceptance
