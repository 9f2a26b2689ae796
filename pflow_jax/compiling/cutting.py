"""Cuts a traced function at the kernels that the host can run, so that those compile apart and only once.

Part k takes the function's arguments and the results of the kernels before it. It returns the operands of
kernel k or, if there are no more, the function's results. XLA drops whatever a part does not need.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr, Literal, primitives

# Calls that only group equations, once nothing is to be differentiated. A kernel in a loop stays there.
_CALLS = {primitives.jit_p: "jaxpr", primitives.custom_jvp_call_p: "call_jaxpr"}


class Cut(NamedTuple):
    on_host: Callable[..., list[Any]]
    results: list[Any]
    """Their shapes and types."""


class _Reached(Exception):
    """Carries the operands of the first kernel whose results are not given."""


def cuts_of(function: ClosedJaxpr) -> list[Cut]:
    return [cut for equation in function.eqns for cut in _cuts_in(equation)]


def part(function: ClosedJaxpr, arrays: Sequence[Any]) -> list[Any]:
    count = len(function.in_avals)
    try:
        return _evaluated(function, arrays[:count], iter(arrays[count:]))
    except _Reached as reached:
        return list(reached.args)


def _cuts_in(equation: Any) -> list[Cut]:
    if equation.primitive in _CALLS:
        return cuts_of(equation.params[_CALLS[equation.primitive]])
    on_host, results = equation.params.get("on_host"), [result.aval for result in equation.outvars]
    return [Cut(on_host, results)] if on_host and any(result.size for result in results) else []


def _evaluated(function: ClosedJaxpr, arguments: Sequence[Any], given: Iterator[Any]) -> list[Any]:
    jaxpr = function.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*function.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if not _cuts_in(equation):
            with equation.ctx.manager:
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        elif primitive in _CALLS:
            results = _evaluated(equation.params[_CALLS[primitive]], operands, given)
        elif (results := [next(given, None) for _ in equation.outvars])[0] is None:
            raise _Reached(*operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
