"""The gradient and the Hessian of AC curtailment's Lagrangian, for a tile of scenarios.

    L = cost·x + weight·(x - target)² / 2 + Σ Re(conj(price) S) + Σ mu_flow |S|² / (2 rating) + products

where S is the power that a branch's end, a load or a shunt draws from its node. In the logarithms of
voltages and taps every part of S is `c exp(a·x)`, whose derivatives are itself times `a`.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.operation.ac.variables import Columns, Variables
from pflow_jax.powerflow.layout import Layout

Exponents = dict[str, complex]

_TAPPED: Exponents = {"log_vm": 2, "tap": -2}
_OWN: Exponents = {"log_vm": 2}
_MUTUAL: Exponents = {"log_vm": 1, "far_log_vm": 1, "tap": -1, "angle": 1j, "far_angle": -1j}


class Coefficients(NamedTuple):
    """One scenario's Lagrangian, in per unit. Powers are `[element, 2]`, at 1 pu and equal angles."""

    cost: Array
    weight: Array
    target: Array
    tapped: Array
    """What an end draws through its own side of a transformer."""
    own: Array
    mutual: Array
    inverse_rating: Array
    load: Array
    shunt: Array


class _Local(NamedTuple):
    """The derivatives of each element's part. The Hessian has each pair of names once."""

    columns: Columns
    gradient: dict[str, Array]
    hessian: dict[tuple[str, str], Array]


def derivatives(layout: Layout, variables: Variables, of: Coefficients, x: Array) -> tuple[Array, Array]:
    """Return the gradient `[variable, scenario]` and the Hessian `[slot, 2, 2, scenario]`."""
    structure = variables.structure
    parts = (_branch_ends(variables, of, x), _buses(variables, of, x), _products(variables, x), _costs(of, x))

    def assemble(terms: list[tuple[Any, Array]], n: int) -> Array:
        values = jnp.concatenate([jnp.broadcast_to(term, (len(at), x.shape[1])) for at, term in terms])
        return layout.sum_rows(values, np.concatenate([at for at, _ in terms]), n)

    gradient = assemble(
        [(part.columns[a], term) for part in parts for a, term in part.gradient.items()], len(x)
    )
    half = assemble(
        [
            (structure.entry(part.columns[a], part.columns[b]), term / 2 if a == b else term)
            for part in parts
            for (a, b), term in part.hessian.items()
        ],
        4 * structure.pattern.n_slots,
    )
    return gradient, structure.symmetric(half)


def _costs(of: Coefficients, x: Array) -> _Local:
    return _Local(
        {"x": np.arange(len(x))}, {"x": of.cost + of.weight * (x - of.target)}, {("x", "x"): of.weight}
    )


def _branch_ends(variables: Variables, of: Coefficients, x: Array) -> _Local:
    at = {name: x[column] for name, column in variables.ends.items()}
    state = [name for name in _MUTUAL if name in at]
    kinds = ((of.tapped, _TAPPED), (of.own, _OWN), (of.mutual, _MUTUAL))
    terms = lax.optimization_barrier([_complex(c) * _exponential(a, at) for c, a in kinds])

    def derivative(*names: str) -> Array:
        factors = (np.prod([a.get(name, 0) for name in names]).item() for _, a in kinds)
        return functools.reduce(jnp.add, (a * term for a, term in zip(factors, terms, strict=True) if a))

    power, slope = derivative(), {name: derivative(name) for name in state}
    flow_weight = at["mu_flow"] * of.inverse_rating if "mu_flow" in at else jnp.zeros((1, 1))
    price = lax.optimization_barrier(
        lax.complex(at["price_p"] + flow_weight * power.real, at["price_q"] + flow_weight * power.imag)
    )
    local = _drawn(variables.ends, price, power, slope)
    for a, b in itertools.combinations_with_replacement(state, 2):
        local.hessian[a, b] = _dot(price, derivative(a, b)) + flow_weight * _dot(slope[a], slope[b])
    if "mu_flow" in at:
        local.gradient["mu_flow"] = of.inverse_rating * _dot(power, power) / 2
        local.hessian.update({("mu_flow", a): of.inverse_rating * _dot(power, slope[a]) for a in state})
    return local


def _buses(variables: Variables, of: Coefficients, x: Array) -> _Local:
    at = {name: x[column] for name, column in variables.buses.items()}
    vm, kept = jnp.exp(at["log_vm"]), 1 - at["shed"]
    current, impedance = variables.layout.load_shares or (np.zeros((1, 2, 1)),) * 2
    constant, linear, square = (
        _complex(of.load * share) for share in (1 - current - impedance, current, impedance)
    )

    shunt = _complex(of.shunt) - 1j * at["shunt"] if "shunt" in at else _complex(of.shunt)

    def load(order: int) -> Array:
        """The whole load's derivative of this order with respect to `log_vm`."""
        return (order == 0) * constant + linear * vm + 2**order * square * vm**2

    def drawn(order: int) -> Array:
        return kept * load(order) + 2**order * shunt * vm**2

    price = lax.complex(at["price_p"], at["price_q"])
    slope = {"log_vm": drawn(1), "shed": -load(0)} | ({"shunt": -1j * vm**2} if "shunt" in at else {})
    local = _drawn(variables.buses, price, drawn(0), slope)
    if "shunt" in at:
        local.hessian["log_vm", "shunt"] = 2 * _dot(price, slope["shunt"])
    local.hessian["log_vm", "log_vm"] = _dot(price, drawn(2))
    local.hessian["log_vm", "shed"] = -_dot(price, load(1))
    return local


def _drawn(columns: Columns, price: Array, power: Array, slope: dict[str, Array]) -> _Local:
    """Return the derivatives of `Re(conj(price) power)`, but for the curvature of `power` itself."""
    gradient = {"price_p": power.real, "price_q": power.imag} | {a: _dot(price, s) for a, s in slope.items()}
    hessian = {("price_p", a): s.real for a, s in slope.items()}
    return _Local(columns, gradient, hessian | {("price_q", a): s.imag for a, s in slope.items()})


def _products(variables: Variables, x: Array) -> _Local:
    columns, coefficient = variables.products
    gradient = {
        "multiplier": x[columns["variable"]] * coefficient,
        "variable": x[columns["multiplier"]] * coefficient,
    }
    return _Local(columns, gradient, {("multiplier", "variable"): jnp.asarray(coefficient)})


def _exponential(exponents: Exponents, at: dict[str, Array]) -> Array:
    return jnp.exp(sum(a * at[name] for name, a in exponents.items() if name in at))


def _complex(pairs: Array) -> Array:
    return lax.complex(pairs[:, 0], pairs[:, 1])


def _dot(a: Array, b: Array) -> Array:
    return a.real * b.real + a.imag * b.imag
