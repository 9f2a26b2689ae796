"""Cuts a traced function at the kernels that the host can run, so that those compile apart and only once.

A part takes every array so far: the function's arguments, and the results of earlier parts and kernels.
It returns what is needed later. An array that is only passed on, or only reshaped, goes round the part, so
it is not copied, and a part that has nothing else to do is left out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, primitives
from jax.interpreters.partial_eval import dce_jaxpr

# Calls that only group equations, once nothing is to be differentiated. A kernel in a loop stays there.
_CALLS = {primitives.jit_p: "jaxpr", primitives.custom_jvp_call_p: "call_jaxpr"}
_RESHAPES = (
    primitives.reshape_p,
    primitives.squeeze_p,
    primitives.slice_p,
    primitives.broadcast_in_dim_p,
    primitives.convert_element_type_p,
)


class Pick(NamedTuple):
    """One of the arrays so far, in this shape."""

    place: int
    shape: tuple[int, ...]
    dtype: Any

    def of(self, arrays: Sequence[Any]) -> Any:
        x = arrays[self.place]
        return x if x.shape == self.shape else np.asarray(x).reshape(self.shape)


class Step(NamedTuple):
    """Run the next part, if there is one, and pass the `picks` to the kernel. The last step returns them."""

    has_part: bool
    picks: list[Pick]
    on_host: Callable[[Sequence[Any]], list[Any]] | None = None


class Part(NamedTuple):
    function: Callable[..., list[Any]]
    arguments: list[Any]
    """Their shapes and types."""


def has_kernel(equations: Sequence[Any]) -> bool:
    return any(
        has_kernel(x.params[_CALLS[x.primitive]].eqns) if x.primitive in _CALLS else _is_kernel(x)
        for x in equations
    )


def cut(function: ClosedJaxpr, host_memory: bool) -> tuple[list[Part], list[Step]]:
    """Only arrays in `host_memory` can take another shape for free."""
    flat = jax.make_jaxpr(functools.partial(_called, function))(*function.in_avals)
    jaxpr = dce_jaxpr(flat.jaxpr, [True] * len(flat.out_avals), instantiate=True)[0]
    known, reshapes, pending = list[Any](jaxpr.invars), list[Any](), list[Any]()
    places = {id(name): place for place, name in enumerate(known)}
    parts, steps = list[Part](), list[Step]()

    def learn(names: Sequence[Any]) -> None:
        places.update((id(name), place) for place, name in enumerate(names, len(known)))
        known.extend(names)

    def is_at_hand(name: Any, for_kernel: bool) -> bool:
        if id(name) not in places:
            return False
        same_shape = known[places[id(name)]].aval.shape == name.aval.shape
        # The function's own results must be JAX's arrays, which its arguments need not be.
        return (
            (same_shape or host_memory)
            if for_kernel
            else same_shape and places[id(name)] >= len(jaxpr.invars)
        )

    def add_step(wanted: Sequence[Any], later: Sequence[Any], on_host: Any = None) -> None:
        needed = {id(name) for name in later}
        results = [name for name in wanted if not is_at_hand(name, on_host is not None)]
        results += [name for equation in pending for name in equation.outvars if id(name) in needed]
        results = list({id(name): name for name in results}.values())
        if results:
            evaluated = functools.partial(
                _part, flat.consts, [*jaxpr.constvars, *known], [*reshapes, *pending], results
            )
            parts.append(Part(evaluated, [name.aval for name in known]))
        learn(results)
        pending.clear()
        steps.append(
            Step(bool(results), [Pick(places[id(x)], x.aval.shape, x.aval.dtype) for x in wanted], on_host)
        )

    for number, equation in enumerate(jaxpr.eqns, 1):
        if _is_kernel(equation):
            later = [*jaxpr.outvars, *(name for x in jaxpr.eqns[number:] for name in x.invars)]
            add_step(equation.invars, later, equation.params["kernel"])
            learn(equation.outvars)
        elif _only_reshapes(equation) and id(equation.invars[0]) in places:
            places[id(equation.outvars[0])] = places[id(equation.invars[0])]
            reshapes.append(equation)
        else:
            pending.append(equation)
    add_step(jaxpr.outvars, [])
    return parts, steps


def _part(constants: Any, names: Any, equations: Any, results: Any, *arrays: Any) -> list[Any]:
    values = zip(names, [*constants, *arrays], strict=True)
    return _evaluated(equations, {name: x for name, x in values if not isinstance(name, Literal)}, results)


def _only_reshapes(equation: Any) -> bool:
    if equation.primitive not in _RESHAPES:
        return False
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    axes = equation.params.get("broadcast_dimensions", ())
    if equation.primitive is primitives.reshape_p:
        axes = equation.params["dimensions"] or ()
    return (before.size, before.dtype) == (after.size, after.dtype) and list(axes) == sorted(axes)


def _is_kernel(equation: Any) -> bool:
    return equation.params.get("apart", False) and any(result.aval.size for result in equation.outvars)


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
