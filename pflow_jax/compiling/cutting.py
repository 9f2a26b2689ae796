"""Cuts a traced function at the kernels that the host can run, so that those compile apart and only once.

A part takes every array so far: the function's arguments, what earlier parts kept, and the kernels' results.
It returns the next kernel's operands, and then what it keeps for later. The last returns the results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Literal, primitives
from jax.interpreters.partial_eval import dce_jaxpr

# Calls that only group equations, once nothing is to be differentiated. A kernel in a loop stays there.
_CALLS = {primitives.jit_p: "jaxpr", primitives.custom_jvp_call_p: "call_jaxpr"}


class Kernel(NamedTuple):
    on_host: Callable[[Sequence[Any]], list[Any]]
    operands: int


class Part(NamedTuple):
    function: Callable[..., list[Any]]
    arguments: list[Any]
    """Their shapes and types."""


def has_kernel(equations: Sequence[Any]) -> bool:
    return any(
        has_kernel(x.params[_CALLS[x.primitive]].eqns) if x.primitive in _CALLS else _is_kernel(x)
        for x in equations
    )


def cut(function: ClosedJaxpr) -> tuple[list[Part], list[Kernel]]:
    flat = jax.make_jaxpr(functools.partial(_called, function))(*function.in_avals)
    jaxpr = dce_jaxpr(flat.jaxpr, [True] * len(flat.out_avals), instantiate=True)[0]
    known, equations, parts, kernels = list(jaxpr.invars), list(jaxpr.eqns), [], []

    def part(equations: Sequence[Any], results: Sequence[Any]) -> Part:
        names = [*jaxpr.constvars, *known]

        def evaluated(*arrays: Any) -> list[Any]:
            return _evaluated(equations, dict(zip(names, [*flat.consts, *arrays], strict=True)), results)

        return Part(evaluated, [name.aval for name in known])

    while (place := next((k for k, x in enumerate(equations) if _is_kernel(x)), None)) is not None:
        before, kernel, equations = equations[:place], equations[place], equations[place + 1 :]
        needed = {id(name) for names in (jaxpr.outvars, *(x.invars for x in equations)) for name in names}
        kept = [name for equation in before for name in equation.outvars if id(name) in needed]
        parts.append(part(before, [*kernel.invars, *kept]))
        kernels.append(Kernel(kernel.params["on_host"], len(kernel.invars)))
        known += [*kept, *kernel.outvars]
    return [*parts, part(equations, jaxpr.outvars)], kernels


def _is_kernel(equation: Any) -> bool:
    return bool(equation.params.get("on_host")) and any(result.aval.size for result in equation.outvars)


def _called(function: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = function.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*function.consts, *arguments], strict=True))
    return _evaluated(jaxpr.eqns, values, jaxpr.outvars)


def _evaluated(equations: Sequence[Any], values: dict[Any, Any], results: Sequence[Any]) -> list[Any]:
    """As `jax.core.eval_jaxpr`, with the calls that hold a kernel inlined."""

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in equations:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive in _CALLS and has_kernel([equation]):
            found = _called(equation.params[_CALLS[primitive]], *operands)
        else:
            with equation.ctx.manager:
                found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        values.update(zip(equation.outvars, found if primitive.multiple_results else [found], strict=True))
    return read(results)
