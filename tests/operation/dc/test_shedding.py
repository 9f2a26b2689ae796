import csv
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import pflow_jax as pf
from pflow_jax import cases
from pflow_jax.errors import InputError
from pflow_jax.execution.cancellation import Cancelled, Scope
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_point
from pflow_jax.network.tables import BranchTable, BusTable, DcLineTable, GenTable
from pflow_jax.operation.dc import curtail_dc, exact, shed_dc
from pflow_jax.operation.dc.highs import HighsShedding
from pflow_jax.operation.dc.problem import DcProblem, dc_problem
from pflow_jax.powerflow.layout import layout_of

pytestmark = pytest.mark.unoptimised

RTS = cases.built_in_grid("rts79")
OUTAGES = cases.built_in_outages("rts79")
BATCH = 40


def rts_states(scale, level, unit_on, branch_on):
    """Return the loads, the capacities and the switches of a batch."""
    capacity = np.zeros((len(level), RTS.n_gen))
    capacity[:, OUTAGES.units.gen] = scale[:, None] * OUTAGES.units.capacity_mw * unit_on
    return (scale * level)[:, None] * RTS.bus.load_p_mw, capacity, branch_on


def stressed_states(count):
    """The doubled system near its peak, with a hundred times the branch outages."""
    rng = np.random.default_rng(5)
    unit_on = rng.random((count, 32)) > 2 * OUTAGES.units.forced_outage_rate
    branch_on = rng.random((count, 38)) > 100 * OUTAGES.branches.forced_outage_rate
    return rts_states(np.full(count, 2.0), rng.uniform(0.7, 1, count), unit_on, branch_on)


@pytest.fixture(scope="module")
def reference():
    """Forty states that an independent implementation solved."""
    with Path(__file__).with_name("rts79_shed_states.csv").open() as file:
        rows = list(csv.DictReader(file))

    def working(column, count):
        return np.array([[str(k + 1) not in row[column].split() for k in range(count)] for row in rows])

    scale, level, shed = (np.array([float(r[c]) for r in rows]) for c in ("scale", "load_level", "shed_mw"))
    return rts_states(scale, level, working("units_out", 32), working("branches_out", 38)), shed


def shed_exactly(load, capacity, branch_on):
    return shed_dc(RTS, stored_point(RTS).replace(load_p_mw=load, branch_on=branch_on), capacity)


@jax.jit
@jax.vmap
def curtail(load, capacity, branch_on):
    return curtail_dc(RTS, stored_point(RTS).replace(load_p_mw=load, branch_on=branch_on), capacity)


def in_batches(function, states):
    parts = [function(*(x[k : k + BATCH] for x in states)) for k in range(0, len(states[0]), BATCH)]
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)


def test_exact_matches_the_reference_states(reference):
    states, expected = reference
    found = shed_exactly(*states)
    assert found.solved.all()
    assert found.shed_mw.sum(axis=1) == pytest.approx(expected, abs=1e-5)
    assert (found.shed_mw[expected == 0] == 0).all()


def test_a_deficit_is_shared_pro_rata_and_both_methods_split_alike(reference):
    states, _ = reference
    by_bus = shed_exactly(*states).shed_mw
    # Both 400 MW units are out. Bus 7 exports all that its one line can take, so shedding there is no help.
    shared = RTS.bus.load_p_mw * (RTS.bus_ids != 7)
    assert by_bus[9] == pytest.approx(245 * shared / shared.sum(), abs=1e-3)
    assert np.asarray(curtail(*states).shed_mw).sum(axis=1) == pytest.approx(by_bus.sum(axis=1), abs=1e-4)
    assert np.asarray(curtail(*states).shed_mw)[9] == pytest.approx(by_bus[9], abs=1e-3)


def by_highs_alone(states):
    nothing = exact.Attempt(np.zeros((BATCH, 24)), np.full(BATCH, exact.SettledBy.NOTHING), np.zeros(BATCH))
    return exact.finish(layout_of(RTS), pose(*states), nothing)


def test_highs_takes_what_the_certificates_leave(reference):
    states, expected = reference
    share, settled_by = by_highs_alone(states)
    assert (settled_by == exact.SettledBy.HIGHS).all()
    assert (share * states[0]).sum(axis=1) == pytest.approx(expected, abs=1e-5)


def test_a_state_on_which_highs_runs_out_of_time_is_unsolved(reference, monkeypatch):
    monkeypatch.setattr("pflow_jax.operation.dc.highs._SECONDS_PER_SOLVE", 0.0)
    assert (by_highs_alone(reference[0])[1] == exact.SettledBy.NOTHING).all()


def test_each_state_has_the_whole_time_limit(reference, monkeypatch):
    monkeypatch.setattr("pflow_jax.operation.dc.highs._SECONDS_PER_SOLVE", 0.2)
    highs, problems = HighsShedding(layout_of(RTS)), jax.device_get(pose(*reference[0]))
    states = itertools.cycle(zip(*problems, strict=True))
    while highs._highs.getRunTime() < 0.3:
        assert highs.shed(DcProblem(*next(states))) is not None


@pytest.mark.parametrize("callers_pool", [None, 3])
def test_highs_takes_one_thread_or_the_pool_that_its_caller_has(reference, callers_pool):
    def runs_with(threads):
        """HiGHS refuses any number but that of the calling thread's pool."""
        other = highspy.Highs()
        other.setOptionValue("output_flag", False)
        other.setOptionValue("threads", threads)
        return other.run() == highspy.HighsStatus.kOk

    def in_a_new_thread():
        assert not callers_pool or runs_with(callers_pool)
        highs = HighsShedding(layout_of(RTS))
        assert highs._highs.getOptions().threads == 1
        assert highs.shed(problem) is not None and runs_with(callers_pool or 1)

    problem = DcProblem(*(field[0] for field in jax.device_get(pose(*reference[0]))))
    with ThreadPoolExecutor(1) as thread:
        thread.submit(in_a_new_thread).result()


def test_highs_leaves_a_batch_that_nobody_waits_for(reference, monkeypatch):
    scope, solved = Scope(threading.Event()), []
    monkeypatch.setattr(HighsShedding, "shed", lambda *_: solved.append(scope.cancelled.set()))
    with ThreadPoolExecutor(1) as thread, pytest.raises(Cancelled):
        thread.submit(scope.run, by_highs_alone, reference[0]).result()
    assert len(solved) == 1


@jax.jit
@jax.vmap
def pose(load, capacity, branch_on):
    point = stored_point(RTS).replace(load_p_mw=load, branch_on=branch_on)
    return dc_problem(layout_of(RTS), point, capacity, RTS.branch.rating_mva)


@pytest.mark.parametrize("count", [1000, pytest.param(10_000, marks=pytest.mark.slow)])
def test_both_methods_match_highs_on_stressed_states(count):
    states = stressed_states(count)
    highs, problems = HighsShedding(layout_of(RTS)), jax.device_get(pose(*states))
    least = np.array([100 * highs.shed(DcProblem(*fields)).sum() for fields in zip(*problems, strict=True)])
    assert 0.3 < (least > 1e-6).mean() < 0.9

    cut = in_batches(curtail, states)
    error = np.abs(cut.shed_mw.sum(axis=1) - least)
    assert cut.converged.mean() >= 0.999
    assert error[cut.converged].max() < 0.01
    assert (error <= cut.gap_mw + 1e-6).all()

    total = in_batches(shed_exactly, states).shed_mw.sum(axis=1)
    assert total == pytest.approx(least, abs=1e-4)
    assert ((total > 1e-6) == (least > 1e-6)).all()


def odd_grid():
    """A phase shifter, a negative load, a shunt, a DC line, tied buses, an unrated branch and an island."""
    return Grid(
        "odd",
        50.0,
        BusTable.of(
            id=[10, 20, 30, 40, 41, 50],
            type=[3, 2, 1, 1, 1, 1],
            load_p_mw=[0, 20, 150, 60, -15, 7],
            shunt_g_mw=[0, 0, 2, 0, 0, 0],
            merged_into=[-1, -1, -1, -1, 40, -1],
        ),
        GenTable.of(bus=[10, 20, 20], p_mw=[120, 30, 50], p_max_mw=[np.inf, 40, 55]),
        BranchTable.of(
            from_bus=[10, 10, 20, 30, 20, 40],
            to_bus=[20, 30, 30, 40, 41, 50],
            x_pu=[0.1, 0.2, 0.15, 0.1, 0.3, 0.1],
            tap=[1, 1.05, 1, 1, 1, 1],
            shift_deg=[0, 3, 0, 0, 0, 0],
            rating_mva=[45, 70, 80, 0, 40, 10],
            on=[True] * 5 + [False],
        ),
        DcLineTable.of(from_bus=[20], to_bus=[30], p_mw=[10], loss_mw=[1]),
    )


def least_shed_of_odd_grid():
    """The same programme, written out by hand in MW for nodes 10, 20, 30 and 40."""
    incidence = np.array([[1, -1, 0, 0], [1, 0, -1, 0], [0, 1, -1, 0], [0, 0, 1, -1], [0, 1, 0, -1]])
    b = 50 / np.array([0.1, 0.2 * 1.05, 0.15, 0.1, 0.3])
    shifted, law = b * np.deg2rad([0, 3, 0, 0, 0]), b[:, None] * incidence
    demand, supply, rating = np.array([0, 30, 143, 60]), [1e4, 95, 0, 15], np.array([45, 70, 80, 1e4, 40])
    flows = np.hstack([np.zeros((5, 8)), law])
    best = optimize.linprog(
        np.repeat([0, 1, 0], 4),
        A_ub=np.vstack([flows, -flows]),
        b_ub=np.concatenate([rating + shifted, rating - shifted]),
        A_eq=np.hstack([np.eye(4), np.eye(4), -incidence.T @ law]),
        b_eq=demand - incidence.T @ shifted,
        bounds=[(0, most) for most in [*supply, *demand]] + [(None, None)] * 4,
    )
    return best.fun + 7


ODD = odd_grid()


@jax.jit
def curtail_odd(load, capacity, rating, reactance, where=True):
    point = stored_point(ODD).replace(load_p_mw=load, branch_x_pu=reactance)
    return curtail_dc(ODD, point, capacity, rating, where=where)


ODD_INPUTS = (ODD.bus.load_p_mw, ODD.gen.p_max_mw, ODD.branch.rating_mva, ODD.branch.x_pu)


def test_the_curtailed_point_solves_within_its_limits():
    cut = curtail_odd(*ODD_INPUTS, True)
    assert cut.converged
    assert float(cut.shed_mw.sum()) == pytest.approx(least_shed_of_odd_grid(), abs=1e-6)
    assert float(cut.shed_mw.sum()) > 8
    solution = pf.solve(ODD, cut.point, pf.Dc())
    rated = ODD.branch.rating_mva > 0
    assert (np.abs(solution.p_from_mw)[rated] <= ODD.branch.rating_mva[rated] + 1e-6).all()
    assert np.asarray(solution.gen_p_mw) == pytest.approx(np.asarray(cut.point.gen_p_mw), abs=1e-6)
    assert (cut.point.gen_p_mw <= ODD.gen.p_max_mw).all()


def test_what_cannot_be_solved_is_flagged_and_what_is_skipped_is_kept():
    load, capacity, rating, reactance = ODD_INPUTS
    loop_flow_alone_overloads = curtail_odd(load, capacity, np.full(6, 0.1), reactance, True)
    assert not loop_flow_alone_overloads.converged
    assert loop_flow_alone_overloads.violation_mw > 0.1
    assert not curtail_odd(load * np.nan, capacity, rating, reactance, True).converged
    skipped = curtail_odd(*ODD_INPUTS, False)
    assert skipped.converged
    assert not skipped.shed_mw.any()
    assert (skipped.point.gen_p_mw == ODD.gen.p_mw).all()


def test_gradients_match_finite_differences():
    def objective(*inputs):
        cut = curtail_odd(*inputs)
        return cut.shed_mw @ jnp.arange(1.0, 7.0) + cut.point.gen_p_mw @ jnp.array([0.3, 0.1, 0.2])

    gradients = jax.jit(jax.grad(objective, argnums=(0, 1, 2, 3)))(*ODD_INPUTS, True)
    for which, (values, gradient) in enumerate(zip(ODD_INPUTS, gradients, strict=True)):
        assert np.abs(gradient).max() > 0.1
        for k in np.flatnonzero(np.isfinite(values) & (values != 0)):
            step = 1e-4 * values[k] * (np.arange(len(values)) == k)
            up, down = (
                objective(*ODD_INPUTS[:which], values + sign * step, *ODD_INPUTS[which + 1 :], True)
                for sign in (1, -1)
            )
            assert float(gradient[k]) == pytest.approx(float(up - down) / (2 * step[k]), rel=1e-3, abs=1e-3)


def test_bad_shapes_and_numbers_are_refused():
    point = stored_point(RTS)
    with pytest.raises(InputError, match=r"capacity_mw.*needs \(33,\)"):
        curtail_dc(RTS, point, np.ones(32))
    with pytest.raises(InputError, match="scenario 1 has a NaN"):
        shed_dc(RTS, point.replace(load_p_mw=np.array([[1.0], [np.nan]]) * np.ones(24)))
