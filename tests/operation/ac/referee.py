"""The least shed by SciPy's SLSQP, on a dense model in polar voltages that shares no code with ours."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from pflow_jax.network.point import stored_values


def stressed_points(grid, count, seed, load, unit_rate, branch_rate):
    """Scaled loads and random outages, with the units in service sharing the load by capacity."""
    random = np.random.default_rng(seed)
    points = jax.tree.map(lambda x: np.tile(x, (count, 1)), stored_values(grid))
    scale = random.uniform(*load, (count, 1))
    gen_on = random.random(points.gen_on.shape) > unit_rate
    capacity, load_p = gen_on * grid.gen.p_max_mw, scale * points.load_p_mw
    return points.replace(
        load_p_mw=load_p,
        load_q_mvar=scale * points.load_q_mvar,
        gen_on=gen_on,
        gen_p_mw=capacity * np.minimum(load_p.sum(1) / capacity.sum(1), 1)[:, None],
        branch_on=random.random(points.branch_on.shape) > branch_rate,
    )


def least_shed_mw(grid, point, restoring):
    """For a grid in one piece. Return None if SLSQP finds no feasible point."""
    bus, gen, branch, n = grid.bus, grid.gen, grid.branch, grid.n_bus
    at_gens = np.eye(n)[grid.gen_bus] * point.gen_on[:, None]
    limited = at_gens.any(axis=0) | (not restoring)
    turns = np.where(np.arange(n) == grid.slack_buses[0], 0, np.pi)
    moves = (point.branch_on & restoring)[branch.is_transformer]
    taps = point.branch_tap[branch.is_transformer]
    ranges = [
        (-turns, turns),
        (np.where(limited, bus.vm_min_pu, 0.1), np.where(limited, bus.vm_max_pu, 2)),
        (np.zeros(n), gen.p_max_mw @ at_gens / 100),
        (gen.q_min_mvar @ at_gens / 100, gen.q_max_mvar @ at_gens / 100),
        (np.zeros(n), 1.0 * (point.load_p_mw > 0)),
        (np.where(moves, 0.9, taps), np.where(moves, 1.1, taps)),
    ]
    lower, upper = map(np.concatenate, zip(*ranges, strict=True))
    free, cost = lower < upper, np.zeros(len(lower))
    cost[4 * n : 5 * n] = point.load_p_mw / 100
    start = np.clip(
        (lower + upper) / 2, *np.where(np.arange(len(lower)) // n == 1, [[1], [1]], [lower, upper])
    )

    def constraint(kind, part):
        def at(x):
            whole = lower.copy()
            whole[free] = x
            return _constraints(grid, point, whole)

        return {
            "type": kind,
            "fun": lambda x: at(x)[1][part],
            "jac": lambda x: np.asarray(at(x)[0][part])[:, free],
        }

    constraints = [constraint("eq", 0)] + ([] if restoring else [constraint("ineq", 1)])
    found = optimize.minimize(
        lambda x: (cost[free] @ x, cost[free]),
        start[free],
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(lower[free], upper[free]),
        constraints=constraints,
        options={"ftol": 1e-8, "maxiter": 150},
    )
    return 100 * found.fun if found.success else None


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.jacfwd, argnums=2, has_aux=True)
def _constraints(grid, point, x):
    """The nodes' balances and the slack of the rating at each end of each branch."""
    n, branch = grid.n_bus, grid.branch
    angle, vm, p, q, shed, taps = jnp.split(x, n * np.arange(1, 6))
    v = vm * jnp.exp(1j * angle)
    near = v[grid.branch_from] / jnp.ones(grid.n_branch).at[np.flatnonzero(branch.is_transformer)].set(taps)
    far = v[grid.branch_to]
    current = (near - far) / (branch.r_pu + 1j * branch.x_pu)
    ends = [
        near * (current + 0.5j * branch.b_pu * near).conj(),
        far * (0.5j * branch.b_pu * far - current).conj(),
    ]
    flows = jnp.concatenate(ends) * jnp.tile(point.branch_on, 2)
    drawn = ((1 - shed) * (point.load_p_mw + 1j * point.load_q_mvar) - 1j * point.shunt_b_mvar * vm**2) / 100
    left = p + 1j * q - drawn - flows @ np.eye(n)[np.concatenate([grid.branch_from, grid.branch_to])]
    slack = 1 - (flows.real**2 + flows.imag**2) / np.tile(branch.rating_mva / 100, 2) ** 2
    return ((jnp.concatenate([left.real, left.imag]), slack),) * 2
